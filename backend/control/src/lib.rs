//! The control socket of a running server.
//!
//! A client connects to a Unix socket that only its owner can open, writes one [`Request`] as a line
//! of JSON, and reads one [`Response`] the same way.

mod client;
mod server;

use std::io;
use std::path::PathBuf;

use drowse_engine::Command;
use drowse_report::Report;
use serde::{Deserialize, Serialize};

pub use self::client::Client;
pub use self::server::serve;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// The totals so far, with only the very latest history.
    Status,
    /// The whole report so far.
    Snapshot,
    /// Begin a phase with this name.
    Mark(String),
    Command(Command),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    Report(Box<Report>),
    /// Why it was not done.
    Refused(String),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    #[error(
        "no server is listening on {0:?}: give the path that `drowse serve --control` was given"
    )]
    NoServer(PathBuf),
    #[error("the folder {0:?} has no socket named *.ctl: give the path of a control socket")]
    EmptyFolder(PathBuf),
    #[error("{0:?} is open to its owner only: run this as the user that runs the server")]
    NotOwner(PathBuf),
    #[error(
        "{0:?} did not answer as a control socket does ({1}): give the path of --control, not that of --socket"
    )]
    NoAnswer(PathBuf, String),
    #[error("cannot connect to {0:?}")]
    Connect(PathBuf, #[source] io::Error),
    #[error("the server refused: {0}")]
    Refused(String),
}
