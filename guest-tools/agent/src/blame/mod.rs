//! Tells the host which process and file are behind each block request.

mod journal;
mod names;
mod probes;
mod programs;
mod recent;
mod tracker;

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use drowse_powermodel::Nanos;
use drowse_protocol::{Attribution, FromGuest};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use serde::Serialize;
use serde_json::json;

use self::names::FileNames;
use self::probes::{Event, Probes};
use self::programs::Programs;
use self::tracker::{Blamed, Running, Tracker, Volume};
use crate::disk::{Disk, mounts};
use crate::host::Host;
use crate::lock;
use crate::watch::opens::{self, Opens};
use crate::watch::{self, tracefs};

/// Events wait this long in the kernel, so that a busy guest switches to the agent seldom.
const BATCH: Nanos = Nanos::from_millis(100);

/// Stops when dropped.
pub(crate) struct Blame(Option<(PipeWriter, JoinHandle<()>)>);

impl Blame {
    pub(crate) fn start(host: Host) -> anyhow::Result<Self> {
        let trace = tracefs::Instance::create("drowse-blame")?;
        let mut watcher = Watcher {
            host,
            counts: Arc::default(),
            disk: None,
            mount_table: File::open(mounts::TABLE)?,
            probes: Probes::enable(&trace)?,
            trace,
            programs: Programs::default(),
            opens: Opens::new()?,
            names: FileNames::default(),
            tracker: Tracker::default(),
        };
        watcher.read_layout();
        let counts = watcher.counts.clone();
        watcher.host.report_on("blame", move || json!(*lock(&counts)));
        let (stopped, stop) = io::pipe()?;
        let thread = thread::Builder::new().name("blame".into()).spawn(move || {
            if let Err(error) = watcher.run(&stopped) {
                tracing::warn!("requests are no longer blamed: {error}");
            }
        })?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Blame {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A thread that panicked has said so.
            let _ = thread.join();
        }
    }
}

#[derive(Default, Serialize)]
struct Counts {
    attributions: u64,
    /// Those that name no program.
    unknown: u64,
    events_lost: u64,
}

struct Watcher {
    host: Host,
    counts: Arc<Mutex<Counts>>,
    disk: Option<Arc<Disk>>,
    mount_table: File,
    trace: tracefs::Instance,
    probes: Probes,
    programs: Programs,
    opens: Opens,
    names: FileNames,
    tracker: Tracker,
}

impl Watcher {
    fn run(&mut self, stopped: &PipeReader) -> io::Result<()> {
        let mut batch_ends: Option<Nanos> = None;
        loop {
            let mut fds = vec![
                PollFd::new(stopped, PollFlags::IN),
                PollFd::new(&self.mount_table, PollFlags::PRI),
            ];
            if batch_ends.is_none() {
                let batched = self.trace.fds().chain([self.opens.fd()]);
                fds.extend(batched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
            }
            let left = batch_ends.map(|end| Duration::from(end - watch::now()));
            let timeout = left.and_then(|left| Timespec::try_from(left).ok());
            retry_on_intr(|| poll(&mut fds, timeout.as_ref()))?;
            let ready: Vec<bool> = fds.iter().map(|fd| !fd.revents().is_empty()).collect();
            let (stopping, mounts_changed) = (ready[0], ready[1]);
            if mounts_changed {
                self.read_layout();
            }
            if stopping || batch_ends.is_some_and(|end| end <= watch::now()) {
                batch_ends = None;
                self.send_batch();
            } else if ready[2..].contains(&true) {
                batch_ends = Some(watch::now() + BATCH);
            }
            if stopping {
                self.host.flush();
                return Ok(());
            }
        }
    }

    fn read_layout(&mut self) {
        self.disk = self.host.disk();
        self.probes.enable_missing(&self.trace);
        let mut volumes = Vec::<Volume>::new();
        // Volumes such as LVM's are watched too: their requests reach the disk in the same thread.
        let mut mounts = mounts::all();
        mounts.retain(|mount| rustix::fs::major(mount.device) != 0);
        mounts.sort_by_key(|mount| mount.device);
        mounts.dedup_by_key(|mount| mount.device);
        for mount in mounts {
            if let Err(error) = self.opens.watch(&mount.point, opens::OPEN) {
                tracing::debug!("files under {:?} will not be named: {error}", mount.point);
            }
            if let Some(disk) = &self.disk
                && let Ok(place) = disk.placement(mount.device)
                && let Ok(sizes) = rustix::fs::statvfs(&mount.point)
            {
                let (block_bytes, is_xfs) = (sizes.f_bsize, mount.fs_type == "xfs");
                volumes.push(Volume { device: mount.device, place, block_bytes, is_xfs });
            }
        }
        self.tracker.set_layout(self.disk.as_ref().map(|disk| disk.device()), volumes);
    }

    fn send_batch(&mut self) {
        if self.host.disk().map(|disk| disk.device())
            != self.disk.as_ref().map(|disk| disk.device())
        {
            self.read_layout();
        }
        let Self { trace, probes, programs, opens, names, tracker, .. } = self;
        let lost_before = trace.lost();
        trace.drain(|record| {
            let tid = record.tid();
            match probes.decode(&record) {
                Some(Event::Spawned { tid: new, name, is_thread }) => {
                    programs.spawned(tid, new, name, is_thread)
                }
                Some(Event::Renamed { tid, name }) => programs.renamed(tid, name),
                Some(event) => {
                    let actor = &mut || programs.actor(tid);
                    tracker.handle(&mut Running { at: record.at, tid, actor }, event);
                }
                None => {}
            }
        });
        // A file is opened before it is read, so after the trace this has all that it needs.
        opens.drain(|event| names.learn(event));
        let lost = trace.lost() - lost_before;
        let mut counts = lock(&self.counts);
        counts.events_lost = trace.lost() + opens.lost();
        if lost > 0 {
            // Where the gap was is not known, so the whole batch is in doubt.
            tracker.forget();
            *programs = Programs::default();
            return self.host.report_lost(lost);
        }
        let blamed = tracker.take_blamed();
        counts.attributions += blamed.len() as u64;
        counts.unknown += blamed.iter().filter(|each| each.origin.process.is_none()).count() as u64;
        drop(counts);
        let blamed = blamed.into_iter();
        self.host.send_all(blamed.map(|blamed| FromGuest::Attribution(attribution(blamed, names))));
    }
}

fn attribution(
    Blamed { at, access, extent, origin }: Blamed,
    names: &mut FileNames,
) -> Attribution {
    let pid = origin.process.as_ref().map(|process| process.pid);
    Attribution {
        access,
        extent,
        route: origin.route,
        process: origin.process.map(Arc::unwrap_or_clone),
        kernel_thread: origin.kernel_thread,
        file: origin.file.and_then(|file| names.path(file, pid)),
        age_s: (watch::now() - at).as_secs_f64(),
    }
}
