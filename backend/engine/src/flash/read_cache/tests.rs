//! Which pages each mode keeps.

use super::*;

/// The pages left in a cache of four after reading `pages` in turn.
fn kept(read_cache: ReadCacheMode, hoarded: &[u64], pages: &[u64]) -> Vec<u64> {
    let mut cache = ReadCache::new(&NvCachePolicy { read_cache, ..Default::default() }, 4, &[]);
    cache.hoard(hoarded.iter().copied().collect());
    for &page in pages {
        cache.count_read(Extent::of_pages(page..page + 1));
        cache.admit(Extent::of_pages(page..page + 1), true, Worth::Used);
    }
    cache.by_page.into_keys().collect()
}

const FAVOURITES_THEN_A_SCAN: &[u64] = &[1, 1, 1, 2, 2, 2, 3, 3, 4, 4, 10, 11, 12, 13];

#[test]
fn lru_keeps_the_last_pages() {
    assert_eq!(kept(ReadCacheMode::Lru, &[], FAVOURITES_THEN_A_SCAN), [10, 11, 12, 13]);
}

#[test]
fn lfu_admits_a_page_only_once_it_has_been_read_more_than_another() {
    assert_eq!(kept(ReadCacheMode::Lfu, &[], FAVOURITES_THEN_A_SCAN), [1, 2, 3, 4]);
    let more = [FAVOURITES_THEN_A_SCAN, &[10, 10]].concat();
    assert_eq!(kept(ReadCacheMode::Lfu, &[], &more), [1, 2, 4, 10]);
}

#[test]
fn both_keeps_a_share_of_each() {
    assert_eq!(kept(ReadCacheMode::Both, &[], FAVOURITES_THEN_A_SCAN), [1, 2, 12, 13]);
}

#[test]
fn ranked_pages_leave_by_worth_and_never_for_a_lesser_one() {
    let policy = NvCachePolicy { read_cache: ReadCacheMode::Ranked, ..Default::default() };
    let mut cache = ReadCache::new(&policy, 4, &[]);
    let worths =
        [Worth::Used, Worth::Near, Worth::Far, Worth::Spare, Worth::Near, Worth::Near, Worth::Far];
    for (page, worth) in (0..).zip(worths) {
        cache.admit(Extent::of_pages(page..page + 1), true, worth);
    }
    assert!(!cache.has_room_for(Worth::Far) && cache.has_room_for(Worth::Near));
    assert_eq!(cache.by_page.into_keys().collect::<Vec<_>>(), [0, 1, 4, 5]);
}

#[test]
fn hoarded_pages_outlast_everything() {
    assert_eq!(kept(ReadCacheMode::Lru, &[3], FAVOURITES_THEN_A_SCAN), [3, 11, 12, 13]);
    assert_eq!(kept(ReadCacheMode::None, &[3], FAVOURITES_THEN_A_SCAN), [3]);
}

#[test]
fn counts_are_kept_for_a_bounded_number_of_pages() {
    let mut cache = ReadCache::new(&NvCachePolicy::default(), 4, &[]);
    (0..3 * MIN_HISTORY as u64).for_each(|page| cache.count_read(Extent::of_pages(page..page + 1)));
    assert!(cache.history.len() <= MIN_HISTORY);
}

#[test]
fn renumbering_keeps_the_pages_whose_slots_are_left() {
    let mut cache = ReadCache::new(&NvCachePolicy::default(), 4, &[]);
    cache.admit(Extent::of_pages(10..14), true, Worth::Used);
    let slots = |cache: &ReadCache| cache.by_page.clone().into_iter().collect::<Vec<_>>();
    cache.renumber(-1, 2);
    assert_eq!(slots(&cache), [(11, 0), (12, 1)]);
    cache.renumber(2, 5);
    cache.admit(Extent::of_pages(20..23), true, Worth::Used);
    assert_eq!(slots(&cache), [(11, 2), (12, 3), (20, 0), (21, 1), (22, 4)]);
}
