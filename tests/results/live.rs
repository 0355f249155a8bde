//! The experiments with real guests.

use std::collections::BTreeSet;

use drowse_report::Report;

use crate::page::{
    Figures, NONE, UNMEASURED, cell, delay, joules, number, percent, saved, spin_ups,
};
use crate::plot::{Chart, Panel, Series, Style};
use crate::runs::{OWN_POLICY, Run, Runs};

/// The memory of the paper's largest system, in MiB.
const MOST_MIB: u64 = 492;
/// The sizes that the paper names, but for 64 and 96, which leave today's guest no room for a cache.
const TOTALS_MIB: [u64; 3] = [128, 256, MOST_MIB];
const FLASH: &str = "--nvcache-size 256M";

/// A workload of Papathanasiou and Scott, *Energy Efficient Prefetching and Caching*, USENIX 2004.
pub struct PaperWorkload {
    pub name: &'static str,
    /// The guest's share of the memory, if there is a host cache to take the rest.
    guest_mib: u64,
    /// The total memory and the percentage saved, wherever section 5 gives a number. It gives no
    /// size for the best saving in the build, which stands here at the largest.
    published: &'static [(u64, f64)],
}

const SPHINX: &[(u64, f64)] = &[(256, 16.7), (MOST_MIB, 77.4)];
pub const PAPER: [PaperWorkload; 5] = [
    PaperWorkload { name: "mpeg", guest_mib: 120, published: &[(64, 40.3), (MOST_MIB, 78.5)] },
    PaperWorkload {
        name: "concurrent",
        guest_mib: 160,
        published: &[(128, 15.9), (MOST_MIB, 62.5)],
    },
    // The compiler alone takes 107 MiB. With 192, the guest reads its programs again without end.
    PaperWorkload { name: "make", guest_mib: 256, published: &[(64, -15.5), (MOST_MIB, 66.6)] },
    PaperWorkload { name: "speech", guest_mib: 224, published: SPHINX },
    PaperWorkload { name: "lookup", guest_mib: 136, published: SPHINX },
];

/// Each other workload, and the preset that was designed for it.
pub const OTHERS: [(&str, &str); 3] =
    [("server", "nvcache"), ("nas", "nvcache"), ("mobile", "hoard")];

impl PaperWorkload {
    fn baseline(&self, runs: &Runs, total_mib: u64) -> Run {
        runs.live(self.name, "baseline", &format!("--memory {total_mib}M"))
    }

    fn cached(&self, runs: &Runs, preset: &str, total_mib: u64, more: &str) -> Run {
        let (guest, cache) = (self.guest_mib, total_mib - self.guest_mib);
        runs.live(self.name, preset, &format!("--memory {guest}M --cache {cache}M {more}"))
    }

    pub fn auto(&self, runs: &Runs) -> Run {
        self.cached(runs, "auto", MOST_MIB, FLASH)
    }

    fn published_at(&self, total_mib: u64) -> Option<f64> {
        self.published.iter().find(|(mib, _)| *mib == total_mib).map(|(_, saved)| *saved)
    }

    /// For each total, the baseline and `bursty`. The quick size draws only the first curve.
    fn curve(&self, runs: &Runs) -> Vec<(u64, Option<Report>, Option<Report>)> {
        let is_whole = !runs.is_quick() || self.name == PAPER[0].name;
        let totals = TOTALS_MIB
            .into_iter()
            .filter(|&mib| mib > self.guest_mib && (is_whole || mib == MOST_MIB));
        let point = |mib| {
            (mib, self.baseline(runs, mib).report(), self.cached(runs, "bursty", mib, "").report())
        };
        totals.map(point).collect()
    }
}

pub fn add(figures: &mut Figures, runs: &Runs) {
    like_with_like(figures, runs);
    curves(figures, runs);
    others(figures, runs);
    without_help(figures, runs);
    method(figures, &runs.live_reports());
}

fn like_with_like(figures: &mut Figures, runs: &Runs) {
    let (mut savings, mut costs) = (Vec::new(), Vec::new());
    for workload in &PAPER {
        let all = [
            workload.baseline(runs, MOST_MIB),
            workload.cached(runs, "bursty", MOST_MIB, ""),
            workload.auto(runs),
        ];
        let [baseline, bursty, auto] = all.each_ref().map(Run::report);
        savings.push(vec![
            format!("`{}`", workload.name),
            format!("{}M + {}M", workload.guest_mib, MOST_MIB - workload.guest_mib),
            percent(workload.published_at(MOST_MIB)),
            percent(saved(&bursty, &baseline)),
            percent(saved(&auto, &baseline)),
        ]);
        costs.extend(all.iter().map(|run| cost_row(runs, workload.name, run, &baseline)));
    }
    let head = "Workload | Guest's RAM + host cache | The paper saved | `bursty` saves, with no flash | `auto` saves, with 256M of flash";
    figures.table("savings", head, savings);
    figures.table("costs", COST_HEAD, costs);
}

