//! What runs a script: `sh -e`, unless its first line names something else. `runner` in
//! `measure/driver.sh` makes the same choice in the guest.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::Result;
use crate::error::Doing;

/// The program that the first line of `script` names, unless that is `sh`.
pub(crate) fn interpreter(script: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(script.strip_prefix(b"#!")?);
    match text.lines().next()?.split_whitespace().collect::<Vec<_>>()[..] {
        [] | ["/bin/sh", ..] | ["/usr/bin/env", "sh"] => None,
        ["/usr/bin/env", program, ..] | [program, ..] => Some(program.into()),
    }
}

/// The command that runs the script at `path` on the host.
pub(crate) fn command(path: &Path) -> Result<Command> {
    if interpreter(&fs::read(path).doing("read", path)?).is_some() {
        return Ok(Command::new(path));
    }
    let mut sh = Command::new("/bin/sh");
    sh.arg("-e").arg(path);
    Ok(sh)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host;

    /// What the guest's `runner` prints for the script at `path`.
    fn guest_runner(path: &Path) -> String {
        let (_, rest) = include_str!("measure/driver.sh").split_once("\nrunner() {").unwrap();
        let (body, _) = rest.split_once("\n}\n").unwrap();
        host::output_text(Command::new("sh").args(["-c", body, "sh"]).arg(path)).unwrap()
    }

    #[test]
    fn however_sh_is_named_the_first_failure_ends_the_script_on_the_host_and_in_the_guest() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for line in ["", "#!/bin/sh", "#! /bin/sh", "#!/usr/bin/env sh", "#! /usr/bin/env sh "] {
            fs::write(&file, format!("{line}\nfalse\ntrue\n")).unwrap();
            assert!(!command(file.path()).unwrap().status().unwrap().success(), "{line}");
            assert_eq!(guest_runner(file.path()), "sh -e\n", "{line}");
        }
    }

    #[test]
    fn a_script_for_another_interpreter_runs_by_itself() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for line in ["#!/bin/bash", "#! /usr/bin/env python3"] {
            fs::write(&file, format!("{line}\n")).unwrap();
            assert_eq!(command(file.path()).unwrap().get_program(), file.path().as_os_str());
            assert_eq!(guest_runner(file.path()), "env\n", "{line}");
        }
    }
}
