//! The data of each chart. Its shapes are the types in `plot.js` and `lane.js`.

use std::collections::BTreeMap;

use drowse_powermodel::{ByteSize, Nanos};
use drowse_report::text::printable;
use drowse_report::{Report, Summary, Sweep, SweepPoint, WhatIf, ratio};
use serde_json::{Value, json};

use super::colours;
use crate::labels::Group;
use crate::palette::Palette;
use crate::states::{self, Depth};
use crate::{spell, tables, words};

/// Beyond this a sweep's charts could not be read, and its table has to do.
const MAX_PANELS: usize = 60;

pub struct Part {
    pub name: String,
    pub colour: String,
    pub joules: f64,
}

pub fn energy_parts(report: &Report) -> Vec<Part> {
    let drive = states::of(report).into_iter().map(|state| Part {
        joules: report.states.get(&state.name).map_or(0.0, |used| used.energy_j),
        name: state.label(),
        colour: colours::state(state.depth),
    });
    let others = [("flash", report.energy_j.flash), ("memory", report.energy_j.memory)];
    let others = others.map(|(name, joules)| Part {
        name: name.into(),
        colour: format!("var(--{name})"),
        joules,
    });
    drive.chain(others).filter(|part| part.joules > 0.0).collect()
}

pub fn timeline(group: &Group, palette: &Palette) -> Value {
    group.iter().map(|(label, report)| lane(label, report, palette)).collect()
}

fn lane(label: &str, report: &Report, palette: &Palette) -> Value {
    let timeline = &report.timeline;
    let states = states::of(report).into_iter().map(|state| {
        json!({
            "name": state.label(),
            "colour": colours::state(state.depth),
            "watts": state.watts,
            "isReady": state.depth == Depth::Ready,
            "binMs": timeline.state_ms.get(&state.name).map_or(&[][..], Vec::as_slice),
        })
    });
    let wake_ups = report.wake_ups.iter().map(|wake| {
        let (energy, delay) = (spell::joules(wake.energy_j), spell::time(wake.delay_s));
        json!({
            "at": wake.at_s,
            "colour": colours::culprit(palette, &wake.culprit),
            "culprit": words::culprit(&wake.culprit),
            "lines": [words::wake_action(wake), format!("{}; {energy}, delay {delay}", words::reason(wake.reason))],
        })
    });
    let mut notes = Vec::new();
    if let Some(&exact_ms) = timeline.change_ms.first().filter(|_| timeline.changes_omitted > 0) {
        let (until, bin) = (spell::clock(exact_ms as f64 / 1e3), spell::time(timeline.bin_s));
        notes.push(format!("before {until}, states are averages over {bin}"));
    }
    if report.wake_ups_omitted > 0 {
        notes.push(format!(
            "the first {} are not marked",
            spell::counted(report.wake_ups_omitted, "wake-up")
        ));
    }
    json!({
        "label": label,
        "note": notes.join("; "),
        "duration": report.duration_s,
        "bin": timeline.bin_s,
        "states": Value::from_iter(states),
        "reads": timeline.reads,
        "writes": timeline.writes,
        "changeMs": timeline.change_ms,
        "changeStates": timeline.change_states,
        "wakeUps": Value::from_iter(wake_ups),
        "marks": Value::from_iter(report.phases.iter().map(|phase| json!({ "at": phase.start_s, "name": printable(&phase.name) }))),
    })
}

fn series(index: usize, name: &str, points: impl Iterator<Item = Value>) -> Value {
    json!({ "name": name, "colour": colours::series(index), "points": Value::from_iter(points) })
}

pub fn idle_intervals(group: &Group) -> Value {
    let all = group.iter().enumerate().map(|(index, (label, report))| {
        let points = report.idle_intervals.buckets.iter().map(|bucket| {
            let share = ratio(bucket.time_s, report.duration_s);
            let [from, to] = [bucket.from_s, bucket.to_s].map(spell::time);
            let (count, part) = (spell::counted(bucket.count, "interval"), spell::percent(share));
            json!({
                "x": bucket.from_s.max(bucket.to_s / 1.5),
                "xEnd": bucket.to_s,
                "y": share * 100.0,
                "text": format!("{count} of {from} to {to}: {part} of the run"),
            })
        });
        series(index, label, points)
    });
    let mut break_evens: Vec<_> =
        group.reports.iter().map(|report| report.idle_intervals.break_even_s).collect();
    break_evens.retain(|&seconds| seconds > 0.0);
    break_evens.sort_by(f64::total_cmp);
    break_evens.dedup();
    let rules = break_evens
        .iter()
        .map(|&x| json!({ "x": x, "text": format!("break-even {}", spell::time(x)) }));
    json!({
        "title": "Idle intervals: share of the run, by length",
        "x": { "unit": "s", "log": true },
        "y": { "unit": "%" },
        "series": Value::from_iter(all),
        "rules": Value::from_iter(rules),
    })
}

pub fn latency(group: &Group) -> Value {
    // Each nine of the percentile gets the same width, which opens up the tail.
    let nines = |rank: f64| -(1.0 - rank / 100.0).max(1e-4).log10();
    let all = group.iter().enumerate().map(|(index, (label, report))| {
        let shown = report.latency_ms.percentiles.iter().filter(|(rank, ms)| *ms > 0.0 && !(99.96..100.0).contains(rank));
        let points = shown.map(|&(rank, ms)| {
            json!({ "x": nines(rank), "y": ms / 1e3, "text": format!("{rank}% take up to {}", spell::millis(ms)) })
        });
        series(index, label, points)
    });
    let ticks = [
        (0.0, "0%"),
        (50.0, "50%"),
        (90.0, "90%"),
        (99.0, "99%"),
        (99.9, "99.9%"),
        (100.0, "longest"),
    ];
    json!({
        "title": "Latency, by percentile",
        "x": { "ticks": ticks.map(|(rank, text)| (nines(rank), text)) },
        "y": { "unit": "s", "log": true },
        "series": Value::from_iter(all),
    })
}

