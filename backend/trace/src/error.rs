//! Why a trace cannot be read, and where.

use std::fmt;

/// A place in a trace, for messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub(crate) file: String,
    pub(crate) position: Position,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Position {
    Whole,
    Line(u64),
    /// Counted after decompression.
    Byte(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.position {
            Position::Whole => write!(f, "{:?}", self.file),
            Position::Line(line) => write!(f, "{:?}, line {line}", self.file),
            Position::Byte(byte) => write!(f, "{:?}, byte {byte}", self.file),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    #[error("cannot read {place}: {error}")]
    Io { place: Place, error: std::io::Error },
    /// Nothing after this point can be trusted.
    #[error("{place}: {problem}")]
    Unreadable { place: Place, problem: String },
    /// One line or record is bad, and the next can be read.
    #[error("{place}: {problem}. Correct it, or leave such lines out with --skip-bad-lines")]
    BadLine { place: Place, problem: String },
    /// The trace can be read in more than one way. The problem names the flag that settles it.
    #[error("{place}: {problem}")]
    Ambiguous { place: Place, problem: String },
}

impl Place {
    pub(crate) fn io(self, error: std::io::Error) -> TraceError {
        TraceError::Io { place: self, error }
    }

    pub(crate) fn unreadable(self, problem: impl Into<String>) -> TraceError {
        TraceError::Unreadable { place: self, problem: problem.into() }
    }

    pub(crate) fn bad_line(self, problem: impl Into<String>) -> TraceError {
        TraceError::BadLine { place: self, problem: problem.into() }
    }

    pub(crate) fn ambiguous(self, problem: impl Into<String>) -> TraceError {
        TraceError::Ambiguous { place: self, problem: problem.into() }
    }
}

/// Text from a trace, made short and safe to print.
pub(crate) fn quoted(text: &[u8]) -> String {
    const SHOWN_BYTES: usize = 60;
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN_BYTES)]);
    format!("{shown:?}{}", if text.len() > SHOWN_BYTES { "..." } else { "" })
}
