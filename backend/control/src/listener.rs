//! The server's end.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net as blocking;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::{ControlError, Request, Response};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 4096;
/// A client that takes longer than this loses its place.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails when the process is out of file descriptors, which may pass.
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

/// A bound control socket. Dropping it removes the path.
#[derive(Debug)]
pub struct Listener {
    socket: blocking::UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Listener {
    /// Replaces a socket left by a server that was killed, and nothing else. Needs no runtime.
    pub fn bind(path: &Path) -> Result<Self, ControlError> {
        let failed = |error| ControlError::Listen(path.into(), error);
        if let Ok(old) = fs::symlink_metadata(path) {
            if !old.file_type().is_socket() {
                return Err(ControlError::NotASocket(path.into()));
            }
            match blocking::UnixStream::connect(path) {
                Ok(_) => return Err(ControlError::InUse(path.into())),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(failed)?;
                }
                Err(error) => return Err(failed(error)),
            }
        }
        let socket = listen_privately(path).map_err(failed)?;
        Ok(Self { socket, path: path.into(), inode: fs::metadata(path).map_err(failed)?.ino() })
    }

    /// Answers clients with `answer` until the future is dropped. Must run inside a tokio runtime.
    pub async fn serve<A, F>(self, answer: A) -> Result<(), ControlError>
    where
        A: Fn(Request) -> F + Clone + Send + 'static,
        F: Future<Output = Response> + Send + 'static,
    {
        let listener = (self.socket.try_clone().and_then(UnixListener::from_std))
            .map_err(|error| ControlError::Listen(self.path.clone(), error))?;
        let places = Arc::new(Semaphore::new(MAX_CLIENTS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            let exchange = timeout(CLIENT_TIMEOUT, exchange(stream, answer.clone()));
            tokio::spawn(async move {
                // A client that went away has nobody to be told so.
                let _ = exchange.await;
                drop(place);
            });
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Nobody can connect before `listen`, so the mode is set in between, whatever the umask is.
fn listen_privately(path: &Path) -> io::Result<blocking::UnixListener> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    rustix::net::listen(&socket, 64)?;
    Ok(socket.into())
}

async fn exchange<F: Future<Output = Response>>(
    mut stream: UnixStream,
    answer: impl Fn(Request) -> F,
) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line).await?;
    let response = match serde_json::from_slice(&line) {
        Ok(request) => answer(request).await,
        Err(_) if line.len() as u64 == MAX_REQUEST_BYTES => {
            Response::Refused(format!("a request is at most {MAX_REQUEST_BYTES} bytes"))
        }
        Err(error) => Response::Refused(format!("that is not a request it knows: {error}")),
    };
    stream.write_all((serde_json::to_string(&response)? + "\n").as_bytes()).await
}
