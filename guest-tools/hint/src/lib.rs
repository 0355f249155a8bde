//! Lets a program tell the guest agent what it will read.
//!
//! A hint changes when the host fetches data, never what a read returns. A program can therefore
//! ignore every error from this crate, and runs as before where there is no agent.
//!
//! ```no_run
//! use std::fs::File;
//!
//! use drowse_hint::{Agent, Plan};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let agent = Agent::from_env();
//! let playing = Plan { bytes_per_s: Some(240_000.0), ..Plan::default() };
//! let first = agent.hint(File::open("one.mpg")?, &playing)?;
//! agent.hint(File::open("two.mpg")?, &Plan { after: Some(first.id), ..playing })?;
//! # Ok(())
//! # }
//! ```

pub mod wire;

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

pub use drowse_prefetch::{Cluster, Pattern};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::wire::{Reply, Request};

/// Where the agent listens unless it is told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/drowse-agent.sock";
/// The environment variable that names another socket.
pub const SOCKET_VARIABLE: &str = "DROWSE_AGENT_SOCKET";

/// The longest that a stuck agent can hold up each step of a call.
const TIMEOUT: Duration = Duration::from_secs(30);

/// How and when a file will be read. The default is once, from start to end, starting now.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Plan {
    pub pattern: Pattern,
    /// Seconds from now to the first read. Without it: now, or when `after` ends.
    pub first_access_s: Option<f64>,
    /// Seconds from now to the last read.
    pub last_access_s: Option<f64>,
    /// The expected rate, which the host uses until it has measured one.
    pub bytes_per_s: Option<f64>,
    /// The id of the hint for the file that is read just before this one.
    pub after: Option<u64>,
    /// The hot parts of a random file. Here their offsets are offsets in the file.
    pub clusters: Vec<Cluster>,
}

/// A hint that the agent took.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// For [`Plan::after`] and [`Agent::withdraw`].
    pub id: u64,
    /// False if the agent keeps it until the host is connected or the drive is awake.
    pub sent: bool,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no agent answers on {socket:?}: start one with `drowse-agent run`")]
    NoAgent { socket: PathBuf, source: io::Error },
    #[error("the exchange with the agent failed")]
    Exchange(#[from] io::Error),
    /// The agent's reason, such as a file system whose blocks it cannot locate.
    #[error("{0}")]
    Refused(String),
}

/// The address of an agent. Each call makes its own short connection.
#[derive(Clone, Debug)]
pub struct Agent {
    socket: PathBuf,
}

impl Agent {
    /// The agent at [`SOCKET_VARIABLE`], or else at [`DEFAULT_SOCKET`].
    pub fn from_env() -> Self {
        Self::at(std::env::var_os(SOCKET_VARIABLE).unwrap_or_else(|| DEFAULT_SOCKET.into()))
    }

    pub fn at(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into() }
    }

    /// Says how an open file will be read. The file may be closed afterwards.
    pub fn hint(&self, file: impl AsFd, plan: &Plan) -> Result<Receipt, Error> {
        // JSON would turn these into "not given".
        let numbers = [plan.first_access_s, plan.last_access_s, plan.bytes_per_s];
        if !numbers.iter().flatten().all(|number| number.is_finite()) {
            return Err(Error::Refused("a time or rate in the hint is not finite".into()));
        }
        self.call(&Request::Hint(plan.clone()), Some(file.as_fd()))
    }

    /// Says that the file of an earlier hint will not be read any more.
    pub fn withdraw(&self, id: u64) -> Result<(), Error> {
        self.call(&Request::Withdraw { id }, None)
    }

    /// Asks the host to keep a file in its flash hoard.
    pub fn pin(&self, file: impl AsFd) -> Result<Receipt, Error> {
        self.call(&Request::Pin, Some(file.as_fd()))
    }

    pub fn unpin(&self, file: impl AsFd) -> Result<(), Error> {
        self.call(&Request::Unpin, Some(file.as_fd()))
    }

    /// The agent's state and counters, as a JSON object.
    pub fn status(&self) -> Result<serde_json::Value, Error> {
        self.call(&Request::Status, None)
    }

    fn call<T: DeserializeOwned>(
        &self,
        request: &Request,
        file: Option<BorrowedFd<'_>>,
    ) -> Result<T, Error> {
        let stream = UnixStream::connect(&self.socket)
            .map_err(|source| Error::NoAgent { socket: self.socket.clone(), source })?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        wire::send_request(&stream, request, file)?;
        let mut text = Vec::new();
        stream.take(wire::MAX_MESSAGE_BYTES as u64).read_to_end(&mut text)?;
        match serde_json::from_slice(&text).map_err(io::Error::from)? {
            Reply::Ok(answer) => Ok(answer),
            Reply::Error(reason) => Err(Error::Refused(reason)),
        }
    }
}
