//! Gives a queued request its origin, from what the tracker knows of the thread that queued it.

use drowse_powermodel::Nanos;
use drowse_prefetch::{Extent, PAGE_BYTES};
use drowse_protocol::{Access, Route};

use super::{Actor, Blamed, Origin, Running, Tracker, Use};
use crate::watch::opens::FileId;

/// On XFS, only the log is metadata that is written synchronously.
fn is_log_write(access: Access, marks: &[u8]) -> bool {
    access == Access::Write && marks.contains(&b'S') && marks.contains(&b'M')
}

impl Tracker {
    /// `flags` is an optional `F` for a flush first, the operation, and then letters such as `F`
    /// for a write through the cache, `S` for synchronous and `M` for metadata.
    pub(super) fn queued(
        &mut self,
        running: &mut Running<'_>,
        extent: Extent,
        flags: &[u8],
        name: &[u8],
    ) {
        let (flush_first, flags) = match flags {
            [b'F', rest @ ..] => (true, rest),
            _ => (false, flags),
        };
        let (access, marks) = match flags {
            _ if extent.len == 0 => (Access::Flush, flags),
            [b'R', marks @ ..] => (Access::Read, marks),
            [b'D', marks @ ..] => (Access::Discard, marks),
            _ => (Access::Write, flags.get(1..).unwrap_or_default()),
        };
        let origin = match (running.actor)() {
            Actor::Kernel => self.kernel_origin(running, access, extent, marks, name),
            actor => {
                let (route, file) = self.own_request(running, access, extent, marks);
                let process = actor.into_process();
                Origin { route, process, kernel_thread: None, file }
            }
        };
        if flush_first {
            self.blame(running.at, Access::Flush, Extent::default(), &origin);
        }
        if access != Access::Flush {
            self.blame(running.at, access, extent, &origin);
        }
        // virtio-blk cannot write through its cache, so the kernel sends a flush after the write.
        if access == Access::Write && marks.contains(&b'F') {
            self.blame(running.at, Access::Flush, Extent::default(), &origin);
        }
    }

    /// Notes a request, as part of the last run if it continues that.
    fn blame(&mut self, at: Nanos, access: Access, extent: Extent, origin: &Origin) {
        match self.blamed.last_mut() {
            Some(last)
                if (last.access, last.extent.end()) == (access, extent.offset)
                    && extent.len > 0
                    && last.origin == *origin =>
            {
                last.extent.len += extent.len;
            }
            _ => self.blamed.push(Blamed { at, access, extent, origin: origin.clone() }),
        }
    }

    /// The route and file of a request that a thread made for itself.
    fn own_request(
        &mut self,
        running: &Running<'_>,
        access: Access,
        extent: Extent,
        marks: &[u8],
    ) -> (Route, Option<FileId>) {
        let volume = self.volume(|volume| volume.place.overlap(extent).is_some());
        // A thread that forces the XFS log may write it itself.
        if let Some(volume) = volume.filter(|volume| volume.is_xfs && is_log_write(access, marks)) {
            self.journal(volume.device).commit(running.at);
        }
        let thread = self.thread(running.tid);
        let is_metadata = marks.contains(&b'M') || thread.metadata.overlap(extent).is_some();
        match (access, thread.file_in_use(running.at)) {
            (Access::Read, _) if is_metadata => {
                let owner = thread.mapped.filter(|(_, blocks)| blocks.overlap(extent).is_some());
                (Route::Metadata, owner.map(|(file, _)| file))
            }
            (Access::Read, Some((file, Use::Reading(unread)))) => {
                let left = unread.saturating_sub(extent.len.next_multiple_of(PAGE_BYTES));
                thread.file = (left > 0).then_some((file, Use::Reading(left), running.at));
                (Route::Direct, Some(file))
            }
            (Access::Read | Access::Write, Some((file, Use::Direct))) => {
                (Route::Direct, Some(file))
            }
            (Access::Write | Access::Flush, Some((file, Use::Writing))) => {
                (Route::Sync, Some(file))
            }
            (Access::Flush, _) => (Route::Sync, None),
            (Access::Write, _) if is_metadata => (Route::Metadata, None),
            _ => (Route::Direct, None),
        }
    }

    fn kernel_origin(
        &mut self,
        running: &Running<'_>,
        access: Access,
        extent: Extent,
        marks: &[u8],
        name: &[u8],
    ) -> Origin {
        let at = running.at;
        let volume = self.volume(|volume| volume.place.overlap(extent).is_some());
        let metadata_dirtier = volume.filter(|_| access == Access::Write).and_then(|volume| {
            let page = extent.offset.saturating_sub(volume.place.offset) / PAGE_BYTES;
            self.metadata_dirtiers.get((volume.device, page))?.clone()
        });
        let thread = self.thread(running.tid);
        let writing = thread.file_being_written(at);
        let mut file = None;
        let (route, culprit) = match (thread.duty.clone(), volume) {
            (Some((Route::WriteBack, culprit)), _) => {
                file = writing.filter(|_| access == Access::Write);
                (Route::WriteBack, culprit.or(metadata_dirtier.filter(|_| file.is_none())))
            }
            (Some(duty), _) => duty,
            // jbd2 updates its superblock just before the first commit after a mount.
            (None, Some(volume)) if name.starts_with(b"jbd2/") => {
                (Route::Journal, self.journal(volume.device).pending(at))
            }
            // XFS writes changes to its log, and later to their own places.
            (None, Some(volume))
                if volume.is_xfs && access == Access::Write && marks.contains(&b'M') =>
            {
                let journal = self.journal(volume.device);
                let commit = is_log_write(access, marks).then(|| journal.commit(at)).flatten();
                (Route::Journal, commit.or_else(|| journal.aftermath(at)))
            }
            _ => (Route::Kernel, None),
        };
        // Workers are numbered as they come and go, which would split one culprit into many.
        let name = if name.starts_with(b"kworker/") { b"kworker" } else { name };
        Origin {
            route,
            file: file.or(culprit.as_ref().and_then(|culprit| culprit.file)),
            process: culprit.map(|culprit| culprit.process),
            kernel_thread: Some(String::from_utf8_lossy(name).into_owned()),
        }
    }
}
