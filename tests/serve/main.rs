//! `drowse serve` from outside: through libblkio, hand-filled rings and real guests.

mod bad_input;
mod basics;
mod firmware;
mod guest_clock;
mod guests;
mod host_disk;
mod host_files;
mod hostile;
mod images;
mod restarts;
mod rings;
mod timing;

use drowse_report::Report;
use drowse_testkit::{Rig, wait_for};

const DROWSE: &str = env!("CARGO_BIN_EXE_drowse");
const MIB: u64 = 1 << 20;
const HOST: [&str; 2] = ["--timing", "host"];
/// A spin-up then takes half an hour, so a request that needs one is held for the whole test.
const CRAWL: [&str; 2] = ["--speed", "0.001"];

/// Request types and statuses, from section 5.2.6 of virtio 1.2.
const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 4;
const GET_ID: u32 = 8;
const DISCARD: u32 = 11;
const WRITE_ZEROES: u32 = 13;
const OK: u8 = 0;
const IO_ERROR: u8 = 1;
const UNSUPPORTED: u8 = 2;

fn rig(image_bytes: u64) -> Rig {
    Rig::new(DROWSE, image_bytes)
}
