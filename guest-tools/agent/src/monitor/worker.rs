//! The monitor's threads and their inboxes.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context;

use crate::host::{Host, HostEvent};

const INBOX_MESSAGES: usize = 8192;

/// What a thread waits for.
pub enum Mail<M> {
    Own(M),
    Host(HostEvent),
    Timeout,
    Stop,
}

impl<M> Mail<M> {
    pub fn next(inbox: &Receiver<Self>, timeout: Option<Duration>) -> Self {
        match inbox.recv_timeout(timeout.unwrap_or(Duration::MAX)) {
            Ok(mail) => mail,
            Err(RecvTimeoutError::Timeout) => Self::Timeout,
            Err(RecvTimeoutError::Disconnected) => Self::Stop,
        }
    }
}

/// A thread with an inbox that also gets the host's events. Dropping it stops the thread.
pub struct Worker<M> {
    inbox: SyncSender<Mail<M>>,
    thread: Option<JoinHandle<()>>,
}

impl<M: Send + 'static> Worker<M> {
    pub fn start(
        name: &str,
        host: &Host,
        run: impl FnOnce(&Receiver<Mail<M>>) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let (inbox, receiver) = sync_channel(INBOX_MESSAGES);
        let (events, relay) = (host.subscribe(), inbox.clone());
        spawn(name, move || _ = events.iter().try_for_each(|event| relay.send(Mail::Host(event))))?;
        Ok(Self { inbox, thread: Some(spawn(name, move || run(&receiver))?) })
    }

    pub fn inbox(&self) -> SyncSender<Mail<M>> {
        self.inbox.clone()
    }

    /// Dropping it will still tell the thread to stop, but will not wait for that.
    pub fn detach(&mut self) {
        self.thread = None;
    }
}

impl<M> Drop for Worker<M> {
    fn drop(&mut self) {
        if self.inbox.send(Mail::Stop).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> anyhow::Result<JoinHandle<()>> {
    thread::Builder::new()
        .name(format!("drowse-{name}"))
        .spawn(run)
        .context("cannot start a thread")
}
