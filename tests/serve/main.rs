//! `drowse serve` from outside: through libblkio, a hand-driven ring and real guests.

mod basics;

use drowse_testkit::Rig;

const MIB: u64 = 1 << 20;

fn rig(image_bytes: u64) -> Rig {
    Rig::new(env!("CARGO_BIN_EXE_drowse"), image_bytes)
}
