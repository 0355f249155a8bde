//! Follows the drive's energy above the floor from event to event.

use drowse_powermodel::{Levels, Nanos, StateId};

use crate::Cost;

#[derive(Clone, Copy)]
enum Draw {
    Watts(f64),
    /// A transition costs all its joules even if host timing cuts it short.
    Transition {
        joules: f64,
        time: Nanos,
    },
}

#[derive(Clone)]
pub(super) struct Meter {
    /// In [`StateId`] order.
    draws: Vec<Draw>,
    floor_watts: f64,
    ready_watts: f64,
    active_watts: f64,
    standby: StateId,
    state: StateId,
    entered: Nanos,
    read_until: Nanos,
    /// The joules of the present transition that have been read.
    transition_read_j: f64,
    /// Read, and not yet taken.
    cost: Cost,
}

impl Meter {
    pub fn new(levels: &Levels, since: Nanos) -> Self {
        let mut draws = vec![Draw::Watts(levels.active_power().0); levels.names().len()];
        for level in levels.all() {
            for step in [level.enter, level.leave] {
                draws[usize::from(step.state.0)] =
                    Draw::Transition { joules: step.energy.0, time: step.time };
            }
            draws[usize::from(level.state.0)] = Draw::Watts(level.power.0);
        }
        Self {
            draws,
            floor_watts: levels.standby().power.0,
            ready_watts: levels[0].power.0,
            active_watts: levels.active_power().0,
            standby: levels.standby().state,
            state: levels[0].state,
            entered: since,
            read_until: since,
            transition_read_j: 0.0,
            cost: Cost::default(),
        }
    }

    pub fn is_in_standby(&self) -> bool {
        self.state == self.standby
    }

    pub fn enter(&mut self, at: Nanos, state: StateId) {
        self.read(at, true);
        (self.state, self.entered, self.transition_read_j) = (state, at, 0.0);
    }

    /// What has been spent since the last charge.
    pub fn take(&mut self, now: Nanos) -> Cost {
        self.read(now, false);
        std::mem::take(&mut self.cost)
    }

    /// What has been spent since the last charge, up to the end of a service that starts now.
    #[inline]
    pub fn serve(&mut self, now: Nanos, time: Nanos) -> Cost {
        let (ready_s, active_s) = ((now - self.read_until).0 as f64 * 1e-9, time.0 as f64 * 1e-9);
        self.read_until = now + time;
        let mut cost = std::mem::take(&mut self.cost);
        cost.energy_j += (self.ready_watts - self.floor_watts) * ready_s
            + (self.active_watts - self.floor_watts) * active_s;
        cost.awake_s += ready_s + active_s;
        cost.drive_requests = 1;
        cost
    }

    fn read(&mut self, now: Nanos, state_ends: bool) {
        let span_s = (now - self.read_until).as_secs_f64();
        self.read_until = self.read_until.max(now);
        if self.is_in_standby() {
            return;
        }
        let joules = match self.draws[usize::from(self.state.0)] {
            Draw::Watts(watts) => watts * span_s,
            Draw::Transition { joules, time } => {
                let elapsed = now - self.entered;
                let is_over = state_ends || elapsed >= time;
                let so_far =
                    if is_over { joules } else { joules * elapsed.0 as f64 / time.0 as f64 };
                so_far - std::mem::replace(&mut self.transition_read_j, so_far)
            }
        };
        self.cost.energy_j += joules - self.floor_watts * span_s;
        self.cost.awake_s += span_s;
    }
}
