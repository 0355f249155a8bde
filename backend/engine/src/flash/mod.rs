//! The flash tier: a write log and a read cache on an NVCache device, after Bisson, Brandt and Long,
//! "NVCache" (MASCOTS 2006).
//!
//! A recovery lays the log's records over the image, oldest first. Three rules make that safe:
//!
//! 1. No change goes straight to the drive if a record that a recovery could find overlaps it. It
//!    goes to the log as well, or waits.
//! 2. The tail passes a record only when the image holds its live sectors and is synced, and the
//!    records that replaced its other sectors are durable.
//! 3. A record's space is used again only when the new tail is durable.
//!
//! The read cache is never needed for a recovery. It holds a sector's present contents or nothing.

mod changes;
mod device;
mod fills;
mod hoarding;
mod io;
mod layout;
mod log;
mod policy;
mod ranking;
mod read_cache;
mod reads;
mod room;
mod sharing;
mod spans;
mod totals;
mod write_back;

use drowse_powermodel::{Joules, Nanos};
use drowse_prefetch::{Extent, PAGE_BYTES, SECTOR_BYTES};
use slab::Slab;

use self::changes::Changes;
use self::device::Device;
use self::fills::Fills;
use self::hoarding::Hoard;
pub use self::io::{CachedPage, FlashContents, FlashIo, Record, Transfer};
pub use self::layout::Layout;
use self::log::Log;
pub use self::policy::{NvCachePolicy, ReadCacheMode, WriteBackMode};
use self::ranking::Ranking;
use self::read_cache::ReadCache;
use self::room::Room;
use self::sharing::Sharing;
pub use self::totals::{FlashTotals, HoardTotals};
use self::write_back::WriteBack;
use crate::bus::{BlockIo, Bus, Message, Posture, Tag};
use crate::ram::UNKNOWN_DISK_BYTES;
use crate::{Buffer, Cause, Config, Kind, Mem, Reason, Status};

/// For operations that move no data.
const NO_MEM: Mem = Mem::start_of(Buffer::Cache);

/// An unfinished operation from above.
struct Open {
    io: BlockIo,
    /// Its flash and disk operations that are still out.
    parts: u32,
    status: Status,
    /// The part of a change that is neither in the log nor on its way to the drive.
    rest: Extent,
    /// A change that should go to the log even if it need not.
    prefers_log: bool,
    /// A read or flush that has to start again, because flash let it down.
    again: bool,
    /// The drive was down when it came, and it has not needed the drive.
    absorbed: bool,
}

/// What a flash operation is for. Keys are those of [`Open`] operations.
enum FlashJob {
    Append { key: usize, record: Record },
    Sync { key: usize, up_to: u64 },
    ReadLog { key: usize },
    ReadSlots { key: usize, extent: Extent },
    Store,
    ReadBatch { batch: usize },
    StoreBatch { batch: usize },
    Checkpoint,
    Disown,
    Save,
}

/// What a disk operation is for.
enum DiskJob {
    Read {
        key: usize,
    },
    Change {
        key: usize,
    },
    /// It covers the first `changes` that went straight to the drive.
    Flush {
        key: Option<usize>,
        changes: u64,
    },
    Fetch {
        fill: u64,
    },
    WriteBatch {
        batch: usize,
    },
    SyncBatches,
    /// A read whose only purpose is that the drive be ready.
    Wake {
        scratch: Mem,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Working,
    /// Flash takes nothing more, and a recovery could still find records on it.
    Failed,
    /// It has failed, and no recovery will use it.
    Retired,
}

/// The steps that end a run, each taken once.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    WriteBack,
    Save,
    Wake,
    Done,
}

pub(crate) struct FlashTier {
    policy: NvCachePolicy,
    disk_bytes: u64,
    device: Device<FlashJob>,
    disk_jobs: Slab<DiskJob>,
    open: Slab<Open>,
    health: Health,
    log: Log,
    changes: Changes,
    room: Room,
    write_back: Option<WriteBack>,
    cache: ReadCache,
    fills: Fills,
    ranking: Option<Ranking>,
    sharing: Option<Sharing>,
    hoard: Option<Hoard>,
    /// When the schedule next docks or undocks, and whether that is to battery.
    scheduled: Option<(Nanos, bool)>,
    image_is_marked: bool,
    ending: Option<Ending>,
    totals: FlashTotals,
}

impl FlashTier {
    pub fn new(config: &Config, contents: FlashContents) -> Self {
        let policy = config.policy.nvcache.clone();
        let layout = contents.layout.unwrap_or_else(|| Layout::of(&policy));
        let hoards = policy.hoard_share > 0.0 && layout.list_bytes > 0;
        let mut tier = Self {
            disk_bytes: config.disk_bytes.unwrap_or(UNKNOWN_DISK_BYTES),
            device: Device::new(&config.profile.flash, config.timing),
            disk_jobs: Slab::new(),
            open: Slab::new(),
            health: Health::Working,
            log: Log::new(layout.log_bytes, contents.tail, &contents.records),
            changes: Changes::new(contents.forget_in_memory_only),
            room: Room::new(&policy, layout.log_bytes),
            write_back: None,
            cache: ReadCache::new(&policy, layout.slots, &contents.pages),
            fills: Fills::default(),
            ranking: Ranking::new(config),
            sharing: Sharing::new(&policy, layout),
            hoard: hoards.then(|| Hoard::new(contents.hoard, layout)),
            scheduled: (policy.docked_for > Nanos::ZERO).then_some((policy.docked_for, true)),
            image_is_marked: contents.image_is_marked,
            ending: None,
            totals: FlashTotals::default(),
            policy,
        };
        tier.choose_hoard();
        tier
    }

