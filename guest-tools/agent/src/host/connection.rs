//! Connects to the host, and connects again whenever it goes away.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::{PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use drowse_protocol::{
    FromGuest, FromHost, Hello, Hint, Line, Lines, Notice, VERSION, Welcome, encode,
};
use socket2::Socket;

use super::{Address, Host, HostEvent};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

impl Host {
    /// Keeps a connection to `address` for as long as the process runs. It returns when the first
    /// attempt has succeeded or failed.
    pub(crate) fn connect(&self, address: Address) -> io::Result<()> {
        let (tried, first_attempt) = mpsc::channel::<()>();
        let host = self.clone();
        thread::Builder::new().name("host".into()).spawn(move || {
            let (mut tried, mut delay) = (Some(tried), FIRST_RETRY);
            loop {
                let Err(error) = host.converse(&address, &mut || {
                    (tried, delay) = (None, FIRST_RETRY);
                });
                tracing::debug!("no connection to the host: {error}");
                host.state().status.problem = Some(format!("no connection to the host: {error}"));
                tried = None;
                thread::sleep(delay);
                delay = (delay * 2).min(LONGEST_RETRY);
            }
        })?;
        // The thread answers by dropping its end.
        let _ = first_attempt.recv();
        Ok(())
    }

    fn converse(
        &self,
        address: &Address,
        welcomed: &mut dyn FnMut(),
    ) -> io::Result<std::convert::Infallible> {
        let socket = &address.connect()?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        (&*socket).write_all(&encode(&FromGuest::Hello(Hello { version: VERSION })))?;
        let mut reader = Reader { socket, lines: Lines::default(), messages: Vec::new() };
        match reader.next()? {
            FromHost::Welcome(welcome) if welcome.version == VERSION => self.begin(welcome),
            FromHost::Refused(reason) => return Err(io::Error::other(format!("{reason:?}"))),
            _ => return Err(io::Error::other("it does not speak this version of the protocol")),
        }
        welcomed();
        thread::scope(|scope| {
            scope.spawn(|| {
                // The reader reports the end of the connection, which this brings about.
                let _ = self.write_while_connected(socket);
                let _ = socket.shutdown(Shutdown::Both);
            });
            let outcome = self.read_notices(&mut reader);
            let mut state = self.state();
            (state.status.connected, state.status.drive_ready) = (false, false);
            drop(state);
            self.0.changed.notify_all();
            let _ = socket.shutdown(Shutdown::Both);
            outcome
        })
    }

    fn begin(&self, welcome: Welcome) {
        let ready = welcome.ready;
        let mut state = self.state();
        (state.welcome, state.disk) = (Some(welcome), None);
        drop(state);
        self.disk();
        let mut state = self.state();
        state.unsent = encode(&FromGuest::Hint(Hint::Reset));
        (state.status.connected, state.status.drive_ready) = (true, ready);
        state.status.connections += 1;
        state.publish(HostEvent::Connected);
    }

    fn read_notices(&self, reader: &mut Reader<'_>) -> io::Result<std::convert::Infallible> {
        reader.socket.set_read_timeout(None)?;
        loop {
            if let FromHost::Notice(notice) = reader.next()? {
                let mut state = self.state();
                state.status.drive_ready = notice != Notice::Resting;
                state.publish(HostEvent::Notice(notice));
            }
        }
    }

    fn write_while_connected(&self, mut socket: &Socket) -> io::Result<()> {
        loop {
            let mut state = (self.0.changed)
                .wait_while(self.state(), |state| {
                    state.status.connected && state.unsent.is_empty() && state.unreported == 0
                })
                .unwrap_or_else(PoisonError::into_inner);
            if !state.status.connected {
                return Ok(());
            }
            let mut lines = std::mem::take(&mut state.unsent);
            if state.unreported > 0 {
                lines.extend(encode(&FromGuest::Lost(std::mem::take(&mut state.unreported))));
            }
            drop(state);
            socket.write_all(&lines)?;
        }
    }
}

struct Reader<'a> {
    socket: &'a Socket,
    lines: Lines,
    /// Those of the last read that have not been taken.
    messages: Vec<FromHost>,
}

impl Reader<'_> {
    /// The next message that this version knows.
    fn next(&mut self) -> io::Result<FromHost> {
        let mut buffer = [0; 1024];
        while self.messages.is_empty() {
            let bytes = match self.socket.read(&mut buffer) {
                Ok(0) => return Err(io::Error::other("it closed the connection")),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            };
            self.lines.feed(&buffer[..bytes], |line| {
                if let Line::Complete(text) = line {
                    self.messages.extend(serde_json::from_slice::<FromHost>(text));
                }
            });
        }
        Ok(self.messages.remove(0))
    }
}
