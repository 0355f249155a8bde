//! Who is behind the commits of one file system's journal.
//!
//! A commit happens because a program asked for it, or else because the first change after the
//! last commit started a timer. Later changes only ride along.

use drowse_powermodel::Nanos;

use super::tracker::Culprit;
use crate::watch::opens::FileId;

/// A commit that follows a request for one within this time is its answer.
const FORCE_LASTS: Nanos = Nanos::from_secs(1);
/// XFS writes a change in place and marks its log clean within three rounds of 30 s.
const AFTERMATH_LASTS: Nanos = Nanos::from_secs(100);
const MAX_WAITERS: usize = 64;

#[derive(Default)]
pub(super) struct Journal {
    /// Who made the first change since the last commit, and in which thread.
    opener: Option<(u32, Culprit)>,
    /// The threads that wait for a commit, oldest first, and until when.
    waiters: Vec<(u32, Culprit, Nanos)>,
    /// Who was behind the last commit, when, and whether others were behind one shortly before.
    last: Option<(Culprit, Nanos, bool)>,
}

impl Journal {
    pub(super) fn is_open(&self) -> bool {
        self.opener.is_some()
    }

    pub(super) fn open(&mut self, tid: u32, culprit: Culprit) {
        self.opener = Some((tid, culprit));
    }

    /// The first inode that the opener changes is the file behind the commit.
    pub(super) fn inode_changed(&mut self, tid: u32, file: FileId) {
        if let Some((_, culprit)) = self.opener.as_mut().filter(|(opener, _)| *opener == tid) {
            culprit.file.get_or_insert(file);
        }
    }

    /// A thread waits for a commit from now until [`Journal::stop_waiting`].
    pub(super) fn wait(&mut self, tid: u32, culprit: Culprit) {
        self.wait_until(tid, culprit, Nanos(u64::MAX));
    }

    pub(super) fn force(&mut self, now: Nanos, tid: u32, culprit: Culprit) {
        self.wait_until(tid, culprit, now + FORCE_LASTS);
    }

    fn wait_until(&mut self, tid: u32, culprit: Culprit, until: Nanos) {
        self.stop_waiting(tid);
        if self.waiters.len() == MAX_WAITERS {
            self.waiters.remove(0);
        }
        self.waiters.push((tid, culprit, until));
    }

    pub(super) fn stop_waiting(&mut self, tid: u32) {
        self.waiters.retain(|&(waiter, ..)| waiter != tid);
    }

    /// Who would be behind a commit that began now.
    pub(super) fn pending(&self, now: Nanos) -> Option<Culprit> {
        let waiter = self.waiters.iter().find(|&&(.., until)| now <= until);
        let opener = self.opener.as_ref().map(|(_, culprit)| culprit);
        waiter.map(|(_, culprit, _)| culprit).or(opener).cloned()
    }

    /// Closes the open transaction, and says who is behind its commit.
    pub(super) fn commit(&mut self, now: Nanos) -> Option<Culprit> {
        let culprit = self.pending(now)?;
        let shared = self.last.as_ref().is_some_and(|(last, at, shared)| {
            now <= *at + AFTERMATH_LASTS && (*shared || !last.is_same_program(&culprit))
        });
        (self.opener, self.last) = (None, Some((culprit.clone(), now, shared)));
        Some(culprit)
    }

    /// Who is behind the tidying that follows recent commits, if they were all one program's.
    pub(super) fn aftermath(&self, now: Nanos) -> Option<Culprit> {
        let (culprit, at, shared) = self.last.as_ref()?;
        (!shared && now <= *at + AFTERMATH_LASTS).then(|| culprit.clone())
    }
}
