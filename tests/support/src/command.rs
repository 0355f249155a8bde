//! Commands that run to their end.

use std::process::{Command, Output};

/// The exit status, and standard output and error together.
pub fn outcome(command: &mut Command) -> (i32, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

/// Checks that `command` exits with `status`, and with each of `phrases` on standard error.
#[track_caller]
pub fn assert_fails(command: &mut Command, status: i32, phrases: &[&str]) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{message}");
    assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
}
