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
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use vhost::vhost_user::Listener;
use vhost_user_backend::VhostUserDaemon;
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::epoll::EventSet;

use self::device::{BELL_EVENT, Device, Memory};
use crate::hub::{Bell, Hub};

pub(crate) fn spawn(listener: UnixListener, hub: Arc<Hub>) -> io::Result<JoinHandle<()>> {
    let bell = hub.notice_bell()?;
    thread::Builder::new().name("agent-vsock".into()).spawn(move || {
        if let Err(error) = serve(&listener, &hub, &bell) {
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

fn serve(listener: &UnixListener, hub: &Arc<Hub>, bell: &Arc<Bell>) -> io::Result<()> {
    let failed = |error: vhost_user_backend::Error| io::Error::other(error.to_string());
    while wait_for(&[listener.as_fd()], hub)?.is_some() {
        let (front_end, _) = listener.accept()?;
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
