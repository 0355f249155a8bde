//! Model time: the wall clock's, corrected by readings of the guest's clock if there are any.

use std::time::{Duration, Instant};

use drowse_powermodel::Nanos;

/// The wall time by which model time may leave the guest's clock while a request is open. A guest
/// that waits is idle and keeps the wall clock's pace, so a correction would only distort its wait.
const SLACK: Duration = Duration::from_millis(25);
/// A guest that falls further behind was paused. To wait for it would stop its disk for as long.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// A change in the guest's clock.
pub(crate) struct Reading {
    /// How far it moved, unless it was started or set.
    pub step: Option<Nanos>,
    /// It moved at some moment after this, and the guest may have been idle from then on.
    pub after: Instant,
}

/// The guest's clock at its latest reading, as model time.
#[derive(Clone, Copy)]
struct Guest {
    time: Nanos,
    /// It showed that time at some moment between these.
    after: Instant,
    before: Instant,
}

pub(crate) struct Clock {
    speed: f64,
    /// A moment and its model time, from which model time runs at `speed`.
    anchor: Option<(Instant, Nanos)>,
    /// Model time never goes back, so after a correction it waits here.
    reached: Nanos,
    guest: Option<Guest>,
    /// Model time that was jumped over. The fields above leave it out.
    skipped: Nanos,
}

impl Clock {
    /// A clock that stands at zero until it is started.
    pub fn new(speed: f64) -> Self {
        Self { speed, anchor: None, reached: Nanos::ZERO, guest: None, skipped: Nanos::ZERO }
    }

    pub fn start(&mut self) {
        self.anchor.get_or_insert_with(|| (Instant::now(), Nanos::ZERO));
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.anchor.is_some()
    }

    #[inline]
    pub fn follows_a_guest(&self) -> bool {
        self.guest.is_some()
    }

    #[inline]
    pub fn now(&self) -> Nanos {
        self.at(Instant::now()) + self.skipped
    }

    /// The wall time left until model time `at`.
    pub fn until(&self, at: Nanos) -> Duration {
        let left = at - self.skipped - self.running(Instant::now());
        Duration::from_nanos((left.0 as f64 / self.speed).ceil() as u64)
    }

    pub fn skip_to(&mut self, at: Nanos) {
        self.skipped += at - self.now();
    }

    /// Takes note of a reading that has just been made.
    pub fn read(&mut self, wall: Instant, reading: &Reading) {
        let now = self.at(wall);
        let stepped = self.guest.zip(reading.step).map(|(guest, step)| guest.time + step);
        let time = stepped.filter(|&time| now - time <= self.scaled(LONGEST_WAIT)).unwrap_or(now);
        self.guest =
            self.is_running().then_some(Guest { time, after: reading.after, before: wall });
    }

    /// Makes the least correction that agrees with the latest reading. It must follow each reading,
    /// and each change in `has_requests`.
    pub fn correct(&mut self, wall: Instant, has_requests: bool) {
        let Some(guest) = self.guest else { return };
        let slack = if has_requests { self.scaled(SLACK) } else { Nanos::ZERO };
        let earliest = guest.time + self.scaled(wall - guest.before) - slack;
        let latest = guest.time + self.scaled(wall - guest.after) + slack;
        self.reached = self.at(wall);
        self.anchor = Some((wall, self.reached.clamp(earliest, latest)));
    }

    #[inline]
    fn at(&self, wall: Instant) -> Nanos {
        self.running(wall).max(self.reached)
    }

    #[inline]
    fn running(&self, wall: Instant) -> Nanos {
        self.anchor.map_or(Nanos::ZERO, |(then, model)| model + self.scaled(wall - then))
    }

    #[inline]
    fn scaled(&self, wall: Duration) -> Nanos {
        Nanos((wall.as_nanos() as u64 as f64 * self.speed) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_micros(50);
    const POLL: Duration = Duration::from_millis(5);

    /// A clock that follows a guest as QEMU shows it.
    struct World {
        clock: Clock,
        wall: Instant,
        polled: Instant,
        guest: Nanos,
        /// The guest's time when it last ran, and at the last poll.
        shown: Nanos,
        seen: Nanos,
    }

    impl World {
        fn new(speed: f64) -> Self {
            let (mut clock, wall, zero) = (Clock::new(speed), Instant::now(), Nanos::ZERO);
            clock.anchor = Some((wall, zero));
            clock.read(wall, &Reading { step: None, after: wall });
            Self { clock, wall, polled: wall, guest: zero, shown: zero, seen: zero }
        }

        fn model(&self) -> Nanos {
            self.clock.at(self.wall)
        }

        fn tick(&mut self, has_requests: bool) {
            let before = self.model();
            self.wall += TICK;
            if self.wall - self.polled >= POLL {
                let after = std::mem::replace(&mut self.polled, self.wall);
                let step = self.shown - std::mem::replace(&mut self.seen, self.shown);
                if step > Nanos::ZERO {
                    self.clock.read(self.wall, &Reading { step: Some(step), after });
                    self.clock.correct(self.wall, has_requests);
                }
            }
            assert!(self.model() >= before);
        }

        /// The guest's clock runs at `rate` times the wall clock's pace.
        fn compute(&mut self, span: Nanos, rate: f64) {
            let end = self.guest + span;
            while self.guest < end {
                self.guest += Nanos::from(TICK) * rate;
                self.shown = self.guest;
                self.tick(false);
            }
        }

        /// How long a request that takes `span` seems to take.
        fn wait_for(&mut self, span: Nanos) -> Nanos {
            let (began, due) = (self.guest, self.model() + span);
            self.clock.correct(self.wall, true);
            while self.model() < due {
                self.guest += self.clock.scaled(TICK);
                self.tick(true);
            }
            self.clock.correct(self.wall, false);
            self.guest - began
        }

        fn error(&self) -> Duration {
            Duration::from_nanos(self.model().0.abs_diff(self.guest.0))
        }
    }

    proptest::proptest! {
        #[test]
        fn a_guest_waits_as_long_as_the_model_says_however_fast_the_host_computes(
            rate in 0.2..4.0,
            turns in proptest::collection::vec((100..30_000u64, 1..40u64), 1..60),
        ) {
            let mut world = World::new(1.0);
            for (compute_us, service_ms) in turns {
                world.compute(Nanos(compute_us * 1000), rate);
                let service = Nanos::from_millis(service_ms);
                let seen = world.wait_for(service);
                assert!(seen >= service && seen <= service + TICK.into(), "{seen} for {service}");
                assert!(world.error() <= SLACK);
            }
        }
    }

    #[test]
    fn a_higher_speed_shortens_waits_and_leaves_computing_alone() {
        let mut world = World::new(10.0);
        let began = world.wall;
        world.compute(Nanos::from_secs(1), 0.5);
        world.wait_for(Nanos::from_secs(5));
        assert_eq!((world.wall - began).as_millis(), 2500);
        assert!(world.error() <= 2 * 10 * POLL);
    }

    #[test]
    fn a_short_stall_is_waited_out_and_a_pause_is_not() {
        let ahead_after = |stall: Duration| {
            let mut world = World::new(1.0);
            world.wall += stall;
            world.polled = world.wall;
            world.compute(Nanos::from_secs(1), 1.0);
            world.error().as_secs()
        };
        assert_eq!(ahead_after(LONGEST_WAIT / 2), 0);
        assert_eq!(ahead_after(Duration::from_secs(3600)), 3600);
    }
}
