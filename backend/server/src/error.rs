//! Why a server could not start, or did not end well.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    #[error(transparent)]
    Image(#[from] drowse_store::ImageError),
    #[error(transparent)]
    Config(#[from] drowse_engine::ConfigError),
    #[error(transparent)]
    NvCache(#[from] drowse_nvcache::Error),
    #[error(transparent)]
    Link(#[from] drowse_link::LinkError),
    #[error(transparent)]
    Report(#[from] drowse_report::FileError),
    #[error("the image {0:?} is empty: give it a size, as with `truncate -s 1G FILE`")]
    EmptyImage(PathBuf),
    #[error(
        "the image {path:?} is {bytes} bytes, which is not a whole number of {block_bytes}-byte blocks: pad it, as with `truncate -s %{block_bytes} FILE`"
    )]
    PartialBlock { path: PathBuf, bytes: u64, block_bytes: u32 },
    #[error("{first} and {second} are the same file, {path:?}: give each a path of its own")]
    SamePath { first: &'static str, second: &'static str, path: PathBuf },
    #[error("cannot write {flag} {path:?} ({cause}): choose a file in a folder you can write to")]
    Output { flag: &'static str, path: PathBuf, cause: io::Error },
    #[error("{flag} {path:?} is in use by another program: choose another path")]
    OutputInUse { flag: &'static str, path: PathBuf },
    #[error("the socket {0:?} is in use by a running server: stop it, or choose another path")]
    SocketInUse(PathBuf),
    #[error("{0:?} exists and is not a socket: choose another path for the socket")]
    NotASocket(PathBuf),
    #[error(
        "cannot listen on {0:?} ({1}): choose a path of under 108 bytes, in a folder you can write to"
    )]
    Listen(PathBuf, io::Error),
    #[error(
        "this policy has an NVCache: add --nvcache FILE, with a path on flash (or --nvcache-size 0 to do without)"
    )]
    NoNvCacheFile,
    #[error("cannot reserve the RAM cache ({0}): give a smaller --cache")]
    Cache(io::Error),
    #[error("cannot write the recording {0:?}: {1}")]
    Recording(PathBuf, io::Error),
    #[error(
        "some of the guest's writes could not be put in the image {0:?} (see the errors above): check the disk that holds it, then the guest's file systems"
    )]
    WritesLost(PathBuf),
    #[error("the data thread crashed, which is a bug in drowse: flushed writes are safe")]
    Crashed,
    #[error("cannot start the server")]
    Start(#[from] io::Error),
}