    /// Takes an operation from above, and in time finishes its tag.
    pub fn submit(&mut self, bus: &mut Bus, io: BlockIo) {
        let key = self.open.insert(Open {
            io,
            parts: 0,
            status: Status::Ok,
            rest: io.extent,
            prefers_log: false,
            again: false,
            absorbed: bus.posture == Posture::Down,
        });
        match io.kind {
            Kind::Read => self.take_read(bus, key),
            Kind::Flush => self.flush(bus, key),
            Kind::Write | Kind::Discard | Kind::WriteZeroes => self.take_change(bus, key),
        }
        self.proceed(bus);
    }

    /// An operation sent to the disk under `Tag::Flash(id)` has ended.
    pub fn disk_done(&mut self, bus: &mut Bus, id: u64, status: Status) {
        match self.disk_jobs.remove(id as usize) {
            DiskJob::Read { key } => self.part_ended(bus, key, status),
            DiskJob::Change { key } => self.drive_changed(bus, key, status),
            DiskJob::Flush { key, changes } => self.drive_flushed(bus, key, changes, status),
            DiskJob::Fetch { fill } => self.fetched(bus, fill, status),
            DiskJob::WriteBatch { batch } => self.batch_part_ended(bus, batch, status),
            DiskJob::SyncBatches => self.batches_synced(bus, status),
            DiskJob::Wake { scratch } => {
                bus.free(scratch);
                self.drive_woken(bus);
            }
        }
        self.proceed(bus);
    }

    /// I/O asked for with `bus.flash_io(id, ..)` has ended on the host.
    pub fn flash_done(&mut self, bus: &mut Bus, id: u64, status: Status) {
        self.device.host_done(id, status);
        self.end_flash_jobs(bus);
    }

    /// The drive has just worked, and is ready and free. Start any work that is cheap now. Returning
    /// true keeps the drive ready, and this is called again after every input until it returns false.
    pub fn background(&mut self, bus: &mut Bus, ram_busy: bool) -> bool {
        // RAM goes first, since what it writes back may land in the log.
        if !ram_busy
            && self.write_back.is_none()
            && let Some(may_stay) = self.room.take_chance()
        {
            self.consider_smaller_log();
            self.make_room(bus, may_stay, Cause::own(Reason::WriteBack));
            self.rebalance(bus);
        }
        let fetching = self.fetch_wishes(bus) || self.fetch_neighbours(bus);
        self.write_back.is_some() || fetching || self.is_filling_hoard()
    }

    /// The drive left or returned to level 0, or went between parked and down: see `bus.posture`.
    pub fn posture_changed(&mut self, bus: &mut Bus) {
        if let Some(ranking) = self.ranking.as_mut().filter(|_| self.room.is_asleep()) {
            ranking.count_spin_up();
        }
        self.room.follow(bus.posture);
        self.totals.sleep_periods += u64::from(bus.posture == Posture::Down);
        if bus.posture != Posture::Ready {
            // The image is synced by now. Learning so costs nothing, and saves a later flush from
            // queuing behind a write-back that is waiting for the spin-up.
            self.flush_drive(bus, None);
        }
    }

    pub fn deadline(&self) -> Option<Nanos> {
        let timers =
            [self.scheduled.map(|(at, _)| at), self.hoard.as_ref().and_then(Hoard::deadline)];
        let timers = timers.into_iter().flatten().filter(|_| self.ending.is_none());
        timers.chain(self.device.deadline()).min()
    }

    /// The deadline has come.
    pub fn expire(&mut self, bus: &mut Bus) {
        if self.ending.is_none() {
            self.follow_schedule(bus);
            self.refill_hoard_if_due(bus);
        }
        self.end_flash_jobs(bus);
    }

    /// The run is ending and nothing more comes from above. Called after every input until it gives
    /// a status: Ok once the image holds everything and is synced, Failed if it cannot be made to.
    pub fn drain(&mut self, bus: &mut Bus) -> Option<Status> {
        self.ending.get_or_insert(Ending::WriteBack);
        while self.device.is_idle() && self.disk_jobs.is_empty() && self.open.is_empty() {
            let is_whole = self.log.used() == 0 && self.health != Health::Failed;
            self.ending = Some(match self.ending? {
                Ending::WriteBack => {
                    self.flush_drive(bus, None);
                    self.start_write_back(bus, self.log.written, Cause::own(Reason::Shutdown));
                    Ending::Save
                }
                Ending::Save => {
                    self.save_list(bus);
                    // After a failed sync the cache may hold data that the image has lost.
                    let is_true = is_whole && self.changes.drive_is_flushed();
                    if is_true && self.health == Health::Working && self.cache.capacity > 0 {
                        self.device.start(
                            bus,
                            FlashIo::SaveIndex(self.cache.pages()),
                            FlashJob::Save,
                        );
                    }
                    Ending::Wake
                }
                Ending::Wake => {
                    if is_whole && self.image_is_marked && bus.posture != Posture::Ready {
                        self.wake_drive(bus, Reason::Shutdown);
                    }
                    Ending::Done
                }
                Ending::Done => return Some(if is_whole { Status::Ok } else { Status::Failed }),
            });
        }
        None
    }

