//! Crashes the real engine and the real log at random steps, and checks every promise afterwards.
//!
//! Each seed is the life of one image and one NVCache: runs under changing policies, ended by a kill,
//! a power cut or a clean stop, with offline drains and device faults in between.
//! `DROWSE_CRASHES` sets how many crashes a test makes, and `DROWSE_SEED` its first seed.

mod configs;
mod host;
mod promises;
mod world;

use drowse_engine::flash::{FlashContents, FlashIo};
use drowse_engine::{Command, Config, Engine, Kind, Request, Status};
use drowse_powermodel::{Nanos, Profile};
use drowse_prefetch::hoard::HoardHint;
use drowse_prefetch::{Extent, Hint, SECTOR_BYTES};
use fastrand::Rng;

use self::configs::{DISK_SECTORS, MAX_FLASH, random_config};
use self::host::Host;
use self::promises::{Promises, contents, sectors_of, version_of};
use self::world::{FLASH, Handle, IMAGE};
use crate::offline::{DrainOptions, Target, drain_storage};
use crate::{Access, NvCache};

const RUNS_PER_SEED: u32 = 25;
const QUEUE_DEPTH: usize = 4;
const MAX_STEPS_TO_STOP: u32 = 100_000;

/// What the simulation got to, so that a test can tell it has not gone round the hard parts.
#[derive(Debug, Default)]
struct Reached {
    crashes: u64,
    in_recovery: u64,
    in_drain: u64,
    wrapped_logs: u64,
    records_recovered: u64,
    warm_starts: u64,
    relayouts: u64,
    uncached_misses: u64,
    flash_failures: u64,
    disowned_logs: u64,
    failed_requests: u64,
}

struct Life<'a> {
    handle: Handle,
    random: Rng,
    promises: Promises,
    profile: &'a Profile,
    reached: &'a mut Reached,
    next_id: u64,
    papers_bug: bool,
    has_faults: bool,
}

