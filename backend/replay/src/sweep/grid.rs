//! The axes of a sweep, and its share for one machine.

use std::str::FromStr;

use crate::ReplayError;

const MAX_POINTS: usize = 100_000;

/// Where a point is in the grid: each axis's key and value, as typed.
pub type Settings = Vec<(String, String)>;

/// A key and the values to try for it.
#[derive(Clone, Debug)]
pub struct Axis {
    key: String,
    values: Vec<String>,
}

impl Axis {
    /// A value given twice counts once.
    pub fn new(key: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut seen = std::collections::BTreeSet::new();
        let values = values.into_iter().map(|value| value.as_ref().trim().to_owned());
        let values = values.filter(|value| seen.insert(value.clone())).collect();
        Self { key: key.trim().replace('-', "_"), values }
    }
}

impl FromStr for Axis {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, values) = text.split_once('=').ok_or("write KEY=VALUE,VALUE...")?;
        Ok(Self::new(key, values.split(',')))
    }
}

/// Every combination, with the last axis changing fastest. Axes without values are left out.
pub fn combinations(axes: &[Axis]) -> Result<Vec<Settings>, ReplayError> {
    let axes: Vec<_> = axes.iter().filter(|axis| !axis.values.is_empty()).collect();
    let count = axes.iter().fold(1, |count: usize, axis| count.saturating_mul(axis.values.len()));
    if count > MAX_POINTS {
        return Err(ReplayError::Usage(format!(
            "the grid has {count} points, and the limit is {MAX_POINTS}: split it into several sweeps"
        )));
    }
    let mut all = vec![Settings::new()];
    for Axis { key, values } in axes {
        if all[0].iter().any(|(earlier, _)| earlier == key) {
            return Err(ReplayError::Usage(format!(
                "{key:?} is given twice: put all its values in one list"
            )));
        }
        let widen = |settings: Settings| {
            values
                .iter()
                .map(move |value| [&settings[..], &[(key.clone(), value.clone())]].concat())
        };
        all = all.into_iter().flat_map(widen).collect();
    }
    Ok(all)
}

/// One of several equal shares of a grid, written `2/8` and counted from 1.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    number: usize,
    of: usize,
}

impl Shard {
    /// Points are dealt out in turn, so that every share has some of each trace.
    pub fn has(self, index: usize) -> bool {
        index % self.of == self.number - 1
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts =
            text.split_once('/').and_then(|(number, of)| number.parse().ok().zip(of.parse().ok()));
        let shard = parts.map(|(number, of)| Self { number, of });
        shard
            .filter(|shard| (1..=shard.of).contains(&shard.number))
            .ok_or("write K/N, with K from 1 to N")
    }
}
