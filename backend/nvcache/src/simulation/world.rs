//! Storage that does the worst that real storage may, and a fuse that stops it at any step.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::Error;
use crate::error::Doing;
use crate::format::{SECTOR, Stamp};
use crate::guard::{Guard, Mark};
use crate::offline::Target;
use crate::storage::Storage;

pub const FLASH: usize = 0;
pub const IMAGE: usize = 1;

/// One device with a volatile cache in front of it.
#[derive(Default)]
pub struct Device {
    /// What reads return.
    pub visible: Vec<u8>,
    durable: Vec<u8>,
    /// Each sector written since the last sync, in order, with what was written to it.
    unsynced: Vec<(usize, Vec<u8>)>,
    /// The chance that a write or a sync fails, and that a read does.
    pub write_faults: f64,
    pub read_faults: f64,
    /// It shows data that a failed sync has dropped.
    pub lies: bool,
    writes: u64,
}

impl Device {
    /// Lets each unsynced sector reach the medium or not, whatever its neighbours and its order.
    fn settle_some(&mut self, random: &mut Rng, tears: bool) {
        let chance = [0.0, 0.5, 0.9, 0.98, 1.0][random.usize(..5)];
        for (offset, data) in self.unsynced.drain(..) {
            let torn = if tears && random.u8(..4) == 0 { random.usize(..data.len()) } else { 0 };
            let len = if random.f64() < chance { data.len() } else { torn };
            self.durable[offset..][..len].copy_from_slice(&data[..len]);
        }
    }
}

pub struct World {
    pub devices: [Device; 2],
    pub mark: Option<Mark>,
    durable_mark: Option<Mark>,
    pub random: Rng,
    /// Steps until the crash. At zero nothing has any effect.
    pub fuse: u64,
}

impl World {
    /// Burns one step, and fails if that was the crash.
    pub fn step(&mut self) -> io::Result<()> {
        self.fuse = self.fuse.saturating_sub(1);
        if self.fuse == 0 { Err(io::Error::other("crashed")) } else { Ok(()) }
    }

    pub fn read(&mut self, device: usize, data: &mut [u8], offset: u64) -> io::Result<()> {
        self.fail_by(self.devices[device].read_faults)?;
        data.copy_from_slice(&self.devices[device].visible[offset as usize..][..data.len()]);
        Ok(())
    }

    pub fn write(&mut self, device: usize, data: &[u8], offset: u64) -> io::Result<()> {
        if self.fuse == 0 {
            return self.step();
        }
        let result = self.step().and(self.fail_by(self.devices[device].write_faults));
        // A write that fails or is cut off may have done any part of its work, or all of it.
        let sectors =
            if result.is_ok() { usize::MAX } else { self.random.usize(..=data.len() / SECTOR) };
        let device = &mut self.devices[device];
        device.writes += 1;
        for (index, sector) in data.chunks(SECTOR).take(sectors).enumerate() {
            let offset = offset as usize + index * SECTOR;
            device.visible[offset..][..sector.len()].copy_from_slice(sector);
            device.unsynced.push((offset, sector.into()));
        }
        result
    }

    /// A sync that fails is Linux's: it forgets what it could not write, so the next one succeeds.
    pub fn sync(&mut self, index: usize) -> io::Result<()> {
        self.step()?;
        let result = self.fail_by(self.devices[index].write_faults);
        let device = &mut self.devices[index];
        if result.is_ok() {
            for (offset, data) in device.unsynced.drain(..) {
                device.durable[offset..][..data.len()].copy_from_slice(&data);
            }
        } else {
            device.settle_some(&mut self.random, false);
            device.lies = true;
            if index == FLASH && self.random.bool() {
                device.visible.copy_from_slice(&device.durable);
            }
        }
        result
    }

    /// Flash may tear within a sector. A disk's sectors are atomic, as every file system assumes.
    pub fn lose_power(&mut self) {
        for (index, device) in self.devices.iter_mut().enumerate() {
            device.settle_some(&mut self.random, index == FLASH);
            device.visible.copy_from_slice(&device.durable);
            device.lies = false;
        }
        if self.random.bool() {
            self.durable_mark = self.mark.clone();
        }
        self.mark = self.durable_mark.clone();
    }

    fn fail_by(&mut self, chance: f64) -> io::Result<()> {
        if self.random.f64() < chance { Err(io::Error::other("injected fault")) } else { Ok(()) }
    }
}

/// The world as the NVCache's storage, as its image's guard, and as a target for a drain.
#[derive(Clone)]
pub struct Handle(Arc<Mutex<World>>);

impl Handle {
    pub fn new(seed: u64, flash_bytes: u64, image_bytes: u64) -> Self {
        let devices = [flash_bytes, image_bytes].map(|bytes| Device {
            visible: vec![0; bytes as usize],
            durable: vec![0; bytes as usize],
            ..Device::default()
        });
        let random = Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(World {
            devices,
            mark: None,
            durable_mark: None,
            random,
            fuse: u64::MAX,
        })))
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap()
    }
}

impl Storage for Handle {
    fn path(&self) -> &Path {
        Path::new("flash")
    }

    fn read_at(&self, data: &mut [u8], offset: u64) -> io::Result<()> {
        self.world().read(FLASH, data, offset)
    }

    fn write_at(&mut self, data: &[u8], offset: u64) -> io::Result<()> {
        self.world().write(FLASH, data, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.world().sync(FLASH)
    }

    fn is_blank(&self) -> io::Result<bool> {
        Ok(self.world().devices[FLASH].writes == 0)
    }

    fn fixed_bytes(&self) -> Option<u64> {
        Some(self.world().devices[FLASH].visible.len() as u64)
    }

    fn resize(&mut self, _bytes: u64) -> io::Result<()> {
        unreachable!("its size is fixed")
    }
}

impl Guard for Handle {
    fn image(&self) -> &Path {
        Path::new("image")
    }

    fn mark(&self) -> Result<Option<Mark>, Error> {
        Ok(self.world().mark.clone())
    }

    fn set_mark(&mut self, mark: Option<&Mark>) -> Result<(), Error> {
        let world = &mut *self.world();
        let result = world.step().and_then(|()| {
            world.mark = mark.cloned();
            world.step()?;
            world.fail_by(world.devices[IMAGE].write_faults)
        });
        result.doing("mark", self.image())?;
        world.durable_mark = mark.cloned();
        Ok(())
    }

    fn stamp(&self) -> Option<Stamp> {
        Some([self.world().devices[IMAGE].writes; 5])
    }
}

impl Target for Handle {
    fn bytes(&self) -> u64 {
        self.world().devices[IMAGE].visible.len() as u64
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.world().write(IMAGE, data, offset)
    }

    fn zero(&mut self, extent: drowse_prefetch::Extent, _unmap: bool) -> io::Result<()> {
        self.write(extent.offset, &vec![0; extent.len as usize])
    }

    fn sync(&mut self) -> io::Result<()> {
        self.world().sync(IMAGE)
    }
}
