//! What the host's flash hoard needs to know: file opens, pinned files and the power supply.

use std::collections::VecDeque;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Instant;

use drowse_prefetch::hoard::HoardHint;
use drowse_prefetch::{Extent, Hint};
use rustc_hash::FxHashMap;

use super::volumes::open_regular;
use super::worker::Mail;
use super::{Context, power};
use crate::disk::{Disk, hoard_id, maps_without_io};
use crate::host::HostEvent;
use crate::watch::opens::{FileId, Seen};

/// The table of mapped files is emptied when it holds this many extents.
const MAX_KNOWN_EXTENTS: usize = 65_536;
/// Opens that wait for the drive, because mapping their files might wake it.
const MAX_POSTPONED: usize = 1024;
/// Files and directories under `hoard.pin`.
const MAX_PINNED: usize = 16_384;

pub enum Message {
    Opened(Arc<Seen>),
    /// A file system was mounted, and may hold pinned files.
    Mounted,
}

struct Mapped {
    /// The watcher makes a new one when the file has been written.
    version: Arc<Seen>,
    id: u64,
    extents: Vec<Extent>,
}

pub struct Hoarder {
    context: Arc<Context>,
    known: FxHashMap<FileId, Mapped>,
    known_extents: usize,
    postponed: VecDeque<Arc<Seen>>,
    pins_sent: bool,
    /// What the host was last told.
    on_battery: Option<bool>,
    next_power_check: Instant,
}

impl Hoarder {
    pub fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            known: FxHashMap::default(),
            known_extents: 0,
            postponed: VecDeque::new(),
            pins_sent: false,
            on_battery: None,
            next_power_check: Instant::now(),
        }
    }

    pub fn run(mut self, inbox: &Receiver<Mail<Message>>) {
        loop {
            match Mail::next(inbox, Some(power::POLL_INTERVAL)) {
                Mail::Own(Message::Opened(file)) => self.opened(file),
                Mail::Own(Message::Mounted) => self.pins_sent = false,
                Mail::Host(HostEvent::Connected) => {
                    (self.pins_sent, self.on_battery) = (false, None)
                }
                Mail::Stop => return,
                _ => {}
            }
            self.check_power();
            if self.context.host.drive_is_ready() {
                for file in std::mem::take(&mut self.postponed) {
                    self.opened(file);
                }
                if !std::mem::replace(&mut self.pins_sent, true) {
                    self.send_pins();
                }
            }
        }
    }

    fn send(&self, hint: HoardHint) -> bool {
        self.context.host.send(Hint::Hoard(hint))
    }

    fn check_power(&mut self) {
        if Instant::now() < self.next_power_check {
            return;
        }
        // Half the interval, so that a wake-up that comes a little early still checks.
        self.next_power_check = Instant::now() + power::POLL_INTERVAL / 2;
        if let Some(on_battery) = power::on_battery(&self.context.config.power_supplies)
            && self.on_battery != Some(on_battery)
            && self.send(HoardHint::Power { on_battery })
        {
            self.on_battery = Some(on_battery);
        }
    }

    fn opened(&mut self, file: Arc<Seen>) {
        let (Some(stat), Some(disk)) = (file.stat, self.context.host.disk()) else { return };
        if !self.known.get(&stat.id).is_some_and(|known| Arc::ptr_eq(&known.version, &file)) {
            let (id, extents) = match self.map(&disk, &file.path) {
                Ok(mapped) => mapped,
                Err(Unmapped::Never) => return,
                Err(Unmapped::Later) if self.postponed.len() < MAX_POSTPONED => {
                    return self.postponed.push_back(file);
                }
                Err(Unmapped::Later) => return self.context.lose(1),
            };
            // A pinned file that is new, or has been rewritten, has new blocks to pin.
            if self.context.config.hoard.pin.iter().any(|pinned| file.path.starts_with(pinned)) {
                self.send(HoardHint::Pin { id, extents: extents.clone() });
            }
            self.known_extents += extents.len();
            if self.known_extents > MAX_KNOWN_EXTENTS {
                self.known.clear();
                self.known_extents = extents.len();
            }
            self.known.insert(stat.id, Mapped { version: file, id, extents });
        }
        let Mapped { id, extents, .. } = &self.known[&stat.id];
        if self.send(HoardHint::Opened { id: *id, extents: extents.clone() }) {
            self.context.count(|status| status.opens_sent += 1);
        }
    }

    /// A file's id in the hoard, and its extents.
    fn map(&self, disk: &Disk, path: &Path) -> Result<(u64, Vec<Extent>), Unmapped> {
        let (file, metadata) = open_regular(path).ok_or(Unmapped::Never)?;
        let placement = disk.placement_of(&file).map_err(|_| Unmapped::Never)?;
        if !self.context.host.drive_is_ready() && !maps_without_io(&file) {
            return Err(Unmapped::Later);
        }
        let extents = disk.extents(&file).map_err(|_| Unmapped::Never)?;
        Ok((hoard_id(placement, metadata.ino()), extents))
    }

    fn send_pins(&mut self) {
        let Some(disk) = self.context.host.disk() else { return };
        let mut paths: Vec<PathBuf> = self.context.config.hoard.pin.clone();
        let (mut found, mut pinned) = (paths.len(), 0);
        while let Some(path) = paths.pop().filter(|_| !self.context.is_stopping()) {
            for entry in fs::read_dir(&path).into_iter().flatten().flatten() {
                found += 1;
                if found > MAX_PINNED {
                    self.context
                        .complain(format!("`hoard.pin` covers over {MAX_PINNED} files: pin fewer"));
                    break;
                }
                if entry.file_type().is_ok_and(|kind| !kind.is_symlink()) {
                    paths.push(entry.path());
                }
            }
            match self.map(&disk, &path) {
                Ok((id, extents)) => pinned += u64::from(self.send(HoardHint::Pin { id, extents })),
                Err(Unmapped::Later) => self.pins_sent = false,
                Err(Unmapped::Never) => {}
            }
        }
        self.context.count(|status| status.files_pinned = pinned);
    }
}

enum Unmapped {
    /// It is gone, has no blocks, or is not on the drowse disk.
    Never,
    /// Mapping it now might wake the drive.
    Later,
}
