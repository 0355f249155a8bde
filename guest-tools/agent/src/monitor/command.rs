//! `drowse-agent monitor`.

use std::path::PathBuf;

use super::learn::Database;
use crate::commands::print;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the saved hint database as JSON, one program on each line
    Show {
        /// The monitor's settings, if they move the database
        #[arg(long, value_name = "FILE")]
        monitor_config: Option<PathBuf>,
    },
    /// Put back the kernel settings that a killed monitor left changed
    Restore,
}

impl Command {
    pub(crate) fn run(&self) -> anyhow::Result<()> {
        let Self::Show { monitor_config } = self else { return super::take_settings().map(drop) };
        let learn = super::read_config(monitor_config.as_deref())?.learn;
        let database = Database::open(&learn.directory, learn.max_size)?;
        if database.damaged_lines > 0 {
            tracing::warn!("{} damaged lines are left out", database.damaged_lines);
        }
        for key in database.keys() {
            print(serde_json::json!({ "key": key, "program": database.get(key) }))?;
        }
        Ok(())
    }
}
