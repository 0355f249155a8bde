//! The energy report.
