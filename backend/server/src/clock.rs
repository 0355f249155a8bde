//! Model time, from the wall clock.

use std::time::{Duration, Instant};

use drowse_powermodel::Nanos;

pub(crate) struct Clock {
    speed: f64,
    start: Option<Instant>,
    /// Model time that was jumped over.
    skipped: Nanos,
}

impl Clock {
    /// A clock that stands at zero until it is started.
    pub fn new(speed: f64) -> Self {
        Self { speed, start: None, skipped: Nanos::ZERO }
    }

    pub fn start(&mut self) {
        self.start.get_or_insert_with(Instant::now);
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.start.is_some()
    }

    #[inline]
    pub fn now(&self) -> Nanos {
        let wall = self.start.map_or(Duration::ZERO, |start| start.elapsed());
        Nanos((wall.as_nanos() as u64 as f64 * self.speed) as u64) + self.skipped
    }

    /// The wall time left until model time `at`.
    pub fn until(&self, at: Nanos) -> Duration {
        Duration::from_nanos(((at - self.now()).0 as f64 / self.speed).ceil() as u64)
    }

    pub fn skip_to(&mut self, at: Nanos) {
        self.skipped += at - self.now();
    }
}
