//! Lets the data thread make a system call that is nearly always quick but might block.
//!
//! A write to the page cache takes a few microseconds, less than handing it to another thread, but
//! Linux cannot promise that it will not wait. So the data thread leaves its state on a seat for the
//! length of the call. A second thread looks at the seat while it is in use, and if it finds the same
//! call still going it takes the state and becomes the data thread.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// A blocked call holds up other work for between one and two of these.
const GLANCE: Duration = Duration::from_millis(1);

pub(super) struct Seat<T> {
    state: Mutex<State<T>>,
    in_use: Condvar,
}

struct State<T> {
    left: Option<T>,
    absences: u64,
    watched: bool,
}

impl<T> Seat<T> {
    pub fn new() -> Self {
        let state = State { left: None, absences: 0, watched: false };
        Self { state: Mutex::new(state), in_use: Condvar::new() }
    }

    /// Leaves `value` while `call` runs, and gives it back unless it was taken meanwhile.
    #[inline]
    pub fn leave<R>(&self, value: T, call: impl FnOnce() -> R) -> (Option<T>, R) {
        let mut state = self.lock();
        state.left = Some(value);
        state.absences += 1;
        let (absence, watched) = (state.absences, std::mem::replace(&mut state.watched, true));
        drop(state);
        if !watched {
            self.in_use.notify_one();
        }
        let result = call();
        let mut state = self.lock();
        let ours = state.absences == absence;
        (state.left.take_if(|_| ours), result)
    }

    /// Waits until a value has been left too long, and takes it. An unused seat needs no timer.
    pub fn relieve(&self) -> T {
        loop {
            let state = self.in_use.wait_while(self.lock(), |state| !state.watched);
            let seen = state.unwrap_or_else(PoisonError::into_inner).absences;
            std::thread::sleep(GLANCE);
            let mut state = self.lock();
            if state.absences == seen {
                state.watched = false;
                if let Some(value) = state.left.take() {
                    return value;
                }
            }
        }
    }

    #[inline]
    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_taken_over_while_its_owner_is_blocked() {
        let seat = Seat::new();
        std::thread::scope(|scope| {
            let relief = scope.spawn(|| seat.relieve());
            assert_eq!(seat.leave(7, || relief.join().unwrap()), (None, 7));
        });
    }

    #[test]
    fn a_relieved_owner_does_not_take_back_what_its_successor_left() {
        let seat = Seat::new();
        let (back, ()) = seat.leave(7, || {
            let value = seat.relieve();
            let mut state = seat.lock();
            (state.left, state.absences) = (Some(value), 2);
        });
        assert_eq!((back, seat.lock().left), (None, Some(7)));
    }
}
