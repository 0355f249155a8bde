//! The lines that a guest sends on its third serial port.

use drowse_engine::Command;

const MAX_NAME_BYTES: usize = 64;

#[derive(Debug, PartialEq)]
pub(super) enum Message<'a> {
    /// The workload begins, at this time in seconds by the guest's clock.
    Start(Option<f64>),
    /// The workload has ended, but its last writes may not have reached the disk.
    Ran(Option<f64>),
    /// Nothing more is to be measured.
    Stop,
    Mark(&'a str),
    Command(Command),
    Metric(&'a str, f64),
    /// From 0 to 1.
    Progress(f64),
}

impl<'a> Message<'a> {
    /// `None` for a line that is not meant as a message, such as a login prompt on that port.
    pub(super) fn parse(line: &'a str) -> Result<Option<Self>, String> {
        let line = line.trim();
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        let number = |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite());
        let (first, last) = rest.rsplit_once(' ').unwrap_or(("", rest));
        Ok(Some(match (verb, number(first), number(last)) {
            ("start", _, time) => Self::Start(time),
            ("ran", _, time) => Self::Ran(time),
            ("stop", ..) => Self::Stop,
            ("dock", ..) => Self::Command(Command::Dock),
            ("undock", ..) => Self::Command(Command::Undock),
            ("mark", ..) => Self::Mark(rest),
            ("metric", _, Some(value)) if (1..=MAX_NAME_BYTES).contains(&first.len()) => {
                Self::Metric(first, value)
            }
            ("metric", ..) => {
                return Err(format!(
                    "the guest sent {line:?}: a metric needs a name of up to {MAX_NAME_BYTES} bytes and a finite number"
                ));
            }
            ("progress", Some(done), Some(total)) if total > 0.0 => {
                Self::Progress((done / total).clamp(0.0, 1.0))
            }
            _ => return Ok(None),
        }))
    }

    /// Whether the sender waits to hear that it has taken effect.
    pub(super) fn wants_answer(&self) -> bool {
        !matches!(self, Self::Metric(..) | Self::Progress(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_may_hold_spaces() {
        assert_eq!(Message::parse("metric a b 1.5\r\n"), Ok(Some(Message::Metric("a b", 1.5))));
        assert_eq!(Message::parse("mark a b\n"), Ok(Some(Message::Mark("a b"))));
    }

    #[test]
    fn a_metric_that_json_cannot_hold_is_refused() {
        for line in ["metric x NaN", "metric x inf", "metric x ", "metric 3", "metric x fast"] {
            assert!(Message::parse(line).is_err(), "{line}");
        }
    }

    #[test]
    fn other_lines_are_ignored() {
        for line in ["", "login:", "progress 1 0"] {
            assert_eq!(Message::parse(line), Ok(None));
        }
    }
}
