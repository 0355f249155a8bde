//! `drowse replay`.

use std::io::{self, IsTerminal, Seek};
use std::path::{Path, PathBuf};

use anyhow::Context;
use drowse_files::{Kind, Output};

use crate::Usage;
use crate::policy::{PolicyArgs, Variant};
use crate::trace::{TraceArgs, failure, protect};

#[derive(clap::Args)]
pub struct Args {
    /// A recording, a block trace, the name of a built-in recording, or - for standard input
    ///
    /// The format and any compression are found from the content. One file of a blktrace capture
    /// stands for all of them.
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,
    /// Write the JSON report here; - for standard output
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write a CSV row for each request here: arrival, kind, place, size, latency and tier
    #[arg(long, value_name = "FILE.csv")]
    requests: Option<PathBuf>,
    /// Also try a range of timeouts and every preset, and recommend one
    #[arg(long)]
    what_if: bool,
    #[command(flatten)]
    trace: TraceArgs,
    /// The preset, or a variant such as small=auto:cache=32M [default: the policy that a recording was made with, else baseline]
    #[arg(long, value_name = "PRESET", help_heading = "Policy")]
    policy: Option<Variant>,
    #[command(flatten)]
    policy_args: PolicyArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let input = args.trace.input(&args.traces[0])?;
    if let Some(other) = args.traces[1..].iter().find(|other| !input.source.files().contains(other))
    {
        let problem = format!("{other:?} is a second trace: replay one, or use `drowse sweep`");
        return Err(Usage(problem).into());
    }
    let to_stdout = args.report.as_deref() == Some(Path::new("-"));
    let report_file = args.report.as_deref().filter(|_| !to_stdout);
    let mut guard = args.policy_args.guard();
    protect(&input.source, &mut guard);
    if let Some(path) = report_file {
        guard.output("--report", path, Kind::Report)?.check_folder()?;
    }
    let table =
        args.requests.map(|path| guard.output("--requests", &path, Kind::Text)).transpose()?;
    table.iter().try_for_each(Output::check_folder)?;
    if args.what_if {
        input.check_rereadable("--what-if").map_err(failure)?;
    }

    let mut replay = input.open().map_err(failure)?;
    let config = args.policy_args.variant_over(replay.base_config(), args.policy.as_ref())?;
    // The rows of a guest's boot are dropped when its workload starts, which a pipe would not allow.
    let rows = table.as_ref().map(|_| tempfile::tempfile()).transpose()?;
    if let Some(rows) = &rows {
        replay.log_requests(rows.try_clone()?);
    }
    let mut report = replay.run(config.clone()).map_err(failure)?;
    // The summary has the warnings too, but it may be going where nobody will read it.
    if to_stdout || !io::stdout().is_terminal() {
        report.run.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    if args.what_if {
        report.what_if = Some(drowse_replay::what_if(&input, &config).map_err(failure)?);
    }
    if let Some((table, mut rows)) = table.zip(rows) {
        let mut draft = table.draft()?;
        rows.rewind()
            .and_then(|()| io::copy(&mut rows, &mut draft))
            .with_context(|| format!("cannot write {:?}", table.path()))?;
        draft.finish()?;
    }
    if let Some(path) = report_file {
        report.write(path)?;
    }
    Ok(drowse_view::print(&if to_stdout {
        report.to_json()
    } else {
        drowse_view::summary(&report)
    })?)
}
