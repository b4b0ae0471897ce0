//! A blocking client of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::{Reply, Request};

const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("aodvd is not listening on {}; start it, or name its socket with --socket", .0.display())]
    NotRunning(PathBuf),
    #[error("no permission to use {}; run aodvctl as root, or join the group that owns the socket", .0.display())]
    Forbidden(PathBuf),
    #[error("aodvd did not answer within {} s; see whether it is stopped or overloaded", TIMEOUT.as_secs())]
    NoAnswer,
    #[error("aodvd closed the connection; see its log for why it stopped")]
    Closed,
    #[error("cannot talk to aodvd on {}: {}; check the path that --socket names", .0.display(), .1)]
    Broken(PathBuf, io::Error),
    #[error("aodvd's reply makes no sense: {0}; use the aodvctl that came with the running daemon")]
    Unreadable(#[from] serde_json::Error),
    /// The daemon's own words.
    #[error("{0}")]
    Refused(String),
}

/// Sends one request and returns the answer.
pub fn ask(socket: &Path, request: &Request) -> Result<Value, ClientError> {
    Connection::open(socket, request)?.next_reply()
}

/// A request that has been sent. Only `monitor` has more than one reply.
pub struct Connection {
    socket: PathBuf,
    replies: BufReader<UnixStream>,
}

impl Connection {
    pub fn open(socket: &Path, request: &Request) -> Result<Self, ClientError> {
        let mut line = serde_json::to_vec(request)?;
        line.push(b'\n');
        // A discovery takes as long as its configured retries do.
        let unbounded = matches!(request, Request::Monitor | Request::Discover { .. });
        let connect = || {
            let mut stream = UnixStream::connect(socket)?;
            stream.set_read_timeout((!unbounded).then_some(TIMEOUT))?;
            stream.write_all(&line)?;
            Ok(stream)
        };
        let stream = connect().map_err(|error| explain(socket, error))?;
        Ok(Self { socket: socket.to_owned(), replies: BufReader::new(stream) })
    }

    pub fn next_reply(&mut self) -> Result<Value, ClientError> {
        let mut line = String::new();
        if self.replies.read_line(&mut line).map_err(|error| explain(&self.socket, error))? == 0 {
            return Err(ClientError::Closed);
        }
        match serde_json::from_str(&line)? {
            Reply::Ok(value) => Ok(value),
            Reply::Error(message) => Err(ClientError::Refused(message)),
        }
    }
}

fn explain(socket: &Path, error: io::Error) -> ClientError {
    let socket = socket.to_owned();
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            ClientError::NotRunning(socket)
        }
        io::ErrorKind::PermissionDenied => ClientError::Forbidden(socket),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => ClientError::NoAnswer,
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => ClientError::Closed,
        _ => ClientError::Broken(socket, error),
    }
}
