//! The data thread's state, and how it joins the engine to the device and the storage.

mod flash;
mod observers;
mod patience;
mod seat;
mod storage;
mod thread;
mod workers;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use drowse_control::{Request, Response};
use drowse_engine::{Action, Completion, Engine, Op, Status};
use drowse_link::{Incoming, Link};
use drowse_nvcache::NvCache;
use drowse_powermodel::Nanos;
use drowse_report::{Collector, Report};
use drowse_store::Access;
use drowse_vhost::{Change, Device};
use tokio::sync::oneshot;

pub(crate) use self::observers::Observers;
use self::patience::Patience;
pub(crate) use self::storage::Storage;
use self::workers::{Job, Lane};
use crate::Settings;
use crate::clock::{Clock, Reading};
use crate::mailbox::Mailbox;

/// How many requests are taken between looks at the mail and the timers.
const REQUESTS_IN_A_TURN: usize = 32;
/// The most completions that wait to share one interrupt.
const COMPLETIONS_IN_A_BATCH: usize = 32;

pub(crate) enum Letter {
    Change(Change),
    /// Without a result, the job is a read that would have had to wait.
    ImageDone(Lane, Job, Option<io::Result<()>>),
    FlashDone(Op, Status),
    /// The link has messages.
    FromAgent,
    Call(Box<dyn FnOnce(&mut Core) + Send>),
}

pub(crate) type Mail = Arc<Mailbox<Letter>>;

pub(crate) struct Ending {
    /// Whether the image holds every completed write.
    pub outcome: Status,
    pub nvcache: Option<NvCache>,
    pub report: Report,
    pub recorded: io::Result<()>,
}

pub(crate) struct Core {
    engine: Engine,
    device: Device,
    storage: Storage,
    observers: Observers,
    clock: Clock,
    patience: Patience,
    mail: Mail,
    letters: Vec<Letter>,
    agent_has_spoken: bool,
    is_snapshot: bool,
    snapshot_changed: bool,
    draining: bool,
    /// Model time in this measurement that was jumped over for a VMM that could not wait.
    hurried: Nanos,
}

impl Core {
    pub fn spawn(
        settings: &Settings,
        engine: Engine,
        device: Device,
        storage: Storage,
        observers: Observers,
        mail: Mail,
    ) -> io::Result<oneshot::Receiver<Ending>> {
        thread::spawn(Self {
            engine,
            device,
            storage,
            observers,
            clock: Clock::new(settings.speed),
            patience: Patience::default(),
            mail,
            letters: Vec::new(),
            agent_has_spoken: false,
            is_snapshot: settings.access == Access::Snapshot,
            snapshot_changed: false,
            draining: false,
            hurried: Nanos::ZERO,
        })
    }

    pub fn answer(&mut self, request: Request) -> Response {
        let now = self.catch_up();
        match request {
            Request::Status => {
                return Response::Report(Box::new(self.make_report(Collector::status)));
            }
            Request::Snapshot => return Response::Report(Box::new(self.report())),
            Request::Mark(name) => {
                if let Err(error) = self.observers.collector.mark(&self.engine, &name) {
                    return Response::Refused(error.to_string());
                }
                self.observers.record(|recorder| recorder.mark(now, &name));
            }
            Request::Command(command) => {
                self.observers.record(|recorder| recorder.command(now, command));
                if command.restarts_totals() {
                    self.hurried = Nanos::ZERO;
                }
                self.engine.command(now, command);
                self.obey();
            }
        }
        self.observers.raise_news();
        Response::Done
    }

    pub fn report(&mut self) -> Report {
        self.catch_up();
        self.make_report(Collector::report)
    }

    pub fn follow_guest_clock(&mut self, reading: &Reading) {
        self.clock.read(Instant::now(), reading);
        self.correct_clock();
    }

    pub fn flush_recording(&mut self) {
        self.observers.flush_recording();
    }

    /// Takes no more requests, and hurries the rest and all dirty data to the image.
    pub fn shut_down(&mut self) {
        let now = self.catch_up();
        self.draining = true;
        self.observers.finish_recording(now);
        self.engine.shut_down(now);
        self.obey();
    }

    fn make_report(&self, make: fn(&Collector, &Engine) -> Report) -> Report {
        let mut report = self.observers.report(&self.engine, make);
        if self.hurried > Nanos::ZERO {
            report.run.warnings.push(format!(
                "the VM was paused, reset or disconnected with requests held, so {:.3} s of model time passed at once",
                self.hurried.as_secs_f64()
            ));
        }
        report
    }

    fn end(mut self, outcome: Status) -> Ending {
        self.tell_guest();
        self.mail.close();
        let report = self.make_report(Collector::report);
        Ending {
            outcome,
            nvcache: self.storage.finish(),
            report,
            recorded: self.observers.recorded(),
        }
    }