impl Life<'_> {
    fn live(&mut self) -> Result<(), String> {
        // The very first superblock has no older copy to fall back on, and no data to lose.
        self.open().ok_or("a blank NVCache was refused")?;
        for _ in 0..RUNS_PER_SEED {
            self.has_faults = false;
            // As the server does when it opens the image.
            self.handle.world().sync(IMAGE).unwrap();
            let longest = [12, 60, 400, 1500][self.random.usize(..4)];
            self.handle.world().fuse = self.random.u64(1..longest);
            if self.random.u8(..8) == 0 {
                self.drain()?
            } else {
                self.serve()?
            }
            self.end_run()?;
        }
        Ok(())
    }

    fn has_crashed(&self) -> bool {
        self.handle.world().fuse == 0
    }

    fn end_run(&mut self) -> Result<(), String> {
        let mut world = self.handle.world();
        self.reached.crashes += u64::from(world.fuse == 0);
        world.fuse = u64::MAX;
        world
            .devices
            .iter_mut()
            .for_each(|device| (device.write_faults, device.read_faults) = (0.0, 0.0));
        // What an image shows after a failed sync is beyond any log's control.
        if self.random.u8(..3) > 0 || world.devices[IMAGE].lies {
            world.lose_power();
        }
        if world.mark.as_ref().is_some_and(|mark| mark.needed) {
            return Ok(());
        }
        self.reached.disowned_logs += u64::from(world.mark.is_some());
        let whole = self.promises.check(&world.devices[IMAGE].visible, false);
        whole.map_err(|fault| format!("an unmarked image is stale: {fault}"))
    }

    /// Gives nothing if it crashed. No crash may make the next start refuse the pair.
    fn open(&mut self) -> Option<(Config, NvCache, FlashContents)> {
        let (config, handle) =
            (random_config(self.profile, &mut self.random), Box::new(self.handle.clone()));
        match NvCache::attach(
            handle.clone(),
            handle,
            Access::ReadWrite,
            &config,
            self.random.u64(..),
        ) {
            Ok((cache, contents)) => Some((config, cache, contents)),
            Err(_) if self.has_crashed() => None,
            Err(error) => panic!("refused after a crash: {error}"),
        }
    }

    fn drain(&mut self) -> Result<(), String> {
        let (mut guard, mut target) = (self.handle.clone(), self.handle.clone());
        match drain_storage(
            Box::new(guard.clone()),
            &mut guard,
            &mut target,
            DrainOptions::default(),
        ) {
            Err(_) if self.has_crashed() => self.reached.in_drain += 1,
            Err(error) => return Err(format!("a drain failed: {error}")),
            Ok(_) if !self.has_crashed() => {
                self.promises.check(&self.handle.world().devices[IMAGE].visible, true)?;
                self.use_image_elsewhere();
            }
            Ok(_) => {}
        }
        Ok(())
    }

    /// Another tool writes to the whole image, as it may once the image is not marked as stale.
    fn use_image_elsewhere(&mut self) {
        self.handle.world().fuse = u64::MAX;
        let request = self.request(Kind::Write, Extent::new(0, DISK_SECTORS * SECTOR_BYTES), true);
        self.handle.write(0, &data_of(&request)).and_then(|()| self.handle.sync()).unwrap();
        self.promises.completed(&request, Status::Ok, &[]).unwrap();
    }

    fn serve(&mut self) -> Result<(), String> {
        let Some((config, mut cache, mut found)) = self.open() else {
            self.reached.in_recovery += 1;
            return Ok(());
        };
        self.check_recovered(&mut cache, &found)?;
        found.forget_in_memory_only = self.papers_bug;
        let mut host = Host::new(Engine::live(config, found).unwrap(), cache, self.handle.clone());
        let stops = self.random.u8(..4) == 0;
        let steps = if stops { self.random.u32(..300) } else { u32::MAX };
        let faults_from = if self.random.u8(..4) == 0 { self.random.u32(..200) } else { u32::MAX };
        for step in 0..steps {
            if self.handle.world().step().is_err() {
                break;
            }
            if step == faults_from {
                self.begin_faults(host.engine.config().policy.holds_writes_in_ram());
            }
            self.act(&mut host)?;
            self.take_completions(&mut host)?;
        }
        self.reached.uncached_misses +=
            host.engine.totals().ram.map_or(0, |ram| ram.uncached_misses);
        self.reached.relayouts += host.relayouts;
        self.reached.flash_failures +=
            u64::from(host.engine.totals().flash.unwrap().failed && self.has_faults);
        if !self.has_crashed() {
            return self.stop(host);
        }
        if !self.has_faults
            && !host.engine.config().policy.holds_writes_in_ram()
            && self.random.u8(..3) == 0
        {
            // A guest that outlives a killed server counts on every completed write.
            self.promises.all_completed_are_kept();
            self.reached.crashes += 1;
            self.handle.world().fuse = u64::MAX;
            self.handle.world().sync(IMAGE).unwrap();
            let (_, mut cache, found) = self.open().unwrap();
            self.check_recovered(&mut cache, &found)?;
        }
        Ok(())
    }

    fn check_recovered(
        &mut self,
        cache: &mut NvCache,
        found: &FlashContents,
    ) -> Result<(), String> {
        let mut disk = self.handle.world().devices[IMAGE].visible.clone();
        for record in &found.records {
            let data = &mut disk[record.extent.offset as usize..record.extent.end() as usize];
            data.fill(0);
            let to = drowse_engine::Mem { buffer: drowse_engine::Buffer::Cache, offset: 0 };
            let read =
                FlashIo::ReadLog { position: record.data_position(), len: record.extent.len, to };
            if record.kind == Kind::Write && cache.execute(&read, data) == Status::Failed {
                return Err(format!("{record:?} was recovered and cannot be read"));
            }
        }
        let lap = |position: u64| position / found.layout.unwrap().log_bytes;
        let wraps = found.records.last().is_some_and(|last| lap(last.end()) > lap(found.tail));
        self.reached.wrapped_logs += u64::from(wraps);
        self.reached.records_recovered += found.records.len() as u64;
        self.reached.warm_starts += u64::from(!found.pages.is_empty());
        self.promises.check(&disk, true).map_err(|fault| format!("after recovery: {fault}"))
    }

    fn begin_faults(&mut self, writes_in_ram: bool) {
        // A RAM cache that cannot write back gives up unflushed writes, which reads would then miss.
        self.has_faults = !writes_in_ram;
        for device in [FLASH, IMAGE].into_iter().filter(|_| self.has_faults) {
            let chances = [0.0, 0.0, 0.03, 0.3, 1.0];
            let mut chance = |among: usize| chances[self.random.usize(..among)];
            let faults =
                if device == FLASH { (chance(5), chance(3)) } else { (chance(4), chance(3)) };
            let device = &mut self.handle.world().devices[device];
            (device.write_faults, device.read_faults) = faults;
        }
    }

    fn act(&mut self, host: &mut Host) -> Result<(), String> {
        let now = host.engine.now();
        match self.random.u8(..100) {
            0..25 if host.unfinished() < QUEUE_DEPTH => {
                let kinds =
                    [Kind::Discard, Kind::WriteZeroes, Kind::Flush, Kind::Flush, Kind::Flush];
                let kind = match self.random.usize(..16) {
                    roll @ 0..5 => kinds[roll],
                    5..9 => Kind::Read,
                    _ => Kind::Write,
                };
                let extent = if kind == Kind::Flush { Extent::default() } else { self.extent() };
                let write_through = self.random.u8(..8) == 0;
                let request = Request { arrived: now, ..self.request(kind, extent, write_through) };
                host.submit(request, data_of(&request));
            }
            25..28 => host.wait(Nanos::from_millis(self.random.u64(..15_000))),
            28 => {
                let hint =
                    HoardHint::Opened { id: self.random.u64(..8), extents: vec![self.extent()] };
                host.engine.hint(now, &Hint::Hoard(hint));
                host.take_actions();
            }
            29 => {
                let commands = [Command::Dock, Command::Undock, Command::SpinDown];
                host.engine.command(now, commands[self.random.usize(..3)]);
                host.take_actions();
            }
            _ if !host.step(&mut self.random) && host.unfinished() > 0 => {
                return Err("a request waits for nothing".into());
            }
            _ => {}
        }
        Ok(())
    }

    fn extent(&mut self) -> Extent {
        let longest = [2, 8, 8, 48][self.random.usize(..4)];
        let len = self.random.u64(1..=longest);
        let first = self.random.u64(..=DISK_SECTORS - len);
        Extent::new(first * SECTOR_BYTES, len * SECTOR_BYTES)
    }

    fn request(&mut self, kind: Kind, extent: Extent, write_through: bool) -> Request {
        self.next_id += 1;
        let request =
            Request { id: self.next_id, kind, extent, write_through, arrived: Nanos::ZERO };
        self.promises.sent(&request);
        request
    }

    fn take_completions(&mut self, host: &mut Host) -> Result<(), String> {
        for (done, data) in host.completions.drain(..).filter(|_| self.handle.world().fuse > 0) {
            if done.status == Status::Failed && !self.has_faults {
                return Err(format!("{:?} failed on sound devices", done.request));
            }
            self.reached.failed_requests += u64::from(done.status == Status::Failed);
            self.promises.completed(&done.request, done.status, &data)?;
        }
        Ok(())
    }

    fn stop(&mut self, mut host: Host) -> Result<(), String> {
        host.engine.shut_down(host.engine.now());
        host.take_actions();
        for step in 0.. {
            self.take_completions(&mut host)?;
            if self.has_crashed() {
                return Ok(());
            } else if host.engine.outcome().is_some() {
                break;
            } else if !host.step(&mut self.random) || step == MAX_STEPS_TO_STOP {
                return Err("the shutdown never ends".into());
            }
        }
        let is_whole = host.engine.outcome() == Some(Status::Ok);
        assert!(!host.holds_scratch(), "scratch memory has leaked");
        assert!(!is_whole || host.drive_is_ready(), "the mark would come off a sleeping drive");
        let is_closed = host.cache.close().is_ok();
        if is_whole {
            self.promises.all_completed_are_kept();
        }
        if self.has_faults || self.has_crashed() {
            return Ok(());
        } else if !is_whole || !is_closed || self.handle.world().mark.is_some() {
            return Err("a clean stop left the image stale".into());
        } else if self.random.u8(..4) == 0 {
            self.use_image_elsewhere();
        }
        Ok(())
    }
}

