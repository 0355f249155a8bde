//! Replay, in virtual time.

mod bound;
mod pacing;
mod public;
mod what_if;

use drowse_engine::{Config, Kind, Policy, Preset};
use drowse_powermodel::{Nanos, Profile};
use drowse_prefetch::Extent;
use drowse_replay::Input;
use drowse_trace::Source;

/// `settings` is like `cache=1M spindown=never`.
fn config(preset: Preset, settings: &str) -> Config {
    let mut policy: Policy = preset.policy();
    for (key, value) in settings.split_whitespace().filter_map(|pair| pair.split_once('=')) {
        policy.set(key, value).unwrap();
    }
    Config::new(Profile::default(), policy)
}

fn baseline(settings: &str) -> Config {
    config(Preset::Baseline, settings)
}

fn input(bytes: Vec<u8>) -> Input {
    Input::new(Source::Memory { name: "test".into(), bytes: bytes.into() })
}

fn table(requests: impl IntoIterator<Item = (Nanos, Kind, Extent)>) -> Input {
    let rows = requests
        .into_iter()
        .map(|(at, kind, extent)| format!("{},{kind:?},{},{}\n", at.0, extent.offset, extent.len));
    input(format!("time_ns,op,offset,bytes\n{}", rows.collect::<String>()).into())
}

/// Scattered reads, one every `period_s`.
fn periodic(period_s: u64, count: u64) -> Input {
    let read =
        |at| (Nanos::from_secs(at * period_s), Kind::Read, Extent::new((at * at) << 24, 4096));
    table((0..count).map(read))
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value - expected).abs() <= tolerance,
        "{value} is not within {tolerance} of {expected}"
    );
}
