//! `drowse-agent hint`.

use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use drowse_hint::{Agent, Cluster, Pattern, Plan};
use drowse_powermodel::{ByteSize, Nanos};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The files, in the order in which they will be read
    #[arg(value_name = "FILE", required_unless_present = "fd")]
    files: Vec<PathBuf>,
    /// An open file descriptor, in place of a file
    #[arg(long, conflicts_with = "files", value_parser = clap::value_parser!(RawFd).range(0..))]
    fd: Option<RawFd>,
    /// How each file will be read
    #[arg(long, value_enum, default_value_t = Order::Sequential)]
    pattern: Order,
    /// Bytes read a second, such as 240K
    #[arg(long, value_name = "SIZE")]
    rate: Option<ByteSize>,
    /// The time from now to the first read, such as 30s [default: now]
    #[arg(long, value_name = "TIME")]
    first: Option<Nanos>,
    /// The time from now to the last read, such as 20m
    #[arg(long, value_name = "TIME")]
    last: Option<Nanos>,
    /// Reading starts when the file of this earlier hint ends
    #[arg(long, value_name = "ID")]
    after: Option<u64>,
    /// The files will be read side by side, not one after another
    #[arg(long)]
    together: bool,
    /// A hot part and the chance that it is read, such as 0:4M:0.9. It may be repeated, and
    /// implies --pattern random
    #[arg(long = "cluster", value_name = "OFFSET:SIZE:CHANCE", value_parser = parse_cluster)]
    #[arg(conflicts_with = "pattern")]
    clusters: Vec<Cluster>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Order {
    /// Once, from start to end
    Sequential,
    /// From start to end, again and again
    Loop,
    /// In no order
    Random,
}

fn parse_cluster(text: &str) -> anyhow::Result<Cluster> {
    let [offset, len, chance] = text.split(':').collect::<Vec<_>>()[..] else {
        anyhow::bail!("give an offset, a size and a chance, such as 0:4M:0.9");
    };
    let probability = chance.parse().ok().filter(|chance| (0.0..=1.0).contains(chance));
    Ok(Cluster {
        offset: offset.parse::<ByteSize>()?.0,
        len: len.parse::<ByteSize>()?.0,
        probability: probability.context("the chance must be from 0 to 1")?,
        followers: Vec::new(),
    })
}

pub(crate) fn run(options: &Options, agent: &Agent) -> anyhow::Result<()> {
    let mut plan = Plan {
        pattern: match options.pattern {
            Order::Sequential if options.clusters.is_empty() => Pattern::Sequential,
            Order::Loop => Pattern::Loop,
            _ => Pattern::Random,
        },
        first_access_s: options.first.map(Nanos::as_secs_f64),
        last_access_s: options.last.map(Nanos::as_secs_f64),
        bytes_per_s: options.rate.map(|rate| rate.0 as f64),
        after: options.after,
        clusters: options.clusters.clone(),
    };
    // Only a sequential file has an end for the next one to wait for.
    let is_playlist = plan.pattern == Pattern::Sequential && !options.together;
    let mut hint = |file: BorrowedFd<'_>| {
        let id = agent.hint(file, &plan)?.id;
        if is_playlist {
            (plan.after, plan.first_access_s) = (Some(id), None);
        }
        Ok(super::print(id)?)
    };
    let Some(fd) = options.fd else {
        return super::each_file(&options.files, |file| hint(file.as_fd()));
    };
    // SAFETY: F_GETFD takes no pointer and accepts any number.
    ensure!(unsafe { libc::fcntl(fd, libc::F_GETFD) } != -1, "descriptor {fd} is not open");
    // SAFETY: it is open, and nothing in this process closes an inherited descriptor.
    hint(unsafe { BorrowedFd::borrow_raw(fd) }).with_context(|| format!("descriptor {fd}"))
}
