//! Reads any part of a report by the names that it has in JSON.

use serde::Serialize;
use serde_json::Value;

/// The name that a variant has in JSON.
pub fn tag(variant: impl Serialize) -> String {
    serde_json::to_value(variant).map(|value| bare(&value)).unwrap_or_default()
}

/// A JSON value without quotes.
pub fn bare(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Every value in `tree` that is not an object or null, under its dotted key.
pub fn leaves(tree: impl Serialize) -> Vec<(String, Value)> {
    fn walk(key: String, value: Value, all: &mut Vec<(String, Value)>) {
        match value {
            Value::Null => {}
            Value::Object(map) => map.into_iter().for_each(|(name, value)| {
                walk(if key.is_empty() { name } else { format!("{key}.{name}") }, value, all);
            }),
            leaf => all.push((key, leaf)),
        }
    }
    let mut all = Vec::new();
    walk(String::new(), serde_json::to_value(tree).unwrap_or_default(), &mut all);
    all
}
