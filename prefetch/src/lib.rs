//! Hints and the predictors that decide what to fetch ahead of need.
//!
//! Nothing here does I/O, reads a clock or holds guest data.

pub mod burst;
mod extent;
mod hint;
pub mod hoard;
pub mod step;

pub use extent::{Extent, PAGE_BYTES, SECTOR_BYTES};
pub use hint::{Cluster, FileHint, Hint, HintError, Pattern};
