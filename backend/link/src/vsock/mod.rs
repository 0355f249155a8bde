//! A vhost-user-vsock device with one listening port: the agent's.
//!
//! Stopping a queue keeps the connections, because a paused guest expects them back. Those from
//! before a reboot end when the guest resets them or newer ones take their place.

mod device;
mod packet;
mod switch;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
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

/// Waits until `source` can be read. False if the link is stopping instead.
fn wait_for(source: impl AsFd, hub: &Hub) -> io::Result<bool> {
    let mut fds = [PollFd::new(&hub.stopping, PollFlags::IN), PollFd::new(&source, PollFlags::IN)];
    retry_on_intr(|| poll(&mut fds, None))?;
    Ok(fds[0].revents().is_empty())
}

fn serve(listener: &UnixListener, hub: &Arc<Hub>, bell: &Arc<Bell>) -> io::Result<()> {
    let failed = |error: vhost_user_backend::Error| io::Error::other(error.to_string());
    while wait_for(listener, hub)? {
        let memory = Memory::new(GuestMemoryMmap::new());
        let device = Arc::new(Mutex::new(Device::new(memory.clone(), hub.clone(), bell.clone())));
        let mut daemon = VhostUserDaemon::new("vsock".into(), device, memory).map_err(failed)?;
        for worker in daemon.get_epoll_handlers() {
            worker.register_listener(bell.as_fd().as_raw_fd(), EventSet::IN, BELL_EVENT)?;
        }
        daemon.start(&mut Listener::from(listener.try_clone()?)).map_err(failed)?;
        let (ended, running) = io::pipe()?;
        let connection = daemon.shutdown_handle();
        thread::scope(|scope| {
            scope.spawn(|| {
                if let Err(error) = daemon.wait() {
                    tracing::debug!("the vsock device's front end left: {error}");
                }
                drop(running);
            });
            let waited = wait_for(&ended, hub);
            connection.inspect(|connection| connection.shutdown());
            waited
        })?;
    }
    Ok(())
}
