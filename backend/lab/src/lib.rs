//! Builds a small Linux guest from the distribution's packages, without privileges, and boots it
//! in QEMU.
//!
//! ```no_run
//! use drowse_lab::Guest;
//!
//! let outcome = Guest::script("mount /dev/vda /data && ls /data").disk("blk.sock").run()?;
//! println!("{}", outcome.output);
//! # Ok::<(), drowse_lab::Error>(())
//! ```

mod cache;
mod disk;
mod error;
mod guest;
mod host;
mod process;

pub use self::cache::Cache;
pub use self::disk::Ext4Image;
pub use self::error::Error;
pub use self::guest::{Accel, Base, Guest, Outcome, Root, Running};

type Result<T> = std::result::Result<T, Error>;
