//! Finds steady sequential readers in block traffic alone.

use std::ops::Range;

use drowse_powermodel::Nanos;

use super::layout::Layout;
use super::plan::Want;
use super::progress::Progress;
use super::source::{GRACE, first_uncached};
use super::{Cache, Outlook, Terms};
use crate::Extent;

/// Readers followed at once, counting single reads that may become one.
const MAX_STREAMS: usize = 32;
/// What a reader must have done to count as a stream.
const MIN_PAGES: u64 = 96;
const MIN_READS: u32 = 4;
const MIN_AGE: Nanos = Nanos::from_secs(2);
/// Among this many other misses for each read, a run is chance, and the drive could not rest anyway.
const MAX_STRAYS_PER_READ: u64 = 4;
/// Nothing says where the file ends, so a stream is followed only this many times as far as it has
/// come, and no further than it would get in `MAX_AHEAD`.
const GROWTH: u64 = 32;
const MAX_AHEAD: Nanos = Nanos::from_secs(600);
/// A reader that takes more than this share of the drive's speed leaves no idle time to gather.
const MAX_SHARE: f64 = 0.25;

struct Stream {
    /// Places are disk pages.
    progress: Progress,
    /// The first page from the cursor on that is not cached, if there is one.
    uncached: Option<u64>,
    /// Misses that nothing predicted, while it was proving itself.
    strays: u64,
}

pub(super) struct Streams {
    disk: Layout,
    quickest_pace: f64,
    streams: Vec<Stream>,
}

impl Stream {
    /// Its pace, if it is an established stream that is worth following.
    fn pace(&self, quickest: f64) -> Option<f64> {
        let progress = &self.progress;
        let established = progress.passed >= MIN_PAGES
            && progress.reads >= MIN_READS
            && self.strays <= u64::from(progress.reads) * MAX_STRAYS_PER_READ;
        progress.pace(MIN_AGE).filter(|&pace| established && pace >= quickest)
    }
}

impl Streams {
    pub fn new(terms: &Terms) -> Self {
        Self {
            disk: Layout::new(&[Extent::of_pages(0..terms.disk_pages)]),
            quickest_pace: terms.page_time.as_secs_f64() / MAX_SHARE,
            streams: Vec::new(),
        }
    }

    /// Takes a read. If it belongs to a stream, says whether that stream is new.
    pub fn read(&mut self, now: Nanos, pages: Range<u64>) -> Option<bool> {
        let quickest = self.quickest_pace;
        let continuing = self.streams.iter_mut().filter(|stream| {
            stream.progress.continues_at(pages.start) && now <= stream.progress.last_read + GRACE
        });
        if let Some(stream) =
            continuing.min_by_key(|stream| stream.progress.cursor.abs_diff(pages.start))
        {
            let known = stream.pace(quickest).is_some();
            // Until it has proved itself, only unbroken reading counts.
            if known || pages.start <= stream.progress.cursor {
                stream.progress.advance(now, pages.end);
                return stream.pace(quickest).map(|_| !known);
            }
        }
        let stream =
            Stream { uncached: Some(pages.end), strays: 0, progress: Progress::new(now, pages) };
        if self.streams.len() < MAX_STREAMS {
            self.streams.push(stream);
        } else if let Some(weakest) = self.streams.iter_mut().min_by_key(|stream| {
            let progress = &stream.progress;
            (progress.reads > 1 && now <= progress.last_read + GRACE, progress.last_read)
        }) {
            *weakest = stream;
        }
        None
    }

    pub fn count_stray_miss(&mut self) {
        let quickest = self.quickest_pace;
        for stream in self.streams.iter_mut().filter(|stream| stream.pace(quickest).is_none()) {
            stream.strays += 1;
        }
    }

    pub fn wants<'a>(&'a self, now: Nanos, wants: &mut Vec<Want<'a>>) {
        for (Stream { progress, .. }, pace) in self.running(now) {
            let ahead = (progress.passed * GROWTH).min((MAX_AHEAD.as_secs_f64() / pace) as u64);
            let places = progress.cursor..(progress.cursor + ahead).min(self.disk.len());
            let due = progress.next_read(pace).max(now);
            if !places.is_empty() {
                wants.push(Want {
                    layout: &self.disk,
                    places,
                    due,
                    pace,
                    trusted: true,
                    keep_until: due,
                    fetch: true,
                    whole: false,
                });
            }
        }
    }

    pub fn survey(&mut self, cache: &impl Cache) {
        for stream in &mut self.streams {
            if stream.pace(self.quickest_pace).is_some() {
                stream.uncached =
                    first_uncached(&self.disk, stream.progress.cursor..self.disk.len(), cache);
            }
        }
    }

    pub fn outlooks(&self, now: Nanos) -> impl Iterator<Item = Outlook> {
        self.running(now).map(|(Stream { progress, uncached, .. }, pace)| {
            let ahead = |page: u64| {
                Nanos::from_secs_f64(page.saturating_sub(progress.cursor) as f64 * pace)
            };
            Outlook {
                fetch_by: uncached.map(|page| progress.next_read(pace) + ahead(page)),
                confident: true,
            }
        })
    }

    fn running(&self, now: Nanos) -> impl Iterator<Item = (&Stream, f64)> {
        self.streams.iter().filter_map(move |stream| {
            let pace = stream.pace(self.quickest_pace)?;
            (!stream.progress.has_stopped(now, pace)).then_some((stream, pace))
        })
    }
}
