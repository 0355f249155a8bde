//! `drowse nvcache`.

use std::io;
use std::path::{Path, PathBuf};

use drowse_nvcache::{Damage, DrainOptions, Inspection, Target};
use drowse_prefetch::Extent;
use drowse_report::text::printable;
use drowse_store::{Access, Format, Image};

use crate::Usage;
use crate::files::FormatArg;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check an NVCache file and say what it holds; exits 1 if its log is damaged
    Inspect {
        #[command(flatten)]
        pair: Pair,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Write what the log holds to its image, so that any tool may open the image
    Drain {
        #[command(flatten)]
        pair: Pair,
        /// How the image is stored; never guessed
        #[arg(long, value_enum, default_value = "raw")]
        format: FormatArg,
        /// Drain into an image that has no mark, such as a copy that lost its extended attributes
        #[arg(long)]
        force: bool,
        /// Drain what can be read of a damaged log, and give up the rest
        #[arg(long)]
        salvage: bool,
    },
    /// Let a stale image be served without its NVCache, giving up the writes in that for good
    Forget {
        /// The image whose NVCache is lost
        #[arg(long, value_name = "FILE")]
        image: PathBuf,
    },
}

/// An NVCache and its image. Each remembers where the other was, so one is enough.
#[derive(clap::Args)]
#[group(required = true)]
struct Pair {
    /// The NVCache file [default: the one that the image needs]
    file: Option<PathBuf>,
    /// The same, as `serve` spells it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    nvcache: Option<PathBuf>,
    /// The image [default: the one that the NVCache was last used with]
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
}

impl Pair {
    /// Gives nothing if only an image was named, and it needs no log.
    fn log(&self) -> anyhow::Result<Option<PathBuf>> {
        match (self.file.as_ref().or(self.nvcache.as_ref()), &self.image) {
            (Some(log), _) => Ok(Some(log.clone())),
            (None, Some(image)) => Ok(drowse_nvcache::needed_log(image)?),
            (None, None) => Err(Usage("name an NVCache file or an --image".into()).into()),
        }
    }
}

const WHOLE: &str = "The image is whole: it needs no NVCache.\n";

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Inspect { pair, json } => inspect(pair.log()?, json),
        Command::Drain { pair, format, force, salvage } => {
            drain(pair, format.into(), DrainOptions { force, salvage })
        }
        Command::Forget { image } => {
            let _lock = Image::open(&image, Format::ForceRaw, Access::ReadWrite)?;
            let text = match drowse_nvcache::forget(&image)? {
                true => {
                    "The image may be served again. It may lack writes: check its file system.\n"
                }
                false => WHOLE,
            };
            Ok(drowse_view::print(text)?)
        }
    }
}

fn inspect(log: Option<PathBuf>, json: bool) -> anyhow::Result<()> {
    let found = log.as_deref().map(drowse_nvcache::inspect).transpose()?;
    drowse_view::print(&match json {
        true => serde_json::to_string_pretty(&found)? + "\n",
        false => found.as_ref().map_or(WHOLE.into(), describe),
    })?;
    anyhow::ensure!(
        found.is_none_or(|found| found.damage.is_empty()),
        "the log is damaged: `drowse nvcache drain --salvage` saves the rest"
    );
    Ok(())
}

fn drain(pair: Pair, format: Format, options: DrainOptions) -> anyhow::Result<()> {
    let Some(log) = pair.log()? else { return Ok(drowse_view::print(WHOLE)?) };
    let image = pair.image.map_or_else(|| drowse_nvcache::image_of(&log), Ok)?;
    let mut target = Disk(Image::open(&image, format, Access::ReadWrite)?);
    let drained = drowse_nvcache::drain(&log, &image, &mut target, options)?;
    let verdict = match drained.damage.is_empty() {
        true => "It is whole, and any tool may open it.",
        false => "It lacks these writes, so check its file system:",
    };
    Ok(drowse_view::print(&format!(
        "Wrote {} records ({} bytes) to {}. {verdict}\n{}",
        drained.records,
        drained.data_bytes,
        shown(&image),
        list(&drained.damage)
    ))?)
}

fn describe(found: &Inspection) -> String {
    let state = match (found.damage.is_empty(), found.needs_drain) {
        (false, _) => "damaged",
        (true, true) => "dirty: the image is stale until this is served with it or drained",
        (true, false) => "clean: the image does not need it",
    };
    let rows = [
        ("format", found.format.to_string()),
        ("state", state.into()),
        ("image", format!("{} ({} bytes)", printable(&found.image), found.disk_bytes)),
        (
            "log",
            format!(
                "{} records in {} of {} bytes",
                found.records, found.log_used_bytes, found.log_bytes
            ),
        ),
        (
            "read cache",
            format!("{} warm pages in {} bytes", found.warm_pages, found.read_cache_bytes),
        ),
        ("hoard list", format!("{} files, {} pinned", found.hoard_files, found.pinned_files)),
    ];
    rows.map(|(name, value)| format!("{name:<12}{value}\n")).concat() + &list(&found.damage)
}

fn list(damage: &[Damage]) -> String {
    let line = |damage: &Damage| {
        let lost = damage.write.map_or("writes to unknown places".into(), |write| {
            format!("a write of {} bytes at byte {} of the disk", write.len, write.offset)
        });
        format!(
            "lost        {lost} ({} bytes at byte {} of the file)\n",
            damage.bytes, damage.file_offset
        )
    };
    damage.iter().map(line).collect()
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

struct Disk(Image);

impl Target for Disk {
    fn bytes(&self) -> u64 {
        self.0.bytes()
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.0.write_bytes(offset, data)
    }

    fn zero(&mut self, extent: Extent, unmap: bool) -> io::Result<()> {
        self.0.zero(extent, unmap)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.0.sync()
    }
}
