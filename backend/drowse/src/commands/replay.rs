//! `drowse replay`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<()> {
    Err(crate::Usage("`drowse replay` is not built yet".into()).into())
}
