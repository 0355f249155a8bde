//! End-to-end tests: replay.
