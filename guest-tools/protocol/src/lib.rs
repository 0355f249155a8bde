//! The wire protocol between a guest agent and the host: one JSON value on each line of a stream.
//!
//! The guest connects and sends [`Hello`]; the host answers with [`Welcome`]. After that neither
//! side waits for the other. `docs/hint-protocol.md` describes it for authors of other agents.

mod attribution;
mod counters;
mod lines;

pub use attribution::{Access, Attribution, Process, Route};
pub use counters::LinkCounters;
pub use drowse_prefetch::Hint;
pub use lines::{Line, Lines, encode};
use serde::{Deserialize, Serialize};

/// The version that this crate speaks. New fields and messages do not change it.
pub const VERSION: u32 = 1;
/// The vsock port on which the host listens.
pub const PORT: u32 = 6170;
/// The longest line, without its line end.
pub const MAX_LINE_BYTES: usize = 1 << 20;

/// A message from the guest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FromGuest {
    Hello(Hello),
    Hint(Hint),
    Attribution(Attribution),
    /// The guest had to drop this many more messages or kernel events.
    Lost(u64),
    /// Asks for a [`FromHost::Pong`]. A host that is killed cannot close a vsock connection.
    Ping,
}

/// A message from the host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FromHost {
    Welcome(Welcome),
    /// Why the host will not talk to this agent. It closes the connection next.
    Refused(String),
    Notice(Notice),
    Pong,
}

/// The first message of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
}

/// The answer to [`Hello`]. It says which of the guest's disks is meant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    pub version: u32,
    /// What the disk answers to virtio-blk's `GET_ID`, without padding.
    pub serial: String,
    pub disk_bytes: u64,
    /// Whether the drive can serve without waking. Notices keep this up to date.
    pub ready: bool,
    /// The host's policy has no use for hints, so an agent should leave the guest as it is.
    #[serde(default)]
    pub ignores_hints: bool,
    /// The vsock device is the server's own and carries nothing else. If it falls silent, an agent
    /// may reset it.
    #[serde(default)]
    pub own_device: bool,
}

/// A change in the drive that a guest can make use of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Notice {
    /// The drive began to unpark or spin up.
    Woke,
    /// The work that woke it is done and it is still ready: the cheapest moment to write back.
    ActivePhaseEnded,
    /// It began to park or spin down, so the next request costs a wake-up.
    Resting,
}

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;

    fn assert_round_trips<T: Serialize + DeserializeOwned>(sample: &str) {
        for line in sample.lines() {
            let message: T = serde_json::from_str(line).unwrap();
            assert_eq!(String::from_utf8(encode(&message)).unwrap().trim_end(), line);
        }
    }

    #[test]
    fn version_1_messages_keep_their_spelling() {
        assert_round_trips::<FromGuest>(include_str!("../samples/guest-v1.jsonl"));
        assert_round_trips::<FromHost>(include_str!("../samples/host-v1.jsonl"));
    }

    #[test]
    fn unknown_fields_are_ignored() {
        let hello = serde_json::from_str(r#"{"hello":{"version":1,"name":"another agent"}}"#);
        assert_eq!(hello.ok(), Some(FromGuest::Hello(Hello { version: 1 })));
    }
}
