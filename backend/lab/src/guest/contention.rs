//! How long a process was ready to run but had no processor.
//!
//! The kernel counts each thread's wait behind its other threads. On a host that is itself a VM, the
//! hypervisor takes processors away too. That is counted only for the whole host, as steal time, so a
//! thread is given a share of it in proportion to the time that it ran.

use std::path::Path;
use std::time::Duration;

use crate::host;

/// The host's processor time since it booted, in ticks.
#[derive(Clone, Copy)]
pub(super) struct Contention {
    busy: u64,
    stolen: u64,
}

impl Contention {
    pub fn from_now() -> Self {
        Self::parse(&host::read_log(Path::new("/proc/stat")))
    }

    /// The longest wait among the threads of a process that began when this was made. Zero if the
    /// kernel does not count it.
    pub fn wait_of(self, pid: u32) -> Duration {
        let now = Self::from_now();
        let threads =
            std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let waits =
            threads.map(|thread| self.wait(now, &host::read_log(&thread.path().join("schedstat"))));
        waits.max().unwrap_or_default()
    }

    /// See `proc_stat(5)`.
    fn parse(stat: &str) -> Self {
        let [user, nice, system, _idle, _iowait, irq, softirq, stolen] =
            numbers(stat.trim_start_matches("cpu"));
        Self { busy: user + nice + system + irq + softirq, stolen }
    }

    fn wait(self, now: Self, schedstat: &str) -> Duration {
        let [ran, queued] = numbers(schedstat).map(Duration::from_nanos);
        let stolen = now.stolen.saturating_sub(self.stolen);
        let busy = now.busy.saturating_sub(self.busy).max(1);
        queued + ran.mul_f64(stolen as f64 / busy as f64)
    }
}

/// The numbers that `text` begins with, and zero for each that it lacks.
fn numbers<const N: usize>(text: &str) -> [u64; N] {
    let mut numbers = text.split_whitespace().map_while(|word| word.parse().ok()).fuse();
    std::array::from_fn(|_| numbers.next().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &str = "cpu  100 0 50 900 7 0 0 40 0 0\ncpu0 100 0 50 900 7 0 0 40 0 0\n";
    /// It ran for 10 s and was queued for 1 s.
    const THREAD: &str = "10000000000 1000000000 42\n";

    fn wait_s(after: &str, schedstat: &str) -> f64 {
        Contention::parse(BEFORE).wait(Contention::parse(after), schedstat).as_secs_f64()
    }

    #[test]
    fn a_thread_waits_in_the_queue_and_for_its_share_of_steal_time() {
        assert_eq!(wait_s("cpu  1900 0 250 5000 7 0 0 40 0 0\n", THREAD), 1.0);
        assert_eq!(wait_s("cpu  1900 0 250 5000 7 0 0 1040 0 0\n", THREAD), 6.0);
    }

    #[test]
    fn counts_that_the_kernel_lacks_are_zero() {
        assert_eq!(wait_s("", THREAD), 1.0);
        assert_eq!(wait_s("cpu  1900 0 250 5000 7 0 0 1040 0 0\n", ""), 0.0);
    }
}
