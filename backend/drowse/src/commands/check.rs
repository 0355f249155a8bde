//! `drowse check`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use drowse_powermodel::Nanos;
use drowse_report::Report;
use drowse_report::budget::{BudgetError, Judged, Limit, Measure};

use crate::Usage;

/// What `--against` checks if no budget on the change is given.
const USUAL_CHANGES: [(Measure, Limit); 2] =
    [(Measure::SpinUps, Limit::WorseBy(0.0)), (Measure::EnergyJ, Limit::WorseByShare(0.05))];

#[derive(clap::Args)]
pub struct Args {
    report: PathBuf,
    /// Judge only the phases of this name
    #[arg(long, value_name = "NAME")]
    phase: Option<String>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    changes: Changes,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Budgets")]
struct Limits {
    /// The most spin-ups
    #[arg(long, value_name = "N")]
    max_spin_ups: Option<u64>,
    /// The most spin-ups, as a rate
    #[arg(long, value_name = "N", value_parser = amount(""))]
    max_spin_ups_per_day: Option<f64>,
    /// The most energy, for drive, flash and memory together
    #[arg(long, value_name = "JOULES", value_parser = amount("J"))]
    max_energy: Option<f64>,
    /// The highest mean power
    #[arg(long, value_name = "WATTS", value_parser = amount("W"))]
    max_power: Option<f64>,
    /// The least part of the time in standby, such as 80%
    #[arg(long, value_name = "PERCENT", value_parser = part)]
    min_standby: Option<f64>,
    /// The most time that requests may wait for wake-ups in all, such as 10s
    #[arg(long, value_name = "TIME")]
    max_delay: Option<Nanos>,
    /// The highest mean latency, such as 20ms
    #[arg(long, value_name = "TIME")]
    max_mean_latency: Option<Nanos>,
    /// The highest 99th percentile of latency
    #[arg(long, value_name = "TIME")]
    max_p99_latency: Option<Nanos>,
    /// The longest that any request may take
    #[arg(long, value_name = "TIME")]
    max_latency: Option<Nanos>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Budgets on the change")]
struct Changes {
    /// An earlier report. Alone, it allows no more spin-ups and 5% more energy
    #[arg(long, value_name = "REPORT")]
    against: Option<PathBuf>,
    /// How many more spin-ups there may be
    #[arg(long, value_name = "N")]
    max_extra_spin_ups: Option<u64>,
    /// How much energy may rise, such as 5%
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    max_energy_increase: Option<f64>,
    /// How many points the standby share may fall, such as 2%
    #[arg(long, value_name = "PERCENT", value_parser = part)]
    max_standby_drop: Option<f64>,
    /// How much mean latency may rise, such as 10%
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    max_latency_increase: Option<f64>,
}

/// Reads a number that is not negative, with or without `unit` after it.
fn amount(unit: &'static str) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().trim_end_matches(unit).trim().parse::<f64>().ok();
        let number = number.filter(|number| number.is_finite() && *number >= 0.0);
        number.ok_or_else(|| format!("give a number that is not negative, such as 12.5{unit}"))
    }
}

fn percent(text: &str) -> Result<f64, String> {
    let number = amount("%")(text)?;
    // Read as a percentage, a share such as 0.8 would let nearly any run pass.
    if number > 0.0 && number <= 1.0 && !text.contains('%') {
        return Err(format!(
            "that could be a share or a percentage: write {}% or {number}%",
            number * 100.0
        ));
    }
    Ok(number / 100.0)
}

fn part(text: &str) -> Result<f64, String> {
    Some(percent(text)?).filter(|share| *share <= 1.0).ok_or_else(|| "give at most 100%".into())
}

impl Args {
    fn budgets(&self) -> Vec<(Measure, Limit)> {
        let (limits, changes) = (&self.limits, &self.changes);
        let seconds = |time: Option<Nanos>| time.map(Nanos::as_secs_f64);
        let fixed = [
            (Measure::SpinUps, limits.max_spin_ups.map(|count| count as f64)),
            (Measure::SpinUpsPerDay, limits.max_spin_ups_per_day),
            (Measure::EnergyJ, limits.max_energy),
            (Measure::MeanWatts, limits.max_power),
            (Measure::StandbyShare, limits.min_standby),
            (Measure::WakeDelayS, seconds(limits.max_delay)),
            (Measure::MeanLatencyS, seconds(limits.max_mean_latency)),
            (Measure::P99LatencyS, seconds(limits.max_p99_latency)),
            (Measure::MaxLatencyS, seconds(limits.max_latency)),
        ];
        let relative = [
            (
                Measure::SpinUps,
                changes.max_extra_spin_ups.map(|count| Limit::WorseBy(count as f64)),
            ),
            (Measure::EnergyJ, changes.max_energy_increase.map(Limit::WorseByShare)),
            (Measure::StandbyShare, changes.max_standby_drop.map(Limit::WorseBy)),
            (Measure::MeanLatencyS, changes.max_latency_increase.map(Limit::WorseByShare)),
        ];
        let takes_usual =
            changes.against.is_some() && relative.iter().all(|budget| budget.1.is_none());
        let given = fixed
            .map(|(measure, limit)| (measure, limit.map(Limit::Fixed)))
            .into_iter()
            .chain(relative);
        let given = given.filter_map(|(measure, limit)| Some((measure, limit?)));
        given.chain(USUAL_CHANGES.into_iter().filter(|_| takes_usual)).collect()
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let budgets = args.budgets();
    if budgets.is_empty() {
        return Err(Usage(
            "give at least one budget, such as --max-spin-ups 3, or --against an earlier report"
                .into(),
        )
        .into());
    }
    let paths: Vec<_> = [&args.report].into_iter().chain(&args.changes.against).collect();
    let reports = paths.iter().map(|path| Report::read(path)).collect::<Result<Vec<_>, _>>()?;
    let judged = reports.iter().zip(&paths).map(|(report, path)| {
        Judged::new(report, args.phase.as_deref()).with_context(|| format!("cannot check {path:?}"))
    });
    let judged = judged.collect::<Result<Vec<_>, _>>()?;
    let (latest, earlier) = (&judged[0], judged.get(1));
    let verdicts = budgets.iter().map(|&(measure, limit)| latest.judge(measure, limit, earlier));
    let verdicts = verdicts
        .collect::<Result<Vec<_>, BudgetError>>()
        .map_err(|error| Usage(error.to_string()))?;
    drowse_view::print(&drowse_view::verdicts(latest, earlier, &verdicts))?;
    let failed = verdicts.iter().filter(|verdict| !verdict.is_met()).count();
    ensure!(
        failed == 0,
        "{:?} is over budget ({failed} of {} failed)",
        args.report,
        verdicts.len()
    );
    Ok(())
}
