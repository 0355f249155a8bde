//! The blocking client.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use drowse_engine::Command;
use drowse_report::Report;
use drowse_report::text::printable;

use crate::{ControlError, Request, Response};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: u64 = 64 << 20;

/// Talks to the server at one path. Each call makes its own connection, so a client outlives a
/// restart of the server.
#[derive(Clone, Debug)]
pub struct Client {
    path: PathBuf,
}

impl Client {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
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