/// A named curve: each point's place on the x axis, that place in words, and its figures.
type Curve<'a> = (String, Vec<(f64, String, &'a Summary)>);

/// Energy, and beside it what it costs in spin-ups and delay.
fn trade_off(x: &Value, curves: &[Curve], joined_up_to: f64) -> Vec<Value> {
    type Figure = (&'static str, &'static str, fn(&Summary) -> f64, fn(f64) -> String);
    let figures: [Figure; 3] = [
        ("Energy", "J", |summary| summary.energy_j, spell::joules),
        ("Spin-ups", "", |summary| summary.spin_ups as f64, spell::plain),
        ("Delay from wake-ups", "s", |summary| summary.wake_delay_s, spell::time),
    ];
    let chart = |(title, unit, value, spelled): Figure| {
        let all = curves.iter().enumerate().map(|(index, (name, points))| {
            let points = points.iter().map(|(x, place, summary)| {
                json!({ "x": x, "y": value(summary), "text": format!("{place}: {}", spelled(value(summary))) })
            });
            series(index, name, points)
        });
        json!({ "title": title, "x": x, "y": { "unit": unit }, "series": Value::from_iter(all), "joinedUpTo": joined_up_to })
    };
    figures.map(chart).into()
}

pub fn what_if(what_if: &WhatIf) -> Vec<Value> {
    let timed = what_if
        .rows
        .iter()
        .filter_map(|row| Some((row.timeout_s?, printable(&row.flags), &row.summary)));
    let mut points: Vec<_> = timed.filter(|point| point.0 > 0.0).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    if points.len() < 2 {
        return Vec::new();
    }
    trade_off(
        &json!({ "unit": "s", "log": true, "name": "timeout" }),
        &[("timeout".into(), points)],
        f64::MAX,
    )
}

/// A setting as a number, if it is a size, a time or a number.
fn magnitude(text: &str) -> Option<f64> {
    // `2m` is a time and `2M` a size; either way the order among its like is right.
    let time = text.parse::<Nanos>().ok().filter(|_| !text.ends_with('M')).map(Nanos::as_secs_f64);
    time.or_else(|| text.parse().ok()).or_else(|| Some(text.parse::<ByteSize>().ok()?.0 as f64))
}

/// A titled row of charts for each trace and drive. The x axis is the setting with the most
/// numeric values, and each choice of the remaining settings is a curve.
pub fn sweep(sweep: &Sweep) -> Vec<(String, Vec<Value>)> {
    let value = |point: &SweepPoint, key: &str| {
        printable(point.settings.get(key).map_or("", String::as_str))
    };
    let values = |key: &str| {
        let mut values: Vec<_> = sweep.points.iter().map(|point| value(point, key)).collect();
        let mut seen = std::collections::HashSet::new();
        values.retain(|value| seen.insert(value.clone()));
        values.sort_by(|a, b| {
            magnitude(a).unwrap_or(f64::MAX).total_cmp(&magnitude(b).unwrap_or(f64::MAX))
        });
        values
    };
    let keys = tables::sweep_keys(sweep);
    let fitness = |key: &&&str| {
        let values = values(key);
        let numbers = values.iter().filter_map(|text| magnitude(text)).count();
        (values.len() > 1, **key != "trace", numbers, **key != "disk", values.len())
    };
    let Some(&axis) = keys.iter().max_by_key(fitness) else { return Vec::new() };
    let (panel_keys, curve_keys): (Vec<&str>, Vec<&str>) = (keys.iter())
        .filter(|&&key| key != axis)
        .partition(|&&key| key == "trace" || key == "disk" || values(key).len() == 1);
    let name = |point: &SweepPoint, keys: &[&str]| {
        let set =
            keys.iter().map(|&key| (key, value(point, key))).filter(|(_, value)| !value.is_empty());
        let parts = set.map(|(key, value)| match key {
            "trace" | "disk" | "policy" => value,
            _ => format!("{} {value}", printable(key)),
        });
        parts.collect::<Vec<_>>().join(", ")
    };

    let places = values(axis);
    let mut panels: BTreeMap<String, BTreeMap<String, Vec<_>>> = BTreeMap::new();
    for point in &sweep.points {
        let place = value(point, axis);
        let x = places.iter().position(|known| *known == place).unwrap_or_default() as f64;
        let panel = panels.entry(name(point, &panel_keys)).or_default();
        panel.entry(name(point, &curve_keys)).or_default().push((x, place, &point.summary));
    }
    let x = json!({ "name": printable(axis), "ticks": Value::from_iter(places.iter().enumerate().map(|tick| json!(tick))), "padded": true });
    // Names such as `never` come after the numbers, and lie on no curve.
    let last_number = places.iter().filter_map(|text| magnitude(text)).count() as f64 - 1.0;
    let charts = |(title, curves): (String, BTreeMap<_, _>)| {
        let mut curves: Vec<Curve> = curves.into_iter().collect();
        curves.iter_mut().for_each(|curve| curve.1.sort_by(|a, b| a.0.total_cmp(&b.0)));
        (title, trade_off(&x, &curves, last_number))
    };
    panels.into_iter().take(MAX_PANELS).map(charts).collect()
}
