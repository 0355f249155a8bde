//! The energy report: what it holds, how it is collected, and how it is stored.
//!
//! A [`Collector`] watches one engine and can give a [`Report`] at any moment. Like the engine it
//! does no I/O and reads no clock, and its memory is bounded however long the run is.

mod blame;
pub mod budget;
mod collect;
mod file;
mod model;
pub mod text;

pub use collect::{Collector, MarkError};
pub use file::{Document, FileError, write_atomically, write_unless_precious};
pub use model::*;
