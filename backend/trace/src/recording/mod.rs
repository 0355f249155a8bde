//! The recording of a live run: all that the engine was told, and when each request ended.
//!
//! The layout is in `docs/replay.md`. Records follow each other with no index and no lengths to
//! fill in later, so a recording can go down a pipe, and one that is cut short reads up to the cut.

mod reader;
mod writer;

use drowse_engine::{Config, Kind};
use serde::{Deserialize, Serialize};

pub use self::reader::{Entry, Record, Recording};
pub use self::writer::Recorder;

const MAGIC: &[u8; 8] = b"\x89DROWSE\n";
const VERSION: u8 = 1;
/// A checksum follows as soon as a record ends this far past the last one.
const SEGMENT_BYTES: usize = 64 << 10;
/// The limit on the header, a hint, a command or a mark.
const MAX_PAYLOAD_BYTES: usize = 4 << 20;

/// The first byte of each record. Zero is not one, since a crash can leave zeros at a file's end.
mod tag {
    pub const HEADER: u8 = 1;
    pub const COMPLETION: u8 = 2;
    pub const FAILURE: u8 = 3;
    pub const HINT: u8 = 4;
    pub const COMMAND: u8 = 5;
    pub const MARK: u8 = 6;
    pub const CHECKSUM: u8 = 7;
    pub const END: u8 = 8;
    /// With the flags below, and a position in [`super::KINDS`] in the low three bits.
    pub const REQUEST: u8 = 0x80;
    pub const WRITE_THROUGH: u8 = 0x08;
    pub const IN_SECTORS: u8 = 0x10;
}

const KINDS: [Kind; 5] = [Kind::Read, Kind::Write, Kind::Flush, Kind::Discard, Kind::WriteZeroes];

/// What a recording says about the run that made it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Header {
    pub vm: String,
    /// How many times faster than the wall clock model time ran.
    pub speed: f64,
    pub config: Config,
    /// The NVCache held data at the start. A replay starts with it empty, and warns.
    #[serde(default)]
    pub warm_flash: bool,
}

impl Header {
    pub fn new(vm: impl Into<String>, speed: f64, config: Config) -> Self {
        Self { vm: vm.into(), speed, config, warm_flash: false }
    }
}
