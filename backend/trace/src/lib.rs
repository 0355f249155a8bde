//! Reads block traces, and reads and writes recordings.

mod recording;

pub use recording::{Header, Recorder};
