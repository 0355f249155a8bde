//! The NVCache file: its format, its recovery, and the mark that ties it to its image.
//!
//! The engine's flash tier decides what goes where, and [`NvCache`] carries that out. Storage is
//! assumed to lose, reorder or tear any write that has not been synced, and to leave alone the
//! sectors that a write does not change. `docs/nvcache.md` describes the format.

mod cache;
mod error;
mod format;
mod fuzz;
mod guard;
mod medium;
mod offline;
mod open;
mod recovery;
#[cfg(test)]
mod simulation;
mod storage;

pub use cache::NvCache;
pub use error::Error;
#[doc(hidden)]
pub use fuzz::recover_bytes;
pub use guard::{check_image, needed_log};
pub use offline::{DrainOptions, Drained, Inspection, Target, drain, forget, image_of, inspect};
pub use open::Access;
pub use recovery::Damage;
