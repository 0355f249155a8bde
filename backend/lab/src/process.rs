//! Child processes that cannot outlive their owner.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rustix::process::{
    Pid, Signal, kill_process, kill_process_group, set_parent_process_death_signal,
};

use crate::error::Doing;
use crate::{Result, interrupt};

/// A child in a process group of its own. It is killed when this is dropped, when its deadline
/// passes, and when this process dies in any way.
pub(crate) struct Process {
    pub(crate) child: Child,
    _keeps_parent_thread: mpsc::Sender<()>,
}

impl Process {
    pub(crate) fn spawn(mut command: Command, deadline: Duration) -> Result<Self> {
        let program = command.get_program().to_owned();
        command.process_group(0);
        // SAFETY: the closure makes one system call and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let (keep, dropped) = mpsc::channel::<()>();
        let (spawned, child) = mpsc::channel();
        // The kernel sends the death signal when the *thread* that forked ends, so that thread is
        // one of our own, which lasts just as long as the child may.
        thread::spawn(move || {
            let _ = spawned.send(command.spawn());
            drop(command);
            let _ = dropped.recv_timeout(deadline);
        });
        let child = child.recv().expect("the thread sends before it ends");
        Ok(Self { child: child.doing("start", program)?, _keeps_parent_thread: keep })
    }

    pub(crate) fn wait(&mut self) -> Result<ExitStatus> {
        interrupt::wait(|| self.child.try_wait().doing("wait for", "a child process"))
    }

    /// Asks the child, which must still be running, to end.
    pub(crate) fn terminate(&self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
    }

    /// Ends the child and all that it started, at once.
    pub(crate) fn kill(&mut self) {
        // Once the child has been reaped, its id may be someone else's.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn a_child_dies_at_its_deadline_though_nobody_watches() {
        let mut sleep = Command::new("sleep");
        sleep.arg("100");
        let mut process = Process::spawn(sleep, Duration::from_millis(20)).unwrap();
        assert_eq!(process.child.wait().unwrap().signal(), Some(9));
    }
}
