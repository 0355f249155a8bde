//! The server's end.

use std::io;
use std::os::unix::net as blocking;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::{Request, Response};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 4096;
/// A client that takes longer than this loses its place.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails when the process is out of file descriptors, which may pass.
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

/// Answers clients with `answer` until the future is dropped. It must run in a tokio runtime, and
/// the caller must have made `socket` open to its owner only.
pub async fn serve<A, F>(socket: blocking::UnixListener, answer: A) -> io::Result<()>
where
    A: Fn(Request) -> F + Clone + Send + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    socket.set_nonblocking(true)?;
    let listener = UnixListener::from_std(socket)?;
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let exchange = timeout(CLIENT_TIMEOUT, exchange(stream, answer.clone()));
        tokio::spawn(async move {
            // A client that went away has nobody to be told so.
            let _ = exchange.await;
            drop(place);
        });
    }
    Ok(())
}

async fn exchange<F: Future<Output = Response>>(
    mut stream: UnixStream,
    answer: impl Fn(Request) -> F,
) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line).await?;
    let response = match serde_json::from_slice(&line) {
        Ok(request) => answer(request).await,
        Err(_) if line.len() as u64 == MAX_REQUEST_BYTES => {
            Response::Refused(format!("a request is at most {MAX_REQUEST_BYTES} bytes"))
        }
        Err(error) => Response::Refused(format!("that is not a request it knows: {error}")),
    };
    stream.write_all((serde_json::to_string(&response)? + "\n").as_bytes()).await
}
