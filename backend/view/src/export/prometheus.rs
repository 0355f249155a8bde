//! Reports in Prometheus's text format.

use std::collections::BTreeMap;

use drowse_report::text::printable;
use drowse_report::{Culprit, Report};
use serde_json::{Value, json};

use crate::labels::labels;
use crate::values;

/// The samples of one metric from one report, each with its labels as a JSON object.
type Samples = fn(&Report) -> Vec<(Value, f64)>;

/// A name that ends in `_total` is a counter, and any other a gauge.
const METRICS: &[(&str, &str, Samples)] = &[
    ("model_seconds_total", "Model time covered.", |report| one(report.duration_s)),
    ("energy_joules_total", "Energy by part.", |report| {
        let energy = report.energy_j;
        by("part", [("disk", energy.disk), ("flash", energy.flash), ("memory", energy.memory)])
    }),
    ("floor_joules_total", "What standby throughout would cost.", |report| {
        one(report.bounds.floor_j)
    }),
    ("state_seconds_total", "Time in each state.", |report| {
        by("state", report.states.iter().map(|(name, used)| (name.as_str(), used.time_s)))
    }),
    ("state_joules_total", "Energy in each state.", |report| {
        by("state", report.states.iter().map(|(name, used)| (name.as_str(), used.energy_j)))
    }),
    ("standby", "1 while the drive is in standby.", |report| {
        one(f64::from(report.last_state() == Some("standby")))
    }),
    ("spin_ups_total", "Spin-ups.", |report| one(report.spin_ups as f64)),
    ("head_loads_total", "Returns from parked or standby.", |report| one(report.head_loads as f64)),
    ("wake_delay_seconds_total", "Time that requests waited for wake-ups.", |report| {
        one(report.wake_delay_s)
    }),
    ("requests_total", "The guest's requests.", |report| {
        let sent = report.requests;
        let kinds = [
            ("read", sent.reads),
            ("write", sent.writes),
            ("flush", sent.flushes),
            ("discard", sent.discards),
            ("write_zeroes", sent.write_zeroes),
        ];
        by("kind", kinds.map(|(kind, count)| (kind, count as f64)))
    }),
    ("failed_requests_total", "Requests that ended in an error.", |report| {
        one(report.requests.failed as f64)
    }),
    ("request_bytes_total", "The bytes that the guest moved.", |report| {
        by(
            "kind",
            [
                ("read", report.requests.read_bytes as f64),
                ("write", report.requests.write_bytes as f64),
            ],
        )
    }),
    ("latency_seconds", "Latency since the start.", |report| {
        let ms = &report.latency_ms;
        by(
            "statistic",
            [("mean", ms.mean), ("p50", ms.p50), ("p99", ms.p99), ("max", ms.max)]
                .map(|(name, ms)| (name, ms / 1e3)),
        )
    }),
    ("on_time_ratio", "The share of completions that the host delivered on time.", |report| {
        report.timing_error.map(|error| one(error.on_time_share)).unwrap_or_default()
    }),
    // Gauges, because late word from the agent moves a cost from one culprit to another.
    ("culprit_joules", "Energy above the floor, by culprit.", |report| {
        by_culprit(report, |culprit| culprit.cost.energy_j)
    }),
    ("culprit_spin_ups", "Spin-ups, by culprit.", |report| {
        by_culprit(report, |culprit| culprit.cost.spin_ups as f64)
    }),
];

fn one(value: f64) -> Vec<(Value, f64)> {
    vec![(json!({}), value)]
}

fn by<'a>(label: &str, values: impl IntoIterator<Item = (&'a str, f64)>) -> Vec<(Value, f64)> {
    values.into_iter().map(|(name, value)| (json!({ label: name }), value)).collect()
}

fn by_culprit(report: &Report, value: fn(&Culprit) -> f64) -> Vec<(Value, f64)> {
    report.culprits.iter().map(|culprit| (json!(culprit.identity), value(culprit))).collect()
}

/// The text exposition format, version 0.0.4. Reports of the same name also get a `report` label.
pub fn prometheus(reports: &[Report]) -> String {
    let names: Vec<_> = reports.iter().map(|report| printable(&report.vm)).collect();
    let labels = labels(&Vec::from_iter(reports));
    let mut text = String::new();
    for (metric, help, samples) in METRICS {
        // Two names can look alike once they are printable, and a series must not come twice.
        let mut series: BTreeMap<String, f64> = BTreeMap::new();
        for ((report, name), label) in reports.iter().zip(&names).zip(&labels) {
            let is_repeated = names.iter().filter(|other| *other == name).count() > 1;
            let own = values::leaves(json!({ "vm": name, "report": is_repeated.then_some(label) }));
            for (more, value) in samples(report) {
                let pairs: Vec<_> =
                    own.iter().chain(&values::leaves(more)).map(label_pair).collect();
                *series.entry(pairs.join(",")).or_default() += value;
            }
        }
        let kind = if metric.ends_with("_total") { "counter" } else { "gauge" };
        if !series.is_empty() {
            text += &format!("# HELP drowse_{metric} {help}\n# TYPE drowse_{metric} {kind}\n");
        }
        text.extend(
            series.iter().map(|(pairs, value)| format!("drowse_{metric}{{{pairs}}} {value}\n")),
        );
    }
    text
}

fn label_pair((name, value): &(String, Value)) -> String {
    let escaped = printable(&values::bare(value)).replace('\\', r"\\").replace('"', "\\\"");
    format!("{name}=\"{escaped}\"")
}
