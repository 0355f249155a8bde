//! Finds and runs the host's programs.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::error::Doing;
use crate::{Error, Result, interrupt};

/// A program by path, or by name on `PATH` and in the `sbin` folders, which users' paths lack.
pub(crate) fn find(program: &Path) -> Option<PathBuf> {
    let runs = |path: &PathBuf| {
        path.metadata().is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o111 != 0)
    };
    let found = if program.components().count() > 1 {
        Some(program.to_owned()).filter(runs)
    } else {
        env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
            .map(|dir| dir.join(program))
            .find(runs)
    };
    std::path::absolute(found?).ok()
}

/// A command for `program`, or the advice to install `package`.
pub(crate) fn tool(program: &str, package: &str) -> Result<Command> {
    let missing = || Error::NotInstalled { what: program.into(), packages: package.into() };
    let mut command = Command::new(find(program.as_ref()).ok_or_else(missing)?);
    command.env("LC_ALL", "C").stdin(Stdio::null());
    Ok(command)
}

/// Runs a short command to its end and returns what it printed.
pub(crate) fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().doing("run", command.get_program())?;
    // Ctrl-C reaches the command too, and is then why it failed.
    interrupt::check()?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let log = String::from_utf8_lossy(&output.stderr);
    Err(Error::exited(command.get_program().to_string_lossy(), output.status, &log))
}

pub(crate) fn output_text(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&output(command)?).into())
}

/// The files that the loader needs in order to start `program`.
pub(crate) fn libraries(program: &Path) -> Result<Vec<PathBuf>> {
    let mut ldd = tool("ldd", "libc-bin")?;
    // It fails for a static program, which needs nothing.
    let listing = ldd.env_remove("LD_PRELOAD").arg(program).output().doing("run", "ldd")?.stdout;
    let mut found = Vec::new();
    for line in String::from_utf8_lossy(&listing).lines().map(str::trim) {
        let (name, place) = line.split_once(" => ").unwrap_or((line, line));
        if place == "not found" {
            return Err(Error::Invalid(format!(
                "{program:?} needs the library {name}, which the host lacks: install it"
            )));
        }
        let path = place.rsplit_once(" (").map_or(place, |(path, _address)| path);
        found.extend(path.starts_with('/').then(|| PathBuf::from(path)));
    }
    // The loader finds libraries outside its built-in folders through this index.
    let index = PathBuf::from("/etc/ld.so.cache");
    found.extend((!found.is_empty() && index.exists()).then_some(index));
    Ok(found)
}

/// What a program has logged, if anything.
pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into()
}

/// A private folder for sockets and other small files.
pub(crate) fn temp_dir() -> Result<TempDir> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("drowse-").permissions(PermissionsExt::from_mode(0o700));
    builder.tempdir().doing("make a folder in", env::temp_dir())
}

/// `text` as one word of a shell command.
pub(crate) fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_word_reaches_the_shell_unchanged() {
        let word = "it's $(x) `y` \"z\"\n\\";
        let script = format!("printf %s {}", quote(word));
        assert_eq!(output_text(Command::new("sh").args(["-c", &script])).unwrap(), word);
    }
}