const COST_HEAD: &str = "Workload | Preset | Host cache | Flash | Joules | Saved | Spin-ups | Delay | Run time | Replay's error";

fn cost_row(runs: &Runs, workload: &str, run: &Run, baseline: &Option<Report>) -> Vec<String> {
    let (report, replay) = (run.report(), runs.replay_of(run, OWN_POLICY, "").report());
    let policy = report.as_ref().and_then(|report| report.run.config.as_ref()).map(|it| &it.policy);
    let mut row = vec![format!("`{workload}`")];
    row.extend(policy.into_iter().flat_map(|it| {
        [format!("`{}`", it.name()), it.cache.to_string(), it.nvcache.size.to_string()]
    }));
    row.extend([
        joules(&report),
        percent(saved(&report, baseline)),
        spin_ups(&report),
        delay(&report),
        cell(&report, |report| {
            format!("{} s", number(report.workload.as_ref().map_or(0.0, |it| it.runtime_s)))
        }),
        saved(&replay, &report).map_or(NONE.into(), |error| format!("{:.3}%", error.abs())),
    ]);
    row
}

fn curves(figures: &mut Figures, runs: &Runs) {
    let (mut rows, mut savings, mut idleness) = (Vec::new(), Vec::new(), Vec::new());
    for workload in &PAPER {
        let (curve, title) = (workload.curve(runs), workload.name.to_owned());
        for (mib, baseline, bursty) in &curve {
            rows.push(vec![
                format!("`{title}`"),
                format!("{mib}M"),
                format!("{}M", mib - workload.guest_mib),
                joules(baseline),
                joules(bursty),
                spin_ups(bursty),
                delay(bursty),
                cell(bursty, |report| percent(Some(long_idle_percent(report)))),
                workload.published_at(*mib).map_or(String::new(), |it| percent(Some(it))),
                percent(saved(bursty, baseline)),
            ]);
        }
        let ours: Vec<_> = curve
            .iter()
            .filter_map(|(mib, baseline, bursty)| Some((*mib as f64, saved(bursty, baseline)?)))
            .collect();
        if ours.is_empty() {
            continue;
        }
        let published =
            workload.published.iter().map(|&(mib, saved)| (mib as f64, saved)).collect();
        let series = vec![
            Series { name: "bursty".into(), style: Style::LineAndDots, points: ours },
            Series { name: "the paper".into(), style: Style::Dots, points: published },
        ];
        savings.push(Panel { title: title.clone(), series });
        let baseline =
            curve.last().map(|(mib, baseline, _)| (format!("baseline, {mib}M"), baseline));
        let all = baseline
            .into_iter()
            .chain(curve.iter().map(|(mib, _, it)| (format!("bursty, {mib}M"), it)));
        let series = all.filter_map(|(name, report)| {
            Some(Series { name, style: Style::Line, points: idle_distribution(report.as_ref()?) })
        });
        idleness.push(Panel { title, series: series.collect() });
    }
    let head = "Workload | Total | Host cache | `baseline`, joules | `bursty`, joules | Spin-ups | Delay | Idle time in long intervals | The paper saved | Saved";
    figures.table("curves", head, rows);
    let chart = Chart {
        x_name: "Total memory (MiB)",
        x_ticks: &[64.0, 128.0, 256.0, MOST_MIB as f64],
        y_name: "Energy saved (%)",
        y_ticks: &[-20.0, 0.0, 20.0, 40.0, 60.0, 80.0, 100.0],
        x_mark: None,
    };
    figures.picture(
        "results-savings.svg",
        "Energy saved against total memory",
        chart.svg(&savings),
    );
    let chart = Chart {
        x_name: "Length of interval (s)",
        x_ticks: &[0.1, 1.0, 10.0, 100.0, 1000.0],
        y_name: "Idle time up to it (%)",
        y_ticks: &[0.0, 25.0, 50.0, 75.0, 100.0],
        x_mark: runs.live_reports().first().map(|report| report.idle_intervals.break_even_s),
    };
    figures.picture("results-idle.svg", "The distribution of idle intervals", chart.svg(&idleness));
}

fn idle_s(report: &Report) -> f64 {
    report.idle_intervals.buckets.iter().map(|bucket| bucket.time_s).sum()
}

