//! `drowse ctl`.

use std::path::{Path, PathBuf};

use drowse_control::Client;
use drowse_engine::Command;
use drowse_report::{Report, write_unless_precious};

use crate::Usage;

#[derive(clap::Args)]
pub struct Args {
    /// A server's control socket, or a folder of them; may be repeated
    #[arg(long, short, global = true, env = "DROWSE_CONTROL", value_name = "PATH")]
    control: Vec<PathBuf>,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the drive's state, its totals and the latest wake-ups
    Status {
        /// Print a line of JSON for each server: a report with only the very latest history
        #[arg(long)]
        json: bool,
    },
    /// Give the whole report so far, as JSON
    Snapshot {
        /// Write it here, atomically, instead of printing it
        file: Option<PathBuf>,
    },
    /// Give the totals in Prometheus's text format
    Metrics {
        /// Write them here, atomically, instead of printing them
        file: Option<PathBuf>,
    },
    /// Begin a phase of the report
    Mark { name: String },
    /// Start the report again from zero, such as after a guest has booted
    Reset,
    /// Spin down as soon as the drive is free
    SpinDown,
    /// Say that the machine is on mains
    Dock,
    /// Say that the machine is on battery
    Undock,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.control.is_empty() {
        let why = "say which server: give --control PATH or set DROWSE_CONTROL; by default a server's control socket is its --socket with .ctl added";
        return Err(Usage(why.into()).into());
    }
    let clients = Client::for_each(&args.control)?;

    let command = |command| Ok(clients.iter().try_for_each(|client| client.command(command))?);
    match args.action {
        Action::Status { json: false } => show_statuses(&clients, None, drowse_view::status_table),
        Action::Status { json: true } => show_statuses(&clients, None, |statuses| {
            statuses.iter().map(|status| format!("{}\n", serde_json::json!(status))).collect()
        }),
        Action::Snapshot { file } => match &clients[..] {
            [client] => output(file.as_deref(), &client.snapshot()?.to_json()),
            _ => Err(Usage("a snapshot is of one server: give one control socket".into()).into()),
        },
        Action::Metrics { file } => {
            show_statuses(&clients, file.as_deref(), drowse_view::prometheus)
        }
        Action::Mark { name } => Ok(clients.iter().try_for_each(|client| client.mark(&name))?),
        Action::Reset => command(Command::StartMeasuring),
        Action::SpinDown => command(Command::SpinDown),
        Action::Dock => command(Command::Dock),
        Action::Undock => command(Command::Undock),
    }
}

/// Shows the servers that answer, so that one that has died hides no other, and then fails for it.
pub fn show_statuses(
    clients: &[Client],
    file: Option<&Path>,
    show: fn(&[Report]) -> String,
) -> anyhow::Result<()> {
    let (mut statuses, mut outcome) = (Vec::new(), Ok(()));
    for client in clients {
        outcome = outcome.and(client.status().map(|status| statuses.push(status)));
    }
    output(file, &show(&statuses))?;
    Ok(outcome?)
}

fn output(file: Option<&Path>, text: &str) -> anyhow::Result<()> {
    match file {
        Some(path) => Ok(write_unless_precious(path, text)?),
        None => Ok(drowse_view::print(text)?),
    }
}