    pub fn totals(&self, now: Nanos) -> (Joules, FlashTotals) {
        let totals = FlashTotals {
            log_bytes: self.log.capacity,
            log_used_bytes: self.log.used(),
            read_cache_bytes: u64::from(self.cache.capacity) * PAGE_BYTES,
            busy_s: self.device.busy_time(now).as_secs_f64(),
            bytes_written: self.device.bytes_written,
            bytes_read: self.device.bytes_read,
            absorbed_per_sleep: self.totals.absorbed as f64
                / self.totals.sleep_periods.max(1) as f64,
            failed: self.health != Health::Working,
            hoard: self.hoard.as_ref().map(|hoard| hoard.totals.clone()),
            ..self.totals.clone()
        };
        (self.device.energy(now), totals)
    }

    pub fn restart_totals(&mut self, now: Nanos) {
        self.device.restart_totals(now);
        self.totals =
            FlashTotals { sleep_periods: self.room.is_asleep().into(), ..FlashTotals::default() };
        if let Some(Hoard { totals, .. }) = &mut self.hoard {
            *totals =
                HoardTotals { files: totals.files, bytes: totals.bytes, ..Default::default() };
        }
    }

    fn end_flash_jobs(&mut self, bus: &mut Bus) {
        while let Some((job, status)) = self.device.pop_ended(bus) {
            if status == Status::Failed {
                self.totals.errors += 1;
                // The drive has whatever the read cache had, so a bad read of that costs one miss.
                if !matches!(job, FlashJob::ReadSlots { .. }) && self.health == Health::Working {
                    self.health = Health::Failed;
                    self.room.retry_at = Nanos::ZERO;
                    self.cache.invalidate(Extent::new(0, self.disk_bytes));
                }
            }
            match job {
                FlashJob::Append { key, record } => self.appended(bus, key, record, status),
                FlashJob::Sync { key, up_to } => self.log_synced(bus, key, up_to, status),
                FlashJob::ReadLog { key } => self.part_ended(bus, key, status),
                FlashJob::ReadSlots { key, extent } => self.slots_read(bus, key, extent, status),
                FlashJob::ReadBatch { batch } => self.batch_part_ended(bus, batch, status),
                FlashJob::StoreBatch { batch } => self.batch_part_ended(bus, batch, Status::Ok),
                FlashJob::Checkpoint => self.checkpointed(bus, status),
                FlashJob::Disown => self.end_write_back(bus, status),
                FlashJob::Store | FlashJob::Save => {}
            }
        }
        self.proceed(bus);
    }

    /// Starts whatever the last input has made necessary or possible.
    fn proceed(&mut self, bus: &mut Bus) {
        self.write_back_if_needed(bus);
        self.rebalance(bus);
        self.store_fills(bus);
        self.fill_hoard(bus);
    }

    fn part_ended(&mut self, bus: &mut Bus, key: usize, status: Status) {
        let open = &mut self.open[key];
        open.status = open.status.and(status);
        open.parts -= 1;
        self.finish_if_done(bus, key);
    }

    fn finish_if_done(&mut self, bus: &mut Bus, key: usize) {
        let open = &mut self.open[key];
        if open.parts > 0 {
            return;
        }
        if std::mem::take(&mut open.again) && open.status == Status::Ok {
            match open.io.kind {
                Kind::Read => _ = self.read(bus, key),
                _ => self.flush(bus, key),
            }
            return;
        }
        let Open { io, status, absorbed, .. } = self.open.remove(key);
        let counts = absorbed && status == Status::Ok && !io.cause.reason.is_speculative();
        self.totals.absorbed += u64::from(counts);
        bus.finish(io.tag, status);
    }

    fn ask_disk(
        &mut self,
        bus: &mut Bus,
        job: DiskJob,
        kind: Kind,
        extent: Extent,
        mem: Mem,
        cause: Cause,
    ) {
        let tag = Tag::Flash(self.disk_jobs.insert(job) as u64);
        bus.send(Message::ToDisk(BlockIo::new(tag, kind, extent, mem, cause)));
    }

    fn wake_drive(&mut self, bus: &mut Bus, reason: Reason) {
        let (scratch, extent) = (bus.alloc(SECTOR_BYTES), Extent::new(0, SECTOR_BYTES));
        self.ask_disk(
            bus,
            DiskJob::Wake { scratch },
            Kind::Read,
            extent,
            scratch,
            Cause::own(reason),
        );
    }
}
