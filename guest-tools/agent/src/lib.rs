//! The guest agent.

/// Runs the `drowse-agent` command.
pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
