//! Where the data is: the disk image, and the memory that the engine's actions name.

mod error;
mod image;
mod lock;
mod memory;
mod qcow2;
mod raw;
mod snapshot;
mod spans;

pub use error::ImageError;
pub use image::{Access, Format, Image};
pub use memory::Pages;
pub use spans::Spans;