    /// Does some of whatever there is to do, and says whether there was anything.
    #[inline]
    fn turn(&mut self) -> bool {
        let mut worked = self.read_mail() | self.hear_agent();
        if self.engine.next_deadline().is_some_and(|deadline| deadline <= self.clock.now()) {
            self.catch_up();
            worked = true;
        }
        for _ in 0..REQUESTS_IN_A_TURN {
            let taken = if self.draining { None } else { self.device.take(|| self.clock.now()) };
            let Some(request) = taken else { break };
            let now = request.arrived;
            self.correct_clock();
            if self.observers.recorder.is_some() {
                // A recording keeps what happened before the request before it.
                self.engine.advance(now);
                self.obey();
                self.observers.record(|recorder| recorder.request(now, &request));
            }
            self.engine.submit(now, request);
            self.obey();
            worked = true;
        }
        worked
    }

    #[inline]
    fn read_mail(&mut self) -> bool {
        self.mail.collect(&mut self.letters);
        if self.letters.is_empty() {
            return false;
        }
        let mut letters = std::mem::take(&mut self.letters);
        for letter in letters.drain(..) {
            match letter {
                Letter::Change(change) => {
                    self.clock.start();
                    self.tell_guest();
                    self.device.apply(change);
                    self.observers.raise_news();
                }
                Letter::ImageDone(lane, job, result) => {
                    self.storage.job_returned(lane, &job);
                    self.job_tried(job, result);
                }
                Letter::FlashDone(op, status) => {
                    self.storage.flash_job_ended();
                    self.engine.io_done(self.clock.now(), op, status);
                    self.obey();
                }
                Letter::FromAgent => self.agent_has_spoken = true,
                Letter::Call(call) => call(self),
            }
        }
        self.letters = letters;
        true
    }

    /// Takes one message, so that a flood of them cannot hold up requests.
    #[inline]
    fn hear_agent(&mut self) -> bool {
        if !std::mem::take(&mut self.agent_has_spoken) {
            return false;
        }
        let Some(message) = self.observers.link.as_ref().and_then(Link::try_recv) else {
            return false;
        };
        let now = self.catch_up();
        match message {
            Incoming::Hint(hint) => {
                self.observers.record(|recorder| recorder.hint(now, &hint));
                self.engine.hint(now, &hint);
                self.obey();
            }
            Incoming::Attribution(blame) => self.observers.collector.attribute(now, &blame),
        }
        self.observers.raise_news();
        self.agent_has_spoken = true;
        true
    }

    /// Brings the engine, the guest and the observers up to the present.
    fn catch_up(&mut self) -> Nanos {
        self.engine.advance(self.clock.now());
        self.obey();
        self.tell_guest();
        self.engine.now()
    }

    #[inline]
    fn job_tried(&mut self, job: Job, result: Option<io::Result<()>>) {
        let Some(result) = result else { return self.storage.hand_over(job) };
        let status = self.storage.status(&job, result);
        self.engine.io_done(self.clock.now(), job.op, status);
        self.obey();
    }

    /// Carries out all that the engine has asked for. It must follow every call on the engine.
    #[inline]
    fn obey(&mut self) {
        loop {
            while let Some(event) = self.engine.poll_event() {
                self.observers.event(&self.engine, &event);
            }
            let Some(action) = self.engine.poll_action() else { return };
            let (storage, device) = (&mut self.storage, &self.device);
            match action {
                Action::Alloc { buffer, len } => storage.alloc(buffer, len),
                Action::Free { buffer } => storage.free(buffer),
                Action::Copy { from, to, len } => {
                    storage.spans(device, to, len).copy_from(&storage.spans(device, from, len));
                }
                Action::Clear { to, len } => storage.spans(device, to, len).clear(),
                Action::Image { op, io } => storage.start(device, op, io),
                Action::Flash { op, io } => storage.start_flash(device, op, io),
                Action::Complete(completion) => self.complete(completion),
            }
        }
    }

    #[inline]
    fn complete(&mut self, completion: Completion) {
        if completion.request.kind.changes_data() {
            self.snapshot_changed = self.is_snapshot;
        }
        self.note_volatile();
        self.device.complete(completion.request.id, completion.status);
        self.observers.completed(completion);
        self.correct_clock();
    }

    #[inline]
    fn correct_clock(&mut self) {
        if self.clock.follows_a_guest() {
            self.clock.correct(Instant::now(), self.device.open_requests() > 0);
        }
    }

    #[inline]
    fn note_volatile(&mut self) {
        let lost = self.snapshot_changed || self.storage.sync_has_failed;
        self.device.set_volatile(lost || self.engine.holds_writes_in_ram());
    }

    /// An interrupt costs more than a request. Sent with a quarter of the work left, it lets the guest
    /// send more before the rest runs out.
    #[inline]
    fn tell_guest_in_good_time(&mut self) {
        if self.observers.untold() >= (3 * self.storage.inline_jobs()).min(COMPLETIONS_IN_A_BATCH) {
            self.tell_guest();
        }
    }

    #[inline]
    fn tell_guest(&mut self) {
        self.note_volatile();
        self.device.notify();
        if self.observers.untold() > 0 {
            self.observers.told(self.clock.now());
        }
    }
}
