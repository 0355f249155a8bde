//! Asks and steers a rig's server through its control socket.

use drowse_control::Client;
use drowse_engine::Command;
use drowse_report::Report;

use crate::{Rig, wait_for};

impl Rig {
    pub fn status(&self) -> Report {
        Client::new(self.control()).status().unwrap()
    }

    /// The first status of which `is_so` holds.
    pub fn wait_until(&self, what: &str, is_so: impl Fn(&Report) -> bool) -> Report {
        wait_for(what, || Some(self.status()).filter(&is_so))
    }

    pub fn wait_for_state(&self, state: &str) -> Report {
        self.wait_until(state, |report| report.last_state() == Some(state))
    }

    /// Tells the drive to spin down, and does not wait for it.
    pub fn spin_down(&self) {
        Client::new(self.control()).command(Command::SpinDown).unwrap();
    }
}
