//! `drowse guest`.

use std::fmt::Write;
use std::path::PathBuf;

use drowse_lab::{Accel, Base, Cache, Root, Workload};
use drowse_report::text::printable;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show what the cache holds (the default)
    Status,
    /// Build the guest now if it is not cached, and say how it will run
    Build,
    /// Empty the cache, so that the next run gets the current kernel and makes its data again
    Clean,
    /// List the built-in workloads and the packages that they need
    Workloads,
    /// Copy host programs and their libraries into a folder, to make a root for `chroot`
    Install {
        dir: PathBuf,
        #[arg(required = true, value_name = "PROGRAM")]
        programs: Vec<PathBuf>,
    },
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut text = String::new();
    match args.action.unwrap_or(Action::Status) {
        Action::Status => {
            let cache = Cache::open()?;
            writeln!(text, "The cache is {:?}.", cache.dir())?;
            for (name, bytes) in cache.entries()? {
                writeln!(text, "{:>7}M  {}", bytes.div_ceil(1 << 20), printable(&name))?;
            }
        }
        Action::Build => {
            drowse_lab::catch_interrupts()?;
            let cache = Cache::open()?;
            let base = Base::prepare(&cache)?;
            writeln!(text, "Kernel       {} at {:?}", base.release()?, base.kernel())?;
            writeln!(text, "Accelerator  {}", Accel::detect(&cache)?.name())?;
        }
        Action::Clean => Cache::open()?.clear()?,
        Action::Workloads => {
            for workload in Workload::all_built_in()? {
                writeln!(text, "{:12}{}", workload.name(), workload.about())?;
                if !workload.packages().is_empty() {
                    writeln!(text, "{:12}needs: {}", "", workload.packages().join(" "))?;
                }
            }
        }
        Action::Install { dir, programs } => {
            let mut root = Root::default();
            programs.iter().try_for_each(|program| root.add_program(program))?;
            root.write_into(&dir)?;
        }
    }
    Ok(drowse_view::print(&text)?)
}
