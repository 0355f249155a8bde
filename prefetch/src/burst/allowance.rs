//! The energy that may be risked on hints which the guest has not yet borne out. It bounds what wrong
//! hints can cost: the opening sum, and a small share of what the drive would draw asleep.

use drowse_powermodel::{Joules, Purse, Watts};

use super::Terms;

/// The opening sum, the rewards and the most that can be saved up, in wake-ups.
const OPENING: f64 = 0.25;
const FOR_NEW_FILE: f64 = 0.5;
const FOR_READ: f64 = 0.1;
const MOST: f64 = 12.0;
/// The share of standby power that is paid in all the time.
const INCOME: f64 = 0.03;

pub(super) fn open(terms: &Terms) -> Purse {
    let income = Watts(terms.floor_energy.0 * INCOME);
    Purse::new(terms.wake_energy * OPENING, terms.wake_energy * MOST, income)
}

/// What a read that a hint foretold earns.
pub(super) fn reward(terms: &Terms, pages: u64, new_file: bool) -> Joules {
    let share = if new_file { FOR_NEW_FILE } else { FOR_READ };
    terms.wake_energy * share + terms.page_energy * pages as f64
}
