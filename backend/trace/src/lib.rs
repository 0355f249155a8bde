//! Reads block traces, and reads and writes recordings.
