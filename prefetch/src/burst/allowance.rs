//! The energy that may be risked on hints which the guest has not yet borne out. It bounds what wrong
//! hints can cost: the opening sum, and a small share of what the drive would draw asleep.

use drowse_powermodel::{Joules, Nanos};

use super::Terms;

/// The opening sum, the rewards and the most that can be saved up, in wake-ups.
const OPENING: f64 = 0.25;
const FOR_NEW_FILE: f64 = 0.5;
const FOR_READ: f64 = 0.1;
const MOST: f64 = 12.0;
/// The share of standby power that is paid in all the time.
const INCOME: f64 = 0.03;

pub(super) struct Allowance {
    balance: Joules,
    paid_until: Nanos,
}

impl Allowance {
    pub fn new(terms: &Terms) -> Self {
        Self { balance: terms.wake_energy * OPENING, paid_until: Nanos::ZERO }
    }

    /// Rewards a read that a hint foretold.
    pub fn reward(&mut self, terms: &Terms, pages: u64, new_file: bool) {
        let share = if new_file { FOR_NEW_FILE } else { FOR_READ };
        self.pay_in(terms, terms.wake_energy * share + terms.page_energy * pages as f64);
    }

    pub fn covers(&mut self, now: Nanos, terms: &Terms, cost: Joules) -> bool {
        self.pay_in(terms, terms.floor_energy * (INCOME * (now - self.paid_until).as_secs_f64()));
        self.paid_until = now;
        cost <= self.balance
    }

    /// Takes `cost` if it is there.
    pub fn spend(&mut self, now: Nanos, terms: &Terms, cost: Joules) -> bool {
        let covered = self.covers(now, terms, cost);
        if covered {
            self.balance = self.balance - cost;
        }
        covered
    }

    fn pay_in(&mut self, terms: &Terms, sum: Joules) {
        self.balance = Joules((self.balance + sum).0.min(terms.wake_energy.0 * MOST));
    }
}
