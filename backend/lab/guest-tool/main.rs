//! `drowse-lab`: what a workload's scripts call, inside the guest, to talk to the host and to pace
//! a player. It uses the standard library alone, because the build script compiles it.

mod pace;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::ExitCode;
use std::time::SystemTime;

const HOST: &str = "/dev/ttyS2";
const O_NOCTTY: i32 = 0o400;
const USAGE: &str = "usage: drowse-lab metric NAME NUMBER | mark NAME | dock | undock | progress DONE TOTAL | now | pace BYTES_PER_S FILE...";

fn main() -> ExitCode {
    let args: Vec<_> =
        std::env::args_os().skip(1).map(|arg| arg.to_string_lossy().into_owned()).collect();
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let result = match args[..] {
        ["metric" | "progress", _, _] => tell(&args.join(" ")).map(drop),
        ["mark", _] | ["dock" | "undock" | "stop"] => ask(&args.join(" ")),
        // The host checks the guest's clock against its own.
        [verb @ ("start" | "ran")] => uptime().and_then(|time| ask(&format!("{verb} {time}"))),
        ["now"] => print_now(),
        ["pace", rate, _, ..] => match rate.parse() {
            Ok(bytes_per_s) => pace::play(bytes_per_s, &args[2..]),
            Err(_) => Err(io::Error::other(USAGE)),
        },
        _ => Err(io::Error::other(USAGE)),
    };
    result.map_or_else(
        |error| {
            eprintln!("drowse-lab: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Sends one message, in one write so that it cannot mix with another process's.
fn tell(message: &str) -> io::Result<File> {
    let mut host = File::options().read(true).write(true).custom_flags(O_NOCTTY).open(HOST)?;
    host.write_all((message.replace(['\n', '\r'], " ") + "\n").as_bytes())?;
    Ok(host)
}

/// Sends one message and waits until the host has acted on it.
fn ask(message: &str) -> io::Result<()> {
    tell(message)?.read_exact(&mut [0])
}

/// Coarse, but a script that sets the date does not move it.
fn uptime() -> io::Result<String> {
    Ok(std::fs::read_to_string("/proc/uptime")?.split(' ').take(1).collect())
}

fn print_now() -> io::Result<()> {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_err(io::Error::other)?;
    writeln!(io::stdout(), "{:.6}", now.as_secs_f64())
}
