//! `drowse top`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::Context;
use drowse_control::Client;
use drowse_powermodel::Nanos;
use drowse_view::Source;

use crate::Usage;

const SHORTEST_INTERVAL: Nanos = Nanos::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// The servers' control sockets, or folders of them
    #[arg(required = true, env = "DROWSE_CONTROL", value_name = "CONTROL")]
    controls: Vec<PathBuf>,
    /// How often to ask each server
    #[arg(long, default_value = "1s", value_name = "TIME")]
    interval: Nanos,
    /// Print once and exit, as it does when the output is not a terminal
    #[arg(long)]
    once: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.interval < SHORTEST_INTERVAL {
        return Err(Usage(format!("give an --interval of at least {SHORTEST_INTERVAL}")).into());
    }
    let clients = Client::for_each(&args.controls)?;
    if args.once || !io::stdout().is_terminal() {
        return super::ctl::show_statuses(&clients, None, drowse_view::status_table);
    }
    let source = |client: Client| Source {
        name: client.path().display().to_string(),
        status: Box::new(move || {
            client.status().map_err(|error| format!("{:#}", anyhow::Error::from(error)))
        }),
    };
    drowse_view::top(clients.into_iter().map(source).collect(), args.interval.into())
        .context("cannot use the terminal")
}