/// The share of idle time that lay in intervals long enough for a spin-down to pay.
fn long_idle_percent(report: &Report) -> f64 {
    100.0 * drowse_report::ratio(report.idle_intervals.over_break_even_s, idle_s(report))
}

/// For each length, the percentage of idle time that lay in intervals no longer than that.
fn idle_distribution(report: &Report) -> Vec<(f64, f64)> {
    let (mut points, mut percent) = (vec![(0.0, 0.0)], 0.0);
    for bucket in &report.idle_intervals.buckets {
        points.push((bucket.from_s, percent));
        percent += 100.0 * drowse_report::ratio(bucket.time_s, idle_s(report));
        points.push((bucket.to_s, percent));
    }
    points.push((f64::INFINITY, percent));
    points
}

/// The runs of one of [`OTHERS`]: the baseline, its own preset, and `auto`.
pub fn other_runs(runs: &Runs, (workload, preset): (&str, &str)) -> [Run; 3] {
    [("baseline", ""), (preset, FLASH), ("auto", FLASH)]
        .map(|(preset, options)| runs.live(workload, preset, options))
}

fn others(figures: &mut Figures, runs: &Runs) {
    let rows = OTHERS.into_iter().flat_map(|other| {
        let all = other_runs(runs, other);
        all.each_ref().map(|run| cost_row(runs, other.0, run, &all[0].report()))
    });
    figures.table("others", COST_HEAD, rows.collect());
}

fn without_help(figures: &mut Figures, runs: &Runs) {
    let [mpeg, _, make, _, lookup] = &PAPER;
    let cases = [
        (mpeg, "bursty", "--no-agent"),
        (lookup, "bursty", "--untrained"),
        (lookup, "auto", "--untrained"),
        (make, "bursty", "--untrained"),
        (make, "auto", "--untrained"),
    ];
    let cases = &cases[..if runs.is_quick() { 2 } else { cases.len() }];
    let rows = cases.iter().map(|&(workload, preset, option)| {
        let flash = if preset == "auto" { FLASH } else { "" };
        // `make` trains on the build that it measures, so that boot is the untrained run already.
        // With flash it would flatter, since it is not charged for what it leaves in the log.
        let report = if workload.name == make.name && flash.is_empty() {
            workload.cached(runs, preset, MOST_MIB, flash).training_report()
        } else {
            workload.cached(runs, preset, MOST_MIB, &format!("{flash} {option}")).report()
        };
        vec![
            format!("`{}`", workload.name),
            format!("`{preset} {option}`"),
            joules(&report),
            spin_ups(&report),
            delay(&report),
            percent(saved(&report, &workload.baseline(runs, MOST_MIB).report())),
        ]
    });
    figures.table(
        "without help",
        "Workload | Preset | Joules | Spin-ups | Delay | Saved",
        rows.collect(),
    );
}

/// What the live runs had in common, and anything that is wrong with them.
fn method(figures: &mut Figures, reports: &[Report]) {
    let workloads = || reports.iter().filter_map(|report| report.workload.as_ref());
    let setting = |name: &str| {
        let values: BTreeSet<_> =
            workloads().filter_map(|it| it.settings.get(name).cloned()).collect();
        if values.is_empty() { NONE.into() } else { Vec::from_iter(values).join(" and ") }
    };
    let mut text = format!(
        "The {} live runs below are of the {} size, on the {} clock, with QEMU {} and Linux {}.\n",
        reports.len(),
        setting("size"),
        setting("clock"),
        setting("qemu"),
        setting("kernel"),
    );
    let stalls: String = reports.iter().filter_map(stall_line).collect();
    text += &if stalls.is_empty() {
        "A film stalled in none of them.\n".into()
    } else {
        format!("A film stalled in these, and in no others:\n\n{stalls}")
    };
    let warnings: BTreeSet<_> = reports.iter().flat_map(|report| &report.run.warnings).collect();
    text.extend(warnings.into_iter().map(|warning| format!("\nA run warned: {warning}.\n")));
    figures.text("method", if reports.is_empty() { UNMEASURED.into() } else { text });
}

/// An item for the list of runs whose film stalled, if this one's did.
fn stall_line(report: &Report) -> Option<String> {
    let workload = report.workload.as_ref()?;
    let stalls = workload.metrics.get("stalls").filter(|stalls| **stalls > 0.0)?;
    let policy = &report.run.config.as_ref().expect("a live run reports its settings").policy;
    Some(format!(
        "- `{}` under `{}` with {} of host cache. Stalls: {stalls}, lasting {} s in all.\n",
        workload.name,
        policy.name(),
        policy.cache,
        number(workload.metrics["stall_s"]),
    ))
}
