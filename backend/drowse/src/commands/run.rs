//! `drowse run`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<()> {
    Err(crate::Usage("`drowse run` is not built yet".into()).into())
}
