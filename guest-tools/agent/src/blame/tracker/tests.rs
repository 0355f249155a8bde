//! The tracker, fed events in the order in which a kernel gives them.

use rustix::fs::makedev;

use super::*;

const MIB: u64 = 1 << 20;
const FLUSHER: u32 = 5;
const JBD2: u32 = 6;
const LOGGER: u32 = 100;
const DATABASE: u32 = 101;
const GONE: u32 = 999;

fn volume(number: u32, is_xfs: bool) -> Volume {
    let place = Extent::new(u64::from(number) * 100 * MIB, 100 * MIB);
    Volume { device: makedev(254, number), place, block_bytes: 4096, is_xfs }
}

fn file(inode: u64) -> FileId {
    FileId { device: makedev(254, 1), inode }
}

/// Plays events as a kernel would give them.
struct Stage {
    tracker: Tracker,
    now: Nanos,
}

impl Stage {
    fn new(volumes: &[Volume]) -> Self {
        let mut tracker = Tracker::default();
        tracker.set_layout(Some(makedev(254, 0)), volumes.to_vec());
        Self { tracker, now: Nanos(0) }
    }

    fn ext4() -> Self {
        Self::new(&[volume(1, false)])
    }

    fn play(&mut self, tid: u32, events: &[Event<'_>]) {
        let actor = &mut || match tid {
            ..LOGGER => Actor::Kernel,
            GONE => Actor::Unknown,
            pid => Actor::Program(Arc::new(Process { pid, name: pid.to_string(), parent: None })),
        };
        for &event in events {
            self.tracker.handle(&mut Running { at: self.now, tid, actor }, event);
        }
    }

    /// The route, process and inode of a request for one page of the first volume.
    fn queue(&mut self, tid: u32, flags: &str, page: u64) -> (Route, Option<u32>, Option<u64>) {
        self.play(tid, &[queued(flags, page)]);
        let origin = self.tracker.take_blamed().pop().unwrap().origin;
        assert_eq!(origin.kernel_thread.is_some(), tid < LOGGER);
        (origin.route, origin.process.map(|process| process.pid), origin.file.map(|id| id.inode))
    }
}

fn queued(flags: &str, page: u64) -> Event<'_> {
    let extent = Extent::new(100 * MIB + page * 4096, 4096);
    Event::Queued { disk: makedev(254, 0), extent, flags: flags.as_bytes(), thread_name: b"k" }
}

fn dirtied(inode: u64, page: u64) -> Event<'static> {
    Event::Dirtied { backing: 1, inode, page }
}

fn write_back(inode: u64) -> [Event<'static>; 2] {
    [Event::WriteBackBegan { backing: 1, inode }, Event::WritingPages(file(inode))]
}

fn change(inode: u64) -> [Event<'static>; 2] {
    [Event::Journalled { device: makedev(254, 1) }, Event::InodeChanged(file(inode))]
}

fn commit() -> Event<'static> {
    Event::CommitBegan { device: makedev(254, 1) }
}

#[test]
fn a_file_is_named_only_for_as_much_as_was_put_in_the_cache() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &[Event::Cached { file: file(12), part: Extent::new(0, 4096) }]);
    assert_eq!(stage.queue(LOGGER, "RA", 9), (Route::Direct, Some(LOGGER), Some(12)));
    assert_eq!(stage.queue(LOGGER, "R", 50), (Route::Direct, Some(LOGGER), None));
}

#[test]
fn a_directory_is_named_only_for_its_own_blocks() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &[Event::Mapped { file: file(2), first_block: 7, blocks: 1 }]);
    assert_eq!(stage.queue(LOGGER, "RM", 7), (Route::Metadata, Some(LOGGER), Some(2)));
    assert_eq!(stage.queue(LOGGER, "RM", 8), (Route::Metadata, Some(LOGGER), None));
}

#[test]
fn write_back_is_blamed_on_the_first_dirtier_since_the_last_one() {
    let mut stage = Stage::ext4();
    for (first, second) in [(LOGGER, DATABASE), (DATABASE, LOGGER)] {
        stage.play(first, &[dirtied(12, 0)]);
        stage.play(second, &[dirtied(12, 1)]);
        stage.play(FLUSHER, &write_back(12));
        assert_eq!(stage.queue(FLUSHER, "W", 9), (Route::WriteBack, Some(first), Some(12)));
    }
}

