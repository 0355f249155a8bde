//! A server in miniature: the real engine and the real NVCache, their I/O ending at random times.

use std::collections::{BTreeMap, VecDeque};

use drowse_engine::flash::{FlashIo, Transfer};
use drowse_engine::{Action, Buffer, Completion, Engine, Event, ImageIo, Mem, Op, Request, Status};
use drowse_powermodel::Nanos;
use fastrand::Rng;

use super::world::{Handle, IMAGE};
use crate::NvCache;
use crate::offline::Target;

pub struct Host {
    pub engine: Engine,
    pub cache: NvCache,
    handle: Handle,
    guest: BTreeMap<u64, Vec<u8>>,
    scratch: BTreeMap<usize, Vec<u8>>,
    ram: Vec<u8>,
    flash_queue: VecDeque<(Op, FlashIo)>,
    image_queue: Vec<(Op, ImageIo)>,
    is_ready: bool,
    pub relayouts: u64,
    /// With their data.
    pub completions: Vec<(Completion, Vec<u8>)>,
}

impl Host {
    pub fn new(engine: Engine, cache: NvCache, handle: Handle) -> Self {
        Self {
            ram: vec![0; engine.config().policy.cache.0 as usize],
            engine,
            cache,
            handle,
            guest: BTreeMap::new(),
            scratch: BTreeMap::new(),
            flash_queue: VecDeque::new(),
            image_queue: Vec::new(),
            is_ready: true,
            relayouts: 0,
            completions: Vec::new(),
        }
    }

    pub fn unfinished(&self) -> usize {
        self.guest.len()
    }

    pub fn holds_scratch(&self) -> bool {
        !self.scratch.is_empty()
    }

    pub fn submit(&mut self, request: Request, data: Vec<u8>) {
        self.guest.insert(request.id, data);
        self.engine.submit(self.engine.now(), request);
        self.take_actions();
    }

    pub fn wait(&mut self, span: Nanos) {
        self.engine.advance(self.engine.now() + span);
        self.take_actions();
    }

    /// Ends one operation or goes to the next deadline, and says whether there was any such thing.
    pub fn step(&mut self, random: &mut Rng) -> bool {
        let now = self.engine.now();
        let deadline = self.engine.next_deadline();
        let possible =
            [!self.flash_queue.is_empty(), !self.image_queue.is_empty(), deadline.is_some()];
        if possible == [false; 3] {
            return false;
        }
        match std::iter::repeat_with(|| random.usize(..3)).find(|&choice| possible[choice]) {
            Some(0) => {
                let (op, io) = self.flash_queue.pop_front().unwrap();
                let status = self.run_flash(&io);
                self.engine.io_done(now, op, status);
            }
            Some(1) => {
                let (op, io) = self.image_queue.swap_remove(random.usize(..self.image_queue.len()));
                let status = self.run_image(io);
                self.engine.io_done(now, op, status);
            }
            _ => self.engine.advance(deadline.unwrap()),
        }
        self.take_actions();
        true
    }

    pub fn take_actions(&mut self) {
        while let Some(event) = self.engine.poll_event() {
            if let Event::State { state, .. } = event {
                self.is_ready =
                    self.engine.levels().names()[usize::from(state.0)].starts_with("active");
            }
        }
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::Alloc { buffer, len } => {
                    drop(self.scratch.insert(buffer, vec![0xee; len as usize]))
                }
                Action::Free { buffer } => drop(self.scratch.remove(&buffer).unwrap()),
                Action::Copy { from, to, len } => {
                    let data = self.memory(from, len).to_vec();
                    self.memory(to, len).copy_from_slice(&data);
                }
                Action::Clear { to, len } => self.memory(to, len).fill(0),
                Action::Image { op, io } => self.image_queue.push((op, io)),
                Action::Flash { op, io } => self.flash_queue.push_back((op, io)),
                Action::Complete(done) => {
                    let data = self.guest.remove(&done.request.id).unwrap();
                    self.completions.push((done, data));
                }
            }
        }
    }

    fn memory(&mut self, mem: Mem, len: u64) -> &mut [u8] {
        let buffer = match mem.buffer {
            Buffer::Guest(id) => self.guest.get_mut(&id).unwrap(),
            Buffer::Scratch(number) => self.scratch.get_mut(&number).unwrap(),
            Buffer::Cache => &mut self.ram,
        };
        &mut buffer[mem.offset as usize..][..len as usize]
    }

    fn run_flash(&mut self, io: &FlashIo) -> Status {
        match io {
            FlashIo::WriteSlots { from, .. } => {
                assert!(
                    matches!(from.buffer, Buffer::Scratch(_)),
                    "a guest could poison the cache"
                );
            }
            FlashIo::Relayout(_) => self.relayouts += 1,
            FlashIo::Disown => assert!(self.is_ready, "the mark was changed on a sleeping drive"),
            _ => {}
        }
        match io.transfer() {
            Transfer::None => self.cache.execute(io, &mut []),
            Transfer::ToFlash { from, len } => {
                let mut data = self.memory(from, len).to_vec();
                self.cache.execute(io, &mut data)
            }
            Transfer::FromFlash { to, len } => {
                let mut data = vec![0; len as usize];
                let status = self.cache.execute(io, &mut data);
                self.memory(to, len).copy_from_slice(&data);
                status
            }
        }
    }

    fn run_image(&mut self, io: ImageIo) -> Status {
        assert!(self.is_ready, "the image was touched while the drive slept");
        let mut image = self.handle.clone();
        let result = match io {
            ImageIo::Read { extent, to } => {
                image.world().read(IMAGE, self.memory(to, extent.len), extent.offset)
            }
            ImageIo::Write { extent, from } => {
                image.write(extent.offset, self.memory(from, extent.len))
            }
            ImageIo::Zero { extent, unmap } => image.zero(extent, unmap),
            ImageIo::Sync => image.sync(),
        };
        if result.is_ok() { Status::Ok } else { Status::Failed }
    }

    pub fn drive_is_ready(&self) -> bool {
        self.is_ready
    }
}
