//! Splits the totals at marks and at changes of power supply.

use drowse_engine::{Engine, Totals};
use drowse_powermodel::{Joules, Nanos, StateId, Watts};
use drowse_prefetch::hoard::{BatteryLife, BatteryUse};

use crate::{Energy, Phase, Span, Supply};

const MAX_MARKS: usize = 1000;
const MAX_NAME_BYTES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MarkError {
    #[error("a mark needs a name of 1 to {MAX_NAME_BYTES} bytes")]
    Name,
    #[error("a report holds at most {MAX_MARKS} marks: start a new one with `drowse ctl reset`")]
    Full,
}

#[derive(Clone, Default)]
pub(super) struct Spans {
    /// Each mark, with the totals at its time.
    marks: Vec<(String, Span)>,
    /// The totals when the machine went on battery, while it is.
    undocked_at: Option<Span>,
    /// The stretches on battery that have ended.
    on_battery: Option<Span>,
    spin_up_wait_on_battery: Nanos,
}

impl Spans {
    pub fn restarted(&self) -> Self {
        Self { undocked_at: self.undocked_at.map(|_| Span::default()), ..Self::default() }
    }

    pub fn mark(&mut self, name: &str, so_far: Span) -> Result<(), MarkError> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(MarkError::Name);
        }
        if self.marks.len() == MAX_MARKS {
            return Err(MarkError::Full);
        }
        self.marks.push((name.into(), so_far));
        Ok(())
    }

    pub fn set_battery(&mut self, on_battery: bool, so_far: Span) {
        self.on_battery = self.battery(so_far);
        self.undocked_at = on_battery.then_some(so_far);
    }

    pub fn waited_for_spin_up(&mut self, delay: Nanos) {
        if self.undocked_at.is_some() {
            self.spin_up_wait_on_battery += delay;
        }
    }

    pub fn supply(&self, engine: &Engine, whole: Span) -> Option<Supply> {
        let battery = self.battery(whole)?;
        let battery_life = BatteryLife::estimate(BatteryUse {
            time: Nanos::from_secs_f64(battery.duration_s),
            drive_energy: Joules(battery.energy_j.disk),
            spin_up_wait: self.spin_up_wait_on_battery,
            spinning: engine.levels()[0].power,
            device: Watts(engine.config().policy.nvcache.device_watts),
        });
        Some(Supply { mains: whole.minus(battery), battery, battery_life })
    }

    pub fn phases(&self, whole: Span) -> Vec<Phase> {
        let marks = self.marks.iter().map(|(name, span)| (name.as_str(), *span));
        let lead_in = self.marks.first().filter(|(_, span)| span.duration_s > 0.0);
        let starts: Vec<_> =
            lead_in.map(|_| ("start", Span::default())).into_iter().chain(marks).collect();
        let ends = starts.iter().skip(1).map(|start| start.1).chain([whole]);
        let phase = |(&(name, start), end): (&(&str, Span), Span)| Phase {
            name: name.into(),
            start_s: start.duration_s,
            span: end.minus(start),
        };
        starts.iter().zip(ends).map(phase).collect()
    }

    fn battery(&self, so_far: Span) -> Option<Span> {
        let Some(start) = self.undocked_at else { return self.on_battery };
        Some(so_far.minus(start).plus(self.on_battery.unwrap_or_default()))
    }
}

impl Span {
    pub(super) fn of(totals: &Totals, standby: StateId, wake_delay: Nanos) -> Self {
        Self {
            duration_s: (totals.until - totals.since).as_secs_f64(),
            energy_j: Energy {
                total: totals.energy().0,
                disk: totals.drive.energy().0,
                flash: totals.flash_energy.0,
                memory: totals.memory_energy.0,
            },
            standby_s: totals.drive.states[usize::from(standby.0)].time.as_secs_f64(),
            spin_ups: totals.drive.spin_ups,
            wake_delay_s: wake_delay.as_secs_f64(),
            requests: totals.requests.reads + totals.requests.writes,
        }
    }
}
