//! JSON laid out for people and for diffs.

use serde::Serialize;
use serde_json::Value;

/// Deeper values go on one line, so a list has one line for each entry.
const INDENTED_LEVELS: usize = 2;

pub(super) fn to_json(document: &impl Serialize) -> String {
    let value = serde_json::to_value(document).expect("every map in a report has text keys");
    let mut text = String::new();
    lay_out(&value, 0, &mut text);
    text + "\n"
}

fn lay_out(value: &Value, level: usize, out: &mut String) {
    let (brackets, entries): (_, Vec<_>) = match value {
        Value::Object(map) if level < INDENTED_LEVELS && !map.is_empty() => {
            (['{', '}'], map.iter().map(|(key, value)| (Some(key), value)).collect())
        }
        Value::Array(list) if level < INDENTED_LEVELS && !list.is_empty() => {
            (['[', ']'], list.iter().map(|value| (None, value)).collect())
        }
        _ => return out.push_str(&value.to_string()),
    };
    let indent = "  ".repeat(level);
    out.push(brackets[0]);
    for (index, (key, value)) in entries.into_iter().enumerate() {
        out.extend([if index == 0 { "\n  " } else { ",\n  " }, &indent]);
        if let Some(key) = key {
            out.extend([&Value::from(key.as_str()).to_string(), ": "]);
        }
        lay_out(value, level + 1, out);
    }
    out.extend(["\n", &indent]);
    out.push(brackets[1]);
}
