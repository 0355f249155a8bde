//! The blocking client.

use std::collections::HashSet;
use std::fs;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use drowse_engine::Command;
use drowse_report::Report;
use drowse_report::text::printable;

use crate::{ControlError, Request, Response};

const EXTENSION: &str = "ctl";
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: u64 = 64 << 20;

/// Talks to the server at one path. Each call makes its own connection, so a client outlives a
/// restart of the server.
#[derive(Clone, Debug)]
pub struct Client {
    path: PathBuf,
}

impl Client {
    /// Given a disk's socket, this takes the control socket that `serve` puts beside it.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        let beside = path.with_added_extension(EXTENSION);
        Self { path: if is_socket(&beside) { beside } else { path } }
    }

    /// A client for each path, and for a folder one for each `*.ctl` socket in it or one level down.
    pub fn for_each(paths: &[PathBuf]) -> Result<Vec<Self>, ControlError> {
        let mut clients = Vec::new();
        for path in paths {
            if !path.is_dir() {
                clients.push(Self::new(path));
                continue;
            }
            let inside =
                entries(path).map_err(|error| ControlError::Connect(path.clone(), error))?;
            // The systemd unit gives each VM a folder of its own.
            let below = inside.iter().flat_map(|entry| entries(entry).unwrap_or_default());
            let mut found: Vec<_> = below.chain(inside.clone()).collect();
            found.retain(|path| {
                path.extension().is_some_and(|own| own == EXTENSION) && is_socket(path)
            });
            if found.is_empty() {
                return Err(ControlError::EmptyFolder(path.clone()));
            }
            found.sort();
            clients.extend(found.into_iter().map(Self::new));
        }
        // A glob names both of a server's sockets.
        let mut seen = HashSet::new();
        clients.retain(|client| {
            seen.insert(fs::canonicalize(&client.path).unwrap_or(client.path.clone()))
        });
        Ok(clients)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The totals so far, with only the very latest history.
    pub fn status(&self) -> Result<Report, ControlError> {
        self.report(&Request::Status)
    }

    /// The whole report so far.
    pub fn snapshot(&self) -> Result<Report, ControlError> {
        self.report(&Request::Snapshot)
    }

    /// Begins a phase called `name`.
    pub fn mark(&self, name: &str) -> Result<(), ControlError> {
        self.call(&Request::Mark(name.into())).map(drop)
    }

    pub fn command(&self, command: Command) -> Result<(), ControlError> {
        self.call(&Request::Command(command)).map(drop)
    }

    fn report(&self, request: &Request) -> Result<Report, ControlError> {
        self.call(request)?.ok_or_else(|| self.no_answer("it sent no report"))
    }

    fn call(&self, request: &Request) -> Result<Option<Report>, ControlError> {
        let stream = UnixStream::connect(&self.path).map_err(|error| {
            let path = self.path.clone();
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => ControlError::NoServer(path),
                ErrorKind::PermissionDenied => ControlError::NotOwner(path),
                _ => ControlError::Connect(path, error),
            }
        })?;
        match exchange(&stream, request) {
            Ok(Response::Done) => Ok(None),
            Ok(Response::Report(report)) => Ok(Some(*report)),
            Ok(Response::Refused(why)) => Err(ControlError::Refused(printable(&why))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                Err(self.no_answer(&format!("nothing came in {TIMEOUT:?}")))
            }
            Err(error) => Err(self.no_answer(&error.to_string())),
        }
    }

    fn no_answer(&self, why: &str) -> ControlError {
        ControlError::NoAnswer(self.path.clone(), printable(why))
    }
}

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

fn is_socket(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.file_type().is_socket())
}

fn exchange(mut stream: &UnixStream, request: &Request) -> io::Result<Response> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let mut line = String::new();
    if BufReader::new(stream.take(MAX_RESPONSE_BYTES)).read_line(&mut line)? == 0 {
        return Err(io::Error::other("it closed the connection"));
    }
    Ok(serde_json::from_str(&line)?)
}