fn data_of(request: &Request) -> Vec<u8> {
    let sectors = sectors_of(request.extent).map(|sector| contents(sector, version_of(request)));
    match request.kind {
        Kind::Write => sectors.collect::<Vec<_>>().concat(),
        _ => vec![0xaa; request.extent.len as usize],
    }
}

fn simulate(papers_bug: bool) -> Result<Reached, String> {
    let setting = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (mut reached, profile) = (Reached::default(), Profile::default());
    let (mut seed, crashes) =
        (setting("DROWSE_SEED").unwrap_or(0), setting("DROWSE_CRASHES").unwrap_or(3000));
    while reached.crashes < crashes {
        let mut life = Life {
            handle: Handle::new(!seed, MAX_FLASH.0, DISK_SECTORS * SECTOR_BYTES),
            random: Rng::with_seed(seed),
            promises: Promises::new(DISK_SECTORS as usize),
            profile: &profile,
            reached: &mut reached,
            next_id: 0,
            papers_bug,
            has_faults: false,
        };
        let lived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| life.live()));
        let lived = lived.unwrap_or(Err("it panicked".into()));
        lived.map_err(|fault| format!("seed {seed}, crash {}: {fault}", reached.crashes))?;
        seed += 1;
    }
    Ok(reached)
}

#[test]
fn no_crash_loses_a_flushed_write_or_brings_back_an_old_one() {
    let reached = simulate(false).unwrap();
    println!("{reached:#?}");
    let Reached { in_recovery, in_drain, wrapped_logs, warm_starts, relayouts, .. } = reached;
    let Reached { flash_failures, disowned_logs, failed_requests, uncached_misses, .. } = reached;
    let hard = [
        in_recovery,
        in_drain,
        wrapped_logs,
        warm_starts,
        relayouts,
        uncached_misses,
        flash_failures,
        disowned_logs,
        failed_requests,
    ];
    assert!(hard.iter().all(|&count| count >= 5), "{reached:?}");
}

#[test]
fn forgetting_superseded_records_in_memory_alone_is_caught() {
    let fault = simulate(true).unwrap_err();
    println!("{fault}");
    assert!(fault.contains("sector") && !fault.contains("a read"), "{fault}");
}
