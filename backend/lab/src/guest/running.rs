//! A guest between QEMU's start and its end.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use super::{Guest, qemu, qmp};
use crate::error::{Doing, tail};
use crate::process::Process;
use crate::{Error, Result};

const QEMU_LOG: &str = "qemu.log";
const MAX_LINE_BYTES: u64 = 4096;
/// Past this much output, the older half is forgotten.
const MAX_OUTPUT_BYTES: usize = 4 << 20;
const MAX_QUEUED_LINES: usize = 256;

/// What a finished guest left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The script's standard output and error.
    pub output: String,
    /// The kernel's console.
    pub console: String,
}

/// A line from one of the guest's serial ports.
enum Line {
    Output(String),
    Message(String),
}

/// A live QEMU. Dropping this kills it.
pub struct Running {
    qemu: Process,
    lines: Receiver<Line>,
    output: String,
    status: Option<i32>,
    started: Instant,
    deadline: Duration,
    dir: TempDir,
}

impl Running {
    pub(super) fn start(guest: &Guest) -> Result<Self> {
        let dir =
            TempDir::with_prefix("drowse-").doing("make a folder in", std::env::temp_dir())?;
        let mut command = qemu::command(guest, dir.path())?;
        let (socket, log) = (dir.path().join(qemu::MESSAGE_SOCKET), dir.path().join(QEMU_LOG));
        let listener = UnixListener::bind(&socket).doing("listen on", &socket)?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(File::create(&log).doing("make", &log)?);
        tracing::debug!("{command:?}");
        let started = Instant::now();
        let mut qemu = Process::spawn(command, guest.deadline)?;

        let (sender, lines) = mpsc::sync_channel(MAX_QUEUED_LINES);
        let (stdout, messages) = (qemu.child.stdout.take().expect("it is piped"), sender.clone());
        thread::spawn(move || {
            forward(stdout, Line::Output, &sender);
            // If QEMU died before it connected, this ends the wait for it.
            let _ = UnixStream::connect(socket);
        });
        thread::spawn(move || {
            if let Ok((stream, _)) = listener.accept() {
                forward(stream, Line::Message, &messages);
            }
        });
        let deadline = guest.deadline;
        Ok(Self { qemu, lines, output: String::new(), status: None, started, deadline, dir })
    }

    /// Waits for the script to print a further line that holds `text`, and returns the line.
    pub fn wait_for(&mut self, text: &str) -> Result<String> {
        loop {
            match self.next_line()? {
                Some(Line::Output(line)) if line.contains(text) => {
                    return Ok(line.trim_end().into());
                }
                Some(_) => {}
                None => {
                    return Err(self.failure(&format!("the guest ended before it printed {text:?}")));
                }
            }
        }
    }

    /// Sends a line to the script's standard input. Wait for some output first: what is sent
    /// before the script starts is lost.
    pub fn send_line(&mut self, line: &str) -> Result<()> {
        let stdin = self.qemu.child.stdin.as_mut().expect("it is piped");
        writeln!(stdin, "{line}").doing("write to", "the guest")
    }

    /// Runs a QMP command, such as `stop`, `cont` or `system_reset`. `arguments` is a JSON
    /// object. Wait for some output first, so that QEMU is listening.
    pub fn qmp(&mut self, command: &str, arguments: &Value) -> Result<Value> {
        qmp::execute(&self.dir.path().join(qemu::QMP_SOCKET), command, arguments, self.deadline)
            .map_err(|error| self.failure(&format!("QEMU did not run {command}: {error}")))
    }

    /// QEMU's process id.
    pub fn id(&self) -> u32 {
        self.qemu.child.id()
    }

    /// Waits for the guest to power off. It is an error unless the script succeeded.
    pub fn finish(mut self) -> Result<Outcome> {
        while self.next_line()?.is_some() {}
        match self.status {
            Some(0) => Ok(Outcome { console: self.log(qemu::CONSOLE_LOG), output: self.output }),
            Some(status) => {
                Err(self.failure(&format!("the guest's script failed with status {status}")))
            }
            None => Err(self.failure("QEMU ended before the guest's script did")),
        }
    }

    /// `None` once QEMU has ended.
    fn next_line(&mut self) -> Result<Option<Line>> {
        let line = match self
            .lines
            .recv_timeout(self.deadline.saturating_sub(self.started.elapsed()))
        {
            Ok(line) => line,
            Err(RecvTimeoutError::Disconnected) if self.started.elapsed() < self.deadline => {
                return Ok(None);
            }
            Err(_) => return Err(Error::Deadline { deadline: self.deadline, log: self.logs() }),
        };
        match &line {
            Line::Output(text) => {
                if self.output.len() > MAX_OUTPUT_BYTES {
                    self.output.drain(..self.output.floor_char_boundary(MAX_OUTPUT_BYTES / 2));
                }
                self.output.push_str(text);
            }
            Line::Message(text) => {
                if let Some(status) = text.strip_prefix("exit ") {
                    self.status = status.trim().parse().ok();
                }
            }
        }
        Ok(Some(line))
    }

    fn failure(&self, what: &str) -> Error {
        Error::Guest { what: what.into(), log: self.logs() }
    }

    fn logs(&self) -> String {
        tail("The guest's output", &self.output)
            + &tail("Its console", &self.log(qemu::CONSOLE_LOG))
            + &tail("QEMU said", &self.log(QEMU_LOG))
    }

    fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.path().join(name)).unwrap_or_default()).into()
    }
}

fn forward(port: impl Read, kind: fn(String) -> Line, to: &SyncSender<Line>) {
    let mut port = BufReader::new(port);
    let mut line = Vec::new();
    while port
        .by_ref()
        .take(MAX_LINE_BYTES)
        .read_until(b'\n', &mut line)
        .is_ok_and(|count| count > 0)
        && to.send(kind(String::from_utf8_lossy(&line).into())).is_ok()
    {
        line.clear();
    }
}
