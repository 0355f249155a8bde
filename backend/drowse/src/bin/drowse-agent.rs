//! The guest agent's entry point. It is in this package so that one `cargo install` gives both programs.

fn main() -> std::process::ExitCode {
    drowse_agent::main()
}
