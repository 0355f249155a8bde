//! `drowse manual`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Args {
    /// A `share` folder, such as ~/.local/share
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    [crate::Cli::command(), drowse_agent::command()]
        .into_iter()
        .try_for_each(|command| write(command, &args.dir))
        .with_context(|| format!("cannot write to {:?}", args.dir))
}

fn write(mut command: clap::Command, share: &Path) -> std::io::Result<()> {
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    let name = command.get_name().to_owned();
    for (shell, dir) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
        (Shell::Zsh, "zsh/vendor-completions"),
    ] {
        clap_complete::generate_to(shell, &mut command, &name, folder(dir)?)?;
    }
    Ok(())
}
