//! Listens for `aodvctl`. Each client has a task of its own, so none can hold up routing.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{Gid, Group};
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::time::timeout;
use tracing::{debug, warn};

use crate::control::{Reply, Request};
use crate::linux::{Context, Result, SystemError};

const LONGEST_REQUEST: u64 = 4096;
const MOST_CLIENTS: usize = 64;
/// Monitors stay connected, so they get only a share of the places.
const MOST_MONITORS: usize = 16;
/// How long a client may take to say what it wants, or to read one reply.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A request, and the way back to the client that made it.
pub(super) type Call = (Request, oneshot::Sender<Reply>);

/// The socket's entry in the file system, which is removed on drop.
pub(super) struct SocketFile(PathBuf);

impl SocketFile {
    pub(super) fn bind(path: &Path, group: Gid) -> Result<(Self, UnixListener)> {
        clear_stale_socket(path)?;
        let create = || {
            if let Some(directory) = path.parent() {
                DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
            }
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            io::Result::Ok((Self(path.to_owned()), socket))
        };
        let action = format!("create the control socket {}", path.display());
        let remedy =
            "give `--socket` or `control_socket` a path in a directory that aodvd may write to";
        let (file, socket) = create().cannot(&action, remedy)?;
        // Nobody can connect before `listen`, so there is no moment with looser permissions.
        file.admit(group)?;
        let listener = socket
            .listen(128)
            .and_then(|()| UnixListener::from_std(socket.into()))
            .cannot(&action, remedy)?;
        Ok((file, listener))
    }

    /// Lets the owner and `group` connect, and nobody else.
    pub(super) fn admit(&self, group: Gid) -> Result<()> {
        std::os::unix::fs::chown(&self.0, None, Some(group.as_raw()))
            .and_then(|()| fs::set_permissions(&self.0, Permissions::from_mode(0o660)))
            .cannot(
                format_args!("give {} to group {group}", self.0.display()),
                "make aodvd's user a member of `control_group`",
            )
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The group with this name or number, or else the daemon's own.
pub(super) fn find_group(name: Option<&str>) -> Result<Gid> {
    let Some(name) = name else {
        return Ok(Gid::effective());
    };
    let by_name = Group::from_name(name).ok().flatten().map(|group| group.gid);
    by_name.or(name.parse().ok().map(Gid::from_raw)).ok_or_else(|| {
        SystemError::new(
            format_args!("`control_group` names {name:?}, and there is no such group"),
            "create it with `groupadd --system`, or name another",
        )
    })
}

/// Removes what a killed daemon left behind, and nothing else.
fn clear_stale_socket(path: &Path) -> Result<()> {
    let Ok(metadata) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    let shown = path.display();
    let remedy = "give this daemon another path with `--socket` or `control_socket`";
    if !metadata.file_type().is_socket() {
        return Err(SystemError::new(format_args!("{shown} exists and is not a socket"), remedy));
    }
    // Without blocking, since the listener may be hung with a full backlog.
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
        .and_then(|socket| socket.connect(&SockAddr::unix(path)?));
    match probe.as_ref().map_err(io::Error::kind) {
        Err(io::ErrorKind::ConnectionRefused) => {
            fs::remove_file(path).cannot(format_args!("remove the stale socket {shown}"), remedy)
        }
        Ok(()) | Err(io::ErrorKind::WouldBlock) => {
            Err(SystemError::new(format_args!("another daemon is listening on {shown}"), remedy))
        }
        Err(_) => probe.cannot(format_args!("tell whether {shown} is in use"), remedy),
    }
}

/// Accepts clients for as long as the daemon runs.
pub(super) async fn serve(
    listener: UnixListener,
    calls: mpsc::Sender<Call>,
    events: broadcast::Sender<Value>,
) {
    let places = Arc::new(Semaphore::new(MOST_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let (calls, events) = (calls.clone(), events.clone());
                tokio::spawn(async move {
                    if let Err(error) = serve_client(stream, calls, events).await {
                        debug!("dropped a control client: {error}");
                    }
                    drop(place);
                });
            }
            Err(error) => {
                warn!("cannot accept a control client: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn serve_client(
    mut stream: UnixStream,
    calls: mpsc::Sender<Call>,
    events: broadcast::Sender<Value>,
) -> io::Result<()> {
    let mut line = Vec::new();
    timeout(
        TIMEOUT,
        BufReader::new((&mut stream).take(LONGEST_REQUEST)).read_until(b'\n', &mut line),
    )
    .await??;
    let reply = match serde_json::from_slice(&line) {
        Ok(Request::Monitor) if events.receiver_count() < MOST_MONITORS => {
            return monitor(stream, events.subscribe()).await;
        }
        Ok(Request::Monitor) => {
            Reply::Error(format!("{MOST_MONITORS} monitors are connected already; close one"))
        }
        Ok(request) => {
            let (sender, answer) = oneshot::channel();
            let _ = calls.send((request, sender)).await;
            answer
                .await
                .unwrap_or_else(|_| Reply::Error("aodvd is stopping; start it again".into()))
        }
        Err(_) if line.len() as u64 == LONGEST_REQUEST => {
            Reply::Error(format!("the request is over {LONGEST_REQUEST} bytes; shorten it"))
        }
        Err(error) => Reply::Error(format!(
            "aodvd does not understand the request: {error}; if it was upgraded, restart it"
        )),
    };
    send(&mut stream, &reply).await
}

async fn monitor(mut stream: UnixStream, mut events: broadcast::Receiver<Value>) -> io::Result<()> {
    // Tells the client that it will miss nothing from here on.
    send(&mut stream, &Reply::Ok(Value::Null)).await?;
    loop {
        let event = tokio::select! {
            event = events.recv() => event,
            // A quiet mesh has no event whose failed write would show that the client has left.
            _ = stream.read_u8() => return Ok(()),
        };
        let event = match event {
            Ok(event) => event,
            Err(RecvError::Lagged(count)) => {
                serde_json::json!({ "event": "missed", "count": count })
            }
            Err(RecvError::Closed) => return Ok(()),
        };
        send(&mut stream, &Reply::Ok(event)).await?;
    }
}

async fn send(stream: &mut UnixStream, reply: &Reply) -> io::Result<()> {
    let mut line = serde_json::to_vec(reply)?;
    line.push(b'\n');
    timeout(TIMEOUT, stream.write_all(&line)).await?
}
