//! Framing: a stream of bytes to lines of bounded length, and a message to a line.

use serde::Serialize;

use crate::MAX_LINE_BYTES;

/// A message as one line, with its line end.
///
/// # Panics
///
/// If JSON cannot express the type. It can express every message of this crate.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).expect("messages have only string keys");
    line.push(b'\n');
    line
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line<'a> {
    /// A line that is not blank, without its line end.
    Complete(&'a [u8]),
    /// A line passed [`MAX_LINE_BYTES`]. The rest of it is skipped.
    TooLong,
}

/// Splits a stream that arrives in pieces. It holds at most one line.
#[derive(Debug, Default)]
pub struct Lines {
    partial: Vec<u8>,
    skipping: bool,
}

impl Lines {
    /// Calls `each` for every line that ends, or turns out too long, in `bytes`.
    pub fn feed(&mut self, bytes: &[u8], mut each: impl FnMut(Line<'_>)) {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let ended = piece.strip_suffix(b"\n");
            let text = ended.unwrap_or(piece);
            if !self.skipping {
                self.skipping = self.partial.len() + text.len() > MAX_LINE_BYTES;
                if self.skipping {
                    self.partial = Vec::new();
                    each(Line::TooLong);
                } else {
                    self.partial.extend_from_slice(text);
                }
            }
            if ended.is_some() {
                if !self.partial.trim_ascii().is_empty() {
                    each(Line::Complete(&self.partial));
                }
                self.partial.clear();
                self.skipping = false;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(stream: &[u8], piece_bytes: usize) -> Vec<Option<Vec<u8>>> {
        let (mut lines, mut found) = (Lines::default(), Vec::new());
        for piece in stream.chunks(piece_bytes) {
            lines.feed(piece, |line| match line {
                Line::Complete(text) => found.push(Some(text.to_vec())),
                Line::TooLong => found.push(None),
            });
        }
        found
    }

    #[test]
    fn lines_do_not_depend_on_how_the_stream_is_cut() {
        for piece_bytes in 1..20 {
            let found = split(b"one\n\r\n\ntwo\nunfinished", piece_bytes);
            assert_eq!(found, [Some(b"one".to_vec()), Some(b"two".to_vec())]);
        }
    }

    #[test]
    fn an_overlong_line_is_reported_once_and_the_next_is_read() {
        let stream = [&vec![b'x'; 3 * MAX_LINE_BYTES][..], b"\nnext\n"].concat();
        assert_eq!(split(&stream, 65536), [None, Some(b"next".to_vec())]);
    }
}
