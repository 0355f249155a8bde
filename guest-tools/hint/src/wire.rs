//! The exchange on the agent's socket: one request and one reply on each connection, in JSON.
//!
//! A request about a file carries its descriptor, which proves that the caller may open it.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use crate::Plan;

pub(crate) const MAX_MESSAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Hint(Plan),
    Withdraw { id: u64 },
    Pin,
    Unpin,
    Status,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Ok(T),
    Error(String),
}

fn too_long() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "the request is over the limit of 1 MiB")
}

pub(crate) fn send_request(
    stream: &UnixStream,
    request: &Request,
    mut file: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let text = serde_json::to_vec(request)?;
    if text.len() > MAX_MESSAGE_BYTES {
        return Err(too_long());
    }
    let mut unsent = &text[..];
    while !unsent.is_empty() {
        let first_time = file.take();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if first_time.is_some() {
            control.push(SendAncillaryMessage::ScmRights(first_time.as_slice()));
        }
        // An agent that dies must not kill the caller with SIGPIPE.
        let sent = retry_on_intr(|| {
            sendmsg(stream, &[IoSlice::new(unsent)], &mut control, SendFlags::NOSIGNAL)
        })?;
        unsent = &unsent[sent..];
    }
    stream.shutdown(Shutdown::Write)
}

/// The agent's half: reads a request and its file, or gives up at `deadline`.
pub fn receive_request(
    stream: &UnixStream,
    deadline: Instant,
) -> io::Result<(Request, Option<File>)> {
    let (mut text, mut file, mut buffer) = (Vec::new(), None, [0; 4096]);
    loop {
        let left = deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
        stream.set_read_timeout(Some(left))?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let buffers = &mut [IoSliceMut::new(&mut buffer)];
            recvmsg(stream, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                file = descriptors.last().map(File::from);
            }
        }
        if received.bytes == 0 {
            return Ok((serde_json::from_slice(&text)?, file));
        }
        text.extend_from_slice(&buffer[..received.bytes]);
        if text.len() > MAX_MESSAGE_BYTES {
            return Err(too_long());
        }
    }
}
