//! A vhost-user-vsock device with one listening port: the agent's.
//!
//! Stopping a queue keeps the connections, because a paused guest expects them back. Those from
//! before a reboot end when the guest resets them or newer ones take their place.

mod device;
mod packet;
mod relay;
pub(crate) mod switch;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use socket2::SockAddr;
use vhost::vhost_user::Listener;
use vhost_user_backend::VhostUserDaemon;
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::epoll::EventSet;

use self::device::{BELL_EVENT, Device, Memory};
use crate::hub::{Bell, Hub};

const RETRY: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

/// How the device and its front end, such as QEMU, find each other.
pub(crate) enum FrontEnd {
    Connects(UnixListener),
    Listens(PathBuf),
}

impl FrontEnd {
    /// The next connection, or `None` if the link stops first.
    fn meet(&self, hub: &Hub) -> io::Result<Option<UnixStream>> {
        let path = match self {
            Self::Listens(path) => SockAddr::unix(path)?,
            Self::Connects(listener) => {
                let ready = wait_for(&[listener.as_fd()], hub)?;
                return ready.map(|_| Ok(listener.accept()?.0)).transpose();
            }
        };
        loop {
            // Waiting first keeps a listener that hangs up at once from making this spin.
            let stopping = &mut [PollFd::new(&hub.stopping, PollFlags::IN)];
            if retry_on_intr(|| poll(stopping, Some(&RETRY)))? > 0 {
                return Ok(None);
            }
            if let Ok(stream) = relay::connect_at_once(&path) {
                return Ok(Some(stream));
            }
        }
    }
}

pub(crate) fn spawn(front_end: FrontEnd, hub: Arc<Hub>) -> io::Result<JoinHandle<()>> {
    let bell = hub.notice_bell()?;
    thread::Builder::new().name("agent-vsock".into()).spawn(move || {
        if let Err(error) = serve(&front_end, &hub, &bell) {
            tracing::warn!("the vsock device has stopped: {error}");
        }
    })
}

/// Waits until one of `sources` can be read and gives its position, or `None` if the link stops.
fn wait_for(sources: &[BorrowedFd<'_>], hub: &Hub) -> io::Result<Option<usize>> {
    let mut fds = vec![PollFd::new(&hub.stopping, PollFlags::IN)];
    fds.extend(sources.iter().map(|source| PollFd::new(source, PollFlags::IN)));
    retry_on_intr(|| poll(&mut fds, None))?;
    Ok(fds.iter().position(|fd| !fd.revents().is_empty()).and_then(|ready| ready.checked_sub(1)))
}

fn serve(front_end: &FrontEnd, hub: &Arc<Hub>, bell: &Arc<Bell>) -> io::Result<()> {
    let failed = |error: vhost_user_backend::Error| io::Error::other(error.to_string());
    while let Some(front_end) = front_end.meet(hub)? {
        let memory = Memory::new(GuestMemoryMmap::new());
        let device = Arc::new(Mutex::new(Device::new(memory.clone(), hub.clone(), bell.clone())));
        let mut daemon = VhostUserDaemon::new("vsock".into(), device, memory).map_err(failed)?;
        for worker in daemon.get_epoll_handlers() {
            worker.register_listener(bell.as_fd().as_raw_fd(), EventSet::IN, BELL_EVENT)?;
        }
        let (private, to_device) = relay::private_connection()?;
        daemon.start(&mut Listener::from(private)).map_err(failed)?;
        let relayed = relay::run(&front_end, &to_device, hub);
        daemon.request_shutdown();
        let handled = daemon.wait();
        tracing::debug!("the vsock device's front end left: {relayed:?}, {handled:?}");
    }
    Ok(())
}
