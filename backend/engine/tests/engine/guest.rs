//! A guest without data: sends requests at chosen times and keeps what comes back.

use drowse_engine::{
    Action, Completion, Config, Engine, Event, Kind, Policy, Preset, Request, Status, Totals, Wake,
};
use drowse_powermodel::{Nanos, Profile};
use drowse_prefetch::{Extent, FileHint, Hint};

pub const MIB: u64 = 1 << 20;

pub fn seconds(seconds: f64) -> Nanos {
    Nanos::from_secs_f64(seconds)
}

pub fn policy(preset: Preset, settings: &[(&str, &str)]) -> Policy {
    let mut policy = preset.policy();
    settings.iter().for_each(|(key, value)| policy.set(key, value).unwrap());
    policy
}

pub struct Guest {
    pub engine: Engine,
    pub completions: Vec<Completion>,
    pub events: Vec<Event>,
    sent: u64,
}

impl Guest {
    pub fn new(preset: Preset, settings: &[(&str, &str)]) -> Self {
        Self::on(Profile::default(), policy(preset, settings))
    }

    pub fn on(profile: Profile, policy: Policy) -> Self {
        let mut config = Config::new(profile, policy);
        config.disk_bytes = Some(8192 * MIB);
        Self {
            engine: Engine::without_data(config).unwrap(),
            completions: Vec::new(),
            events: Vec::new(),
            sent: 0,
        }
    }

    pub fn send(&mut self, at: Nanos, kind: Kind, extent: Extent) -> u64 {
        let arrived = at.max(self.engine.now());
        self.sent += 1;
        self.engine.submit(
            arrived,
            Request { id: self.sent, kind, extent, write_through: false, arrived },
        );
        self.collect();
        self.sent
    }

    /// Sends a request, waits for it and returns its latency.
    pub fn ask(&mut self, at: Nanos, kind: Kind, extent: Extent) -> Nanos {
        let seen = self.completions.len();
        let id = self.send(at, kind, extent);
        loop {
            if let Some(done) = self.completions[seen..].iter().find(|done| done.request.id == id) {
                return done.at - done.request.arrived;
            }
            self.wait_until(self.engine.next_deadline().expect("a request is unfinished"));
        }
    }

    pub fn read(&mut self, at_s: f64, offset: u64, len: u64) -> Nanos {
        self.ask(seconds(at_s), Kind::Read, Extent::new(offset, len))
    }

    pub fn hint(&mut self, at_s: f64, file: FileHint) {
        self.engine.hint(seconds(at_s), &Hint::File(file));
    }

    pub fn wait_until(&mut self, time: Nanos) {
        self.engine.advance(time);
        self.collect();
    }

    pub fn finish(&mut self) -> Totals {
        self.engine.shut_down(self.engine.now());
        while self.engine.outcome().is_none() {
            self.wait_until(self.engine.next_deadline().expect("the shutdown is unfinished"));
        }
        self.collect();
        assert_eq!(self.engine.outcome(), Some(Status::Ok));
        assert_eq!(self.completions.len() as u64, self.sent);
        self.engine.totals()
    }

    pub fn wakes(&self) -> Vec<Wake> {
        self.events
            .iter()
            .filter_map(|event| if let Event::Woke(wake) = event { Some(*wake) } else { None })
            .collect()
    }

    pub fn state(&self) -> &str {
        &self.engine.levels().names()[usize::from(self.engine.state().0)]
    }

    fn collect(&mut self) {
        while let Some(action) = self.engine.poll_action() {
            let Action::Complete(done) = action else { panic!("{action:?} without data") };
            self.completions.push(done);
        }
        self.events.extend(std::iter::from_fn(|| self.engine.poll_event()));
    }
}
