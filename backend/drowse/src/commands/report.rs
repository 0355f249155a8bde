//! `drowse report`.

use std::path::PathBuf;

use drowse_report::{Document, Report, write_unless_precious};
use drowse_view::CsvTable;

use crate::Usage;

#[derive(clap::Args)]
pub struct Args {
    /// Reports, shown side by side with savings counted from the first; or the JSON of sweeps
    #[arg(value_name = "REPORT", required_unless_present = "schema")]
    files: Vec<PathBuf>,
    /// Also write one self-contained web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print every culprit, wake-up, count and setting
    #[arg(long, group = "text")]
    all: bool,
    /// Print one table as CSV
    #[arg(long, value_name = "TABLE", group = "text")]
    csv: Option<Table>,
    /// Print the figures in Prometheus's text format
    #[arg(long, group = "text")]
    prometheus: bool,
    /// Print the JSON Schema of a report
    #[arg(long, conflicts_with_all = ["files", "html", "text"])]
    schema: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Table {
    Summary,
    Culprits,
    WakeUps,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.schema {
        return Ok(drowse_view::print(&Report::schema())?);
    }
    let (mut reports, mut sweeps) = (Vec::new(), Vec::new());
    for path in &args.files {
        match Document::read(path)? {
            Document::Report(report) => reports.push(*report),
            Document::Sweep(_) if args.csv.is_some() || args.prometheus => {
                let why = format!(
                    "{path:?} is a sweep, and --csv and --prometheus take reports: `drowse sweep` writes its own CSV"
                );
                return Err(Usage(why).into());
            }
            Document::Sweep(sweep) => sweeps.push(sweep),
        }
    }
    if let Some(path) = &args.html {
        write_unless_precious(path, &drowse_view::page(&reports, &sweeps))?;
    }
    let text = match args.csv {
        Some(Table::Summary) => drowse_view::csv(&reports, CsvTable::Summary),
        Some(Table::Culprits) => drowse_view::csv(&reports, CsvTable::Culprits),
        Some(Table::WakeUps) => drowse_view::csv(&reports, CsvTable::WakeUps),
        None if args.prometheus => drowse_view::prometheus(&reports),
        None if args.all => drowse_view::everything(&reports),
        None => drowse_view::comparison(&reports),
    };
    let mut texts: Vec<_> =
        [text].into_iter().chain(sweeps.iter().map(drowse_view::sweep_table)).collect();
    texts.retain(|text| !text.is_empty());
    Ok(drowse_view::print(&texts.join("\n"))?)
}
