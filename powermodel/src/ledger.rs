//! Time and energy by state.

use crate::{Joules, Nanos, StateId};

/// What one state or transition has taken.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct StateTotal {
    pub time: Nanos,
    pub energy: Joules,
}

/// A drive's account over a stretch of time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Ledger {
    /// In [`StateId`] order.
    pub states: Vec<StateTotal>,
    /// Spin-ups begun.
    pub spin_ups: u64,
    /// Returns from any level below the first, spin-ups included.
    pub head_loads: u64,
    /// What the same service would have cost with the cheapest level chosen for every gap.
    pub oracle: Joules,
}

impl Ledger {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            states: vec![StateTotal::default(); states],
            spin_ups: 0,
            head_loads: 0,
            oracle: Joules(0.0),
        }
    }

    #[inline]
    pub(crate) fn charge(&mut self, state: StateId, time: Nanos, energy: Joules) {
        let total = &mut self.states[usize::from(state.0)];
        total.time += time;
        total.energy += energy;
    }

    /// Lets the oracle do what the drive did so far, since a gap's price assumes a start at level 0.
    pub(crate) fn let_oracle_follow(&mut self) {
        self.oracle.0 = self.oracle.0.min(self.energy().0);
    }

    pub fn time(&self) -> Nanos {
        self.states.iter().fold(Nanos::ZERO, |sum, state| sum + state.time)
    }

    pub fn energy(&self) -> Joules {
        self.states.iter().map(|state| state.energy).sum()
    }
}