#[test]
fn a_deleted_files_writer_is_not_blamed_for_the_next_file_with_its_inode() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &[dirtied(12, 0), Event::Freed { inode: 12 }]);
    stage.play(DATABASE, &[dirtied(12, 0)]);
    stage.play(FLUSHER, &write_back(12));
    assert_eq!(stage.queue(FLUSHER, "W", 9).1, Some(DATABASE));
}

#[test]
fn write_back_of_an_inode_number_that_two_partitions_may_share_is_unknown() {
    let mut stage = Stage::new(&[volume(1, false), volume(2, false)]);
    stage.play(LOGGER, &[dirtied(12, 0)]);
    stage.play(DATABASE, &[dirtied(12, 0)]);
    stage.play(FLUSHER, &write_back(12));
    assert_eq!(stage.queue(FLUSHER, "W", 9), (Route::WriteBack, None, Some(12)));
}

#[test]
fn a_timed_commit_is_blamed_on_the_first_change_in_it() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &change(12));
    stage.play(DATABASE, &change(13));
    stage.play(JBD2, &[commit()]);
    assert_eq!(stage.queue(JBD2, "WSM", 9), (Route::Journal, Some(LOGGER), Some(12)));
}

#[test]
fn a_commit_during_an_fsync_is_blamed_on_its_caller() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &change(12));
    stage.play(DATABASE, &[Event::SyncBegan(file(13))]);
    assert_eq!(stage.queue(DATABASE, "WS", 20), (Route::Sync, Some(DATABASE), Some(13)));
    stage.play(JBD2, &[commit()]);
    assert_eq!(stage.queue(JBD2, "WSM", 9), (Route::Journal, Some(DATABASE), Some(13)));
}

#[test]
fn blame_follows_write_back_into_the_journal_and_back_out_to_the_metadata() {
    let mut stage = Stage::ext4();
    let metadata = volume(1, false).cache_inode();
    stage.play(LOGGER, &[dirtied(12, 0)]);
    stage.play(FLUSHER, &[&write_back(12)[..], &change(12), &[Event::WriteBackEnded]].concat());
    stage.play(JBD2, &[commit(), dirtied(metadata, 3), Event::CommitEnded]);
    stage.play(FLUSHER, &[Event::WriteBackBegan { backing: 1, inode: metadata }]);
    assert_eq!(stage.queue(FLUSHER, "WM", 3), (Route::WriteBack, Some(LOGGER), Some(12)));
    assert_eq!(stage.queue(FLUSHER, "WM", 4), (Route::WriteBack, None, None));
}

#[test]
fn xfs_tidying_is_blamed_only_while_one_program_is_behind_the_log() {
    let mut stage = Stage::new(&[volume(1, true)]);
    stage.play(LOGGER, &change(12)[..1]);
    assert_eq!(stage.queue(FLUSHER, "FWFSM", 9).1, Some(LOGGER));
    assert_eq!(stage.queue(JBD2, "WM", 2), (Route::Journal, Some(LOGGER), None));
    stage.play(DATABASE, &change(13)[..1]);
    assert_eq!(stage.queue(FLUSHER, "FWFSM", 10).1, Some(DATABASE));
    assert_eq!(stage.queue(JBD2, "WM", 2), (Route::Journal, None, None));
}

#[test]
fn nobody_is_blamed_after_lost_events_or_for_an_unknown_thread() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &[dirtied(12, 0)]);
    stage.tracker.forget();
    stage.play(FLUSHER, &write_back(12));
    assert_eq!(stage.queue(FLUSHER, "W", 9).1, None);
    assert_eq!(stage.queue(GONE, "R", 9).1, None);
    assert_eq!(stage.queue(JBD2, "W", 9), (Route::Kernel, None, None));
}

#[test]
fn a_write_with_barriers_is_two_flushes_and_adjacent_reads_are_one_run() {
    let mut stage = Stage::ext4();
    stage.play(LOGGER, &[queued("FWFS", 0), queued("R", 1), queued("R", 2)]);
    let blamed = stage.tracker.take_blamed();
    assert_eq!(
        blamed.iter().map(|blamed| (blamed.access, blamed.extent.len)).collect::<Vec<_>>(),
        [(Access::Flush, 0), (Access::Write, 4096), (Access::Flush, 0), (Access::Read, 8192)]
    );
}
