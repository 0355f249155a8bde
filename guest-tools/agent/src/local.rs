//! The socket on which programs in the guest reach the agent.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use drowse_hint::wire::{Reply, Request, receive_request};
use drowse_protocol::encode;
use serde_json::{Value, json};

use crate::host::Host;
use crate::lock;
use crate::registry::{Registry, Wish};

/// A slow caller holds up one of these threads, for at most the timeout.
const THREADS: usize = 4;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_secs(1);

/// The bound socket. Dropping it removes the file.
pub(crate) struct LocalSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl LocalSocket {
    pub(crate) fn bind(path: &Path) -> anyhow::Result<Self> {
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(
                existing.file_type().is_socket(),
                "{path:?} exists and is not a socket: give another --socket"
            );
            let refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
            ensure!(
                UnixStream::connect(path).is_err_and(refused),
                "an agent is already running on {path:?}: stop it, or give another --socket"
            );
            fs::remove_file(path).with_context(|| format!("cannot remove the old {path:?}"))?;
        }
        let listener = UnixListener::bind(path)
            .with_context(|| format!("cannot listen on {path:?}: give another --socket"))?;
        let socket = Self { listener, path: path.into() };
        // Any user may give hints, for the files that they can open.
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        Ok(socket)
    }

    /// Answers requests, and keeps the host supplied with their hints, until the process ends.
    pub(crate) fn serve(&self, host: &Host) -> io::Result<()> {
        let registry = Arc::new(Mutex::new(Registry::new(host.clone())));
        let (events, follower) = (host.subscribe(), registry.clone());
        // The registry is empty, and a late "connected" would have its first hints sent twice.
        events.try_iter().for_each(drop);
        thread::Builder::new()
            .name("resend".into())
            .spawn(move || events.iter().for_each(|event| lock(&follower).handle(event)))?;
        for _ in 0..THREADS {
            let (listener, registry, host) =
                (self.listener.try_clone()?, registry.clone(), host.clone());
            thread::Builder::new().name("requests".into()).spawn(move || {
                for stream in listener.incoming() {
                    match stream {
                        Ok(stream) => reply(&stream, &registry, &host),
                        Err(_) => thread::sleep(ACCEPT_RETRY),
                    }
                }
            })?;
        }
        Ok(())
    }
}

impl Drop for LocalSocket {
    fn drop(&mut self) {
        // One that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

fn reply(mut stream: &UnixStream, registry: &Mutex<Registry>, host: &Host) {
    let reply = match answer(stream, registry, host) {
        Ok(answer) => Reply::Ok(answer),
        Err(error) => Reply::Error(error.to_string()),
    };
    // A reply fits in the socket's buffer, and a caller that has left needs none.
    let _ = stream.write_all(&encode(&reply));
}

fn answer(stream: &UnixStream, registry: &Mutex<Registry>, host: &Host) -> anyhow::Result<Value> {
    let uid = rustix::net::sockopt::socket_peercred(stream)?.uid.as_raw();
    let (request, file) = receive_request(stream, Instant::now() + REQUEST_TIMEOUT)?;
    let file = || -> anyhow::Result<&File> {
        file.as_ref().context("this request needs a file descriptor")
    };
    let mut registry = lock(registry);
    Ok(match request {
        Request::Hint(plan) => json!(registry.add(file()?, Wish::Read(plan), uid)?),
        Request::Withdraw { id } => json!(registry.withdraw(id, uid)?),
        Request::Pin => json!(registry.add(file()?, Wish::Pin, uid)?),
        Request::Unpin => json!(registry.unpin(file()?)?),
        Request::Status => {
            let mut status = host.full_status();
            let (kept, waiting) = registry.counts();
            status["hints_kept"] = kept.into();
            status["hints_waiting"] = waiting.into();
            status
        }
    })
}
