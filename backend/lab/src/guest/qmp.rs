//! One command over the QEMU Machine Protocol.

use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde_json::{Deserializer, Value, json};

/// What QEMU returns for the command, or its description of the error.
pub(super) fn execute(
    socket: &Path,
    command: &str,
    arguments: &Value,
    timeout: Duration,
) -> io::Result<Value> {
    let stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(timeout))?;
    let mut messages = Deserializer::from_reader(BufReader::new(&stream)).into_iter::<Value>();
    let mut ask = |request: Value| {
        (&stream).write_all(format!("{request}\n").as_bytes())?;
        // The greeting and events come in between.
        for message in messages.by_ref() {
            let mut message = message?;
            if let Some(value) = message.get_mut("return") {
                return Ok(value.take());
            }
            if let Some(error) = message.get("error") {
                return Err(io::Error::other(error["desc"].to_string()));
            }
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    };
    ask(json!({ "execute": "qmp_capabilities" }))?;
    ask(json!({ "execute": command, "arguments": arguments }))
}
