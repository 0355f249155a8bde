//! Reports for other programs.

mod csv;
mod prometheus;

pub use self::csv::{CsvTable, csv};
pub use self::prometheus::prometheus;
