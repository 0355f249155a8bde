//! Which program each thread belongs to, at each point of the trace.
//!
//! The process table in `watch` reads a name from `/proc` after the exec, when a short command may
//! be gone. Here names come from the trace itself, in order with the requests, so they are exact
//! however late they are read, and a new process does not wake the agent.

use std::sync::Arc;

use drowse_protocol::Process;

use super::recent::Recent;
use super::tracker::Actor;
use crate::watch::threads::{KTHREADD, Status};

const MAX_ANCESTORS: usize = 32;

#[derive(Clone)]
enum Entry {
    Kernel,
    /// A process's first thread, with the process that started it as that was then.
    Leader(Arc<Process>, Option<Arc<Process>>),
    /// A further thread of the process with this id.
    Thread(u32),
}

impl Entry {
    fn leader(pid: u32, name: String, starter: Option<Arc<Process>>) -> Self {
        let parent = starter.as_ref().and_then(|starter| {
            if starter.name == name { starter.parent.clone() } else { Some(starter.name.clone()) }
        });
        Self::Leader(Arc::new(Process { pid, name, parent }), starter)
    }
}

#[derive(Default)]
pub(super) struct Programs(Recent<u32, Entry>);

impl Programs {
    pub(super) fn actor(&mut self, tid: u32) -> Actor {
        self.find(tid, MAX_ANCESTORS)
    }

    pub(super) fn spawned(&mut self, creator: u32, tid: u32, name: &[u8], is_thread: bool) {
        let entry = match self.actor(creator) {
            _ if creator == KTHREADD => Entry::Kernel,
            Actor::Program(process) if is_thread => Entry::Thread(process.pid),
            Actor::Program(process) => Entry::leader(tid, process.name.clone(), Some(process)),
            _ => Entry::leader(tid, String::from_utf8_lossy(name).into(), None),
        };
        self.0.insert(tid, entry);
    }

    /// An exec renames a thread too. Only the first thread's name is the program's.
    pub(super) fn renamed(&mut self, tid: u32, name: &[u8]) {
        // This enters a thread that is older than the trace.
        self.actor(tid);
        if let Some(entry) = self.0.get(tid)
            && let Entry::Leader(_, starter) = entry
        {
            *entry = Entry::leader(tid, String::from_utf8_lossy(name).into(), starter.take());
        }
    }

    fn find(&mut self, tid: u32, depth: usize) -> Actor {
        let Some(depth) = depth.checked_sub(1) else { return Actor::Unknown };
        match self.0.get(tid).cloned().or_else(|| self.read(tid, depth)) {
            Some(Entry::Kernel) => Actor::Kernel,
            Some(Entry::Leader(process, _)) => Actor::Program(process),
            Some(Entry::Thread(pid)) => self.find(pid, depth),
            None => Actor::Unknown,
        }
    }

    /// Looks up a thread that is older than the trace.
    fn read(&mut self, tid: u32, depth: usize) -> Option<Entry> {
        let Status { pid, parent, name, is_kernel } = Status::read(tid)?;
        let entry = if is_kernel {
            Entry::Kernel
        } else if pid != tid {
            Entry::Thread(pid)
        } else {
            Entry::leader(pid, name, self.find(parent, depth).into_process())
        };
        self.0.insert(tid, entry.clone());
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Above any real process id.
    const CRON: u32 = 1 << 30;

    fn names(programs: &mut Programs, tid: u32) -> (String, Option<String>) {
        let process = programs.actor(tid).into_process().unwrap();
        (process.name.clone(), process.parent.clone())
    }

    #[test]
    fn the_parent_is_the_nearest_ancestor_with_another_name() {
        let mut programs = Programs::default();
        programs.spawned(CRON - 1, CRON, b"cron", false);
        programs.spawned(CRON, CRON + 1, b"cron", false);
        programs.renamed(CRON + 1, b"backup");
        programs.spawned(CRON + 1, CRON + 2, b"backup", false);
        assert_eq!(names(&mut programs, CRON + 2), ("backup".into(), Some("cron".into())));
        programs.renamed(CRON + 2, b"cat");
        assert_eq!(names(&mut programs, CRON + 2), ("cat".into(), Some("backup".into())));
    }

    #[test]
    fn a_thread_has_its_programs_name_whatever_it_calls_itself() {
        let mut programs = Programs::default();
        programs.spawned(CRON - 1, CRON, b"cron", false);
        programs.spawned(CRON, CRON + 1, b"cron", true);
        programs.renamed(CRON + 1, b"pool-3");
        assert_eq!(names(&mut programs, CRON + 1).0, "cron");
    }

    #[test]
    fn a_thread_older_than_the_trace_is_found_in_proc() {
        let tid = rustix::thread::gettid().as_raw_pid() as u32;
        let process = Programs::default().actor(tid).into_process().unwrap();
        assert_eq!(process.pid, std::process::id());
    }
}
