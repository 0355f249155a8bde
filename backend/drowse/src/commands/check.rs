//! `drowse check`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<()> {
    Err(crate::Usage("`drowse check` is not built yet".into()).into())
}
