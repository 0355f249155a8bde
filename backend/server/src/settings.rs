//! What a server is asked to do.

use std::path::PathBuf;
use std::time::Duration;

use drowse_engine::Config;
use drowse_store::{Access, Format};

#[derive(Clone, Debug)]
pub struct Settings {
    pub image: PathBuf,
    pub format: Format,
    pub access: Access,
    /// The logical block size: 512 or 4096.
    pub block_bytes: u32,
    pub socket: PathBuf,
    pub control: PathBuf,
    /// The socket of the built-in vsock device.
    pub vsock: Option<PathBuf>,
    pub nvcache: Option<PathBuf>,
    /// The VM's name in reports, and the disk's serial number.
    pub name: String,
    pub report: Option<PathBuf>,
    /// The wall time between reports, while there is anything new to report.
    pub report_every: Duration,
    pub record: Option<PathBuf>,
    /// How many times faster than the wall clock model time runs.
    pub speed: f64,
    /// Its disk size is taken from the image.
    pub config: Config,
}
