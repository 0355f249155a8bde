//! The same trace under a range of timeouts and under each preset, and which of them to choose.

use drowse_engine::{Config, Policy, Preset};
use drowse_powermodel::{Figure, Nanos, Rule};
use drowse_report::{WhatIf, WhatIfRow};

use crate::{Input, ReplayError, parallel};

const TIMEOUTS_S: [u64; 12] = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800];
/// Energies this close are within what a replay can tell apart, so wear decides between them.
const TIE: f64 = 0.02;
/// A drive should not use up its rated spin-ups sooner than this.
const SERVICE_YEARS: f64 = 5.0;
const YEAR_DAYS: f64 = 365.25;

struct Choice {
    flags: String,
    policy: Policy,
    /// It is the given policy with a fixed timeout or none, which any drive can be set to.
    is_fixed: bool,
}

/// Replays `input` many times, on all cores. The timeouts and rules keep the rest of `config`'s
/// policy. The presets keep its cache sizes, where both have that cache.
pub fn what_if(input: &Input, config: &Config) -> Result<WhatIf, ReplayError> {
    input.check_rereadable("--what-if")?;
    let choices = choices(&config.policy);
    let mut rows = parallel::try_map(&choices, None, |choice| {
        let mut config = config.clone();
        config.policy = choice.policy.clone();
        let timeout_s = match choice.policy.spindown {
            Rule::Timeout(after) if choice.is_fixed => Some(after.as_secs_f64()),
            _ => None,
        };
        let summary = input.replay(config)?.summary();
        Ok::<_, ReplayError>(WhatIfRow {
            flags: choice.flags.clone(),
            timeout_s,
            recommended: false,
            summary,
        })
    })?;
    let fixed = choices.iter().take_while(|choice| choice.is_fixed).count();
    let rating = config.profile.rated_spin_ups.as_ref().map(Figure::value);
    let (best, recommendation) = recommend(&rows, fixed, rating);
    rows[best].recommended = true;
    Ok(WhatIf { rows, recommendation })
}

/// The timeouts, then `never`, then the rest.
fn choices(given: &Policy) -> Vec<Choice> {
    let timeouts = TIMEOUTS_S.map(|seconds| Rule::Timeout(Nanos::from_secs(seconds)));
    let rules =
        timeouts.into_iter().chain([Rule::Never, Rule::Adaptive, Rule::Experts]).map(|rule| {
            let mut policy = given.clone();
            policy.spindown = rule;
            let is_fixed = matches!(rule, Rule::Timeout(_) | Rule::Never);
            Choice { flags: format!("--spindown {rule}"), policy, is_fixed }
        });
    let presets = Preset::ALL.iter().map(|preset| {
        let (mut policy, mut flags) = (preset.policy(), format!("--policy {preset}"));
        for (flag, size, given) in [
            ("--cache", &mut policy.cache, given.cache),
            ("--nvcache-size", &mut policy.nvcache.size, given.nvcache.size),
        ] {
            if size.0 > 0 && given.0 > 0 && *size != given {
                *size = given;
                flags += &format!(" {flag} {given}");
            }
        }
        if let Some(cap) = given.max_spin_ups_per_day {
            policy.max_spin_ups_per_day = Some(cap);
            flags += &format!(" --max-spin-ups-per-day {cap}");
        }
        Choice { flags, policy, is_fixed: false }
    });
    rules.chain(presets).collect()
}

/// Of the rows that tie for the least energy, the one with the fewest spin-ups.
fn best_of<'a>(rows: impl Iterator<Item = &'a WhatIfRow> + Clone) -> Option<&'a WhatIfRow> {
    let least_j = rows.clone().map(|row| row.summary.energy_j).reduce(f64::min)?;
    let tied = rows.filter(|row| row.summary.energy_j <= least_j * (1.0 + TIE));
    tied.min_by(|a, b| {
        let order = |row: &WhatIfRow| (row.summary.spin_ups, row.summary.energy_j);
        order(a).partial_cmp(&order(b)).expect("energies are numbers")
    })
}

/// The index of the best row, and why. The first `fixed` rows are the timeouts and, last, `never`.
fn recommend(rows: &[WhatIfRow], fixed: usize, rated_spin_ups: Option<f64>) -> (usize, String) {
    let never = &rows[fixed - 1];
    let describe = |row: &WhatIfRow| {
        let saved = 1.0 - row.summary.energy_j / never.summary.energy_j.max(f64::MIN_POSITIVE);
        format!(
            "`{}` saves {:.0}% against never spinning down, with {} spin-ups and {:.1} s of waiting",
            row.flags,
            saved * 100.0,
            row.summary.spin_ups,
            row.summary.wake_delay_s
        )
    };
    let is_useless = |row: &WhatIfRow| row.summary.energy_j * (1.0 + TIE) >= never.summary.energy_j;
    let best = best_of(rows.iter()).expect("there are rows");
    if is_useless(best) {
        let text =
            "Nothing here saves more than 2%, so leave the drive spinning: `--spindown never`.";
        return (fixed - 1, text.into());
    }
    let mut text = format!("{}.", describe(best));
    match best_of(rows[..fixed].iter()).filter(|timeout| timeout.flags != best.flags) {
        Some(timeout) if is_useless(timeout) => text += " No fixed timeout saves more than 2%.",
        Some(timeout) => text += &format!(" Of the fixed timeouts, {}.", describe(timeout)),
        None => {}
    }
    let most_per_day =
        rated_spin_ups.map_or(f64::INFINITY, |rated| rated / SERVICE_YEARS / YEAR_DAYS);
    if best.summary.spin_ups_per_day > most_per_day {
        let years = SERVICE_YEARS * most_per_day / best.summary.spin_ups_per_day;
        text += &format!(
            " Run like this all day, the first would use up the drive's rated spin-ups in {years:.1} years; for {SERVICE_YEARS} years, add `--max-spin-ups-per-day {}`.",
            most_per_day.floor()
        );
    }
    (rows.iter().position(|row| row.flags == best.flags).expect("it is one of them"), text)
}
