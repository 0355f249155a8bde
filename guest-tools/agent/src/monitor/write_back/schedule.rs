//! When to write back.

use drowse_powermodel::Nanos;

use crate::monitor::config::WriteBack;

/// A write-back is itself an active phase, whose end must not start another. So notices count only
/// once this share of the interval has passed since the last write-back ended.
const QUIET_SHARE: f64 = 1.0 / 6.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Wait,
    Everything,
    /// The drowse disk holds only deferred data, but other disks still get their turn.
    OtherDisks,
}

pub struct Schedule {
    interval: Nanos,
    max_delay: Nanos,
    /// When the last write-back of everything ended.
    written: Nanos,
    quiet_until: Nanos,
    pub next: Nanos,
}

impl Schedule {
    pub fn new(config: &WriteBack, now: Nanos) -> Self {
        let (interval, max_delay) = (config.interval, config.max_delay);
        Self { interval, max_delay, written: now, quiet_until: now, next: now + interval }
    }

    pub fn turn(&self, now: Nanos, active_phase_ended: bool, holds: bool) -> Turn {
        // Writing deferred data keeps the drive up longer, so it pays only if it may save a wake-up.
        let pays = !holds || now >= self.written + self.max_delay * 0.5;
        if active_phase_ended && pays && now >= self.quiet_until {
            Turn::Everything
        } else if now < self.next {
            Turn::Wait
        } else if holds && now < self.written + self.max_delay {
            Turn::OtherDisks
        } else {
            Turn::Everything
        }
    }

    pub fn finished(&mut self, turn: Turn, now: Nanos) {
        match turn {
            Turn::Wait => {}
            Turn::Everything => {
                (self.written, self.next) = (now, now + self.interval);
                self.quiet_until = now + self.interval * QUIET_SHARE;
            }
            Turn::OtherDisks => {
                self.next = (now + self.interval).min(self.written + self.max_delay)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which everything is written back, if each write-back causes a notice.
    fn write_backs(until_s: u64, notices_s: &[u64], holds: bool) -> Vec<u64> {
        let config = WriteBack { max_delay: Nanos::from_secs(200), ..WriteBack::default() };
        let mut schedule = Schedule::new(&config, Nanos::ZERO);
        let mut seconds: Vec<u64> = Vec::new();
        for second in 0..until_s {
            let echo = seconds.last().is_some_and(|last| last + 2 == second);
            let now = Nanos::from_secs(second);
            let turn = schedule.turn(now, echo || notices_s.contains(&second), holds);
            schedule.finished(turn, now);
            seconds.extend((turn == Turn::Everything).then_some(second));
        }
        seconds
    }

    #[test]
    fn a_write_back_comes_once_a_minute_and_its_own_notice_starts_none() {
        assert_eq!(write_backs(200, &[], false), [60, 120, 180]);
    }

    #[test]
    fn the_end_of_an_active_phase_starts_the_minute_again() {
        assert_eq!(write_backs(200, &[45, 90], false), [45, 90, 150]);
    }

    #[test]
    fn deferred_data_waits_no_longer_than_the_limit() {
        assert_eq!(write_backs(500, &[], true), [200, 400]);
    }

    #[test]
    fn deferred_data_goes_with_an_active_phase_once_half_its_time_is_up() {
        assert_eq!(write_backs(250, &[50, 110], true), [110]);
    }
}
