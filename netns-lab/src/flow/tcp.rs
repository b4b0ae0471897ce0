//! A TCP transfer between two nodes.

use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::libc::MSG_NOSIGNAL;
use socket2::{Domain, Socket, Type};

use crate::mesh::Mesh;

/// How long a thread waits before it looks whether the transfer is over.
const NAP: Duration = Duration::from_millis(50);
const CHUNK: usize = 1 << 16;

/// What is to be sent: `bytes`, or as much as there is time for.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    pub port: u16,
    pub bytes: Option<u64>,
    pub begin: Instant,
    pub end: Instant,
}

/// When the receiver read how many bytes.
pub type Arrivals = Vec<(Instant, usize)>;

/// A transfer under way. Dropping it ends the transfer.
pub struct Running {
    is_cancelled: Arc<AtomicBool>,
    receiver: Option<JoinHandle<Arrivals>>,
}

impl Transfer {
    /// Starts the transfer in the background. If it cannot connect, it keeps trying.
    pub fn start(self, mesh: &Mesh) -> Result<Running> {
        let open =
            |node| mesh.endpoint(node).enter(|| Socket::new(Domain::IPV4, Type::STREAM, None));
        let (outlet, listener) = (open(self.from)?, open(self.to)?);
        // The host's default must not decide the figure.
        outlet.set_tcp_congestion(b"cubic").context("cannot use CUBIC; load tcp_cubic")?;
        outlet.set_write_timeout(Some(NAP))?;
        listener.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, self.port)).into())?;
        listener.listen(1)?;
        listener.set_read_timeout(Some(NAP))?;

        let target = SocketAddr::from((mesh.endpoint(self.to).address(), self.port));
        let is_cancelled = Arc::new(AtomicBool::new(false));
        let flag = is_cancelled.clone();
        let goes_on = move || Instant::now() < self.end && !flag.load(Ordering::Relaxed);
        let receiver = thread::spawn(move || {
            thread::scope(|scope| {
                scope.spawn(|| self.send(&outlet, target, &goes_on));
                let arrivals = self.receive(&listener, &goes_on).unwrap_or_default();
                // What is still unsent must not load the mesh after the end.
                let _ = outlet.set_linger(Some(Duration::ZERO));
                arrivals
            })
        });
        Ok(Running { is_cancelled, receiver: Some(receiver) })
    }

    fn send(&self, socket: &Socket, target: SocketAddr, goes_on: impl Fn() -> bool) {
        while let Some(wait) = self.begin.checked_duration_since(Instant::now())
            && goes_on()
        {
            thread::sleep(wait.min(NAP));
        }
        while goes_on()
            && let Err(error) = socket.connect(&target.into())
        {
            if matches!(error.kind(), ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable) {
                thread::sleep(NAP);
            } else if socket.peer_addr().is_ok() {
                break;
            }
        }
        let (chunk, mut left) = (vec![0; CHUNK], self.bytes.unwrap_or(u64::MAX));
        while goes_on() && left > 0 {
            match socket.send_with_flags(&chunk[..left.min(CHUNK as u64) as usize], MSG_NOSIGNAL) {
                Ok(length) => left -= length as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => return,
            }
        }
    }

    fn receive(&self, listener: &Socket, goes_on: impl Fn() -> bool) -> Option<Arrivals> {
        let mut tries = std::iter::from_fn(|| goes_on().then(|| listener.accept()));
        // It has the listener's timeout.
        let (mut stream, _) = tries.find_map(Result::ok)?;
        let (mut arrivals, mut buffer, sent) = (Vec::new(), vec![0; CHUNK], vec![0; CHUNK]);
        let mut left = self.bytes.unwrap_or(u64::MAX);
        while goes_on() && left > 0 {
            match stream.read(&mut buffer) {
                // Altered data ends the transfer.
                Ok(length @ 1..) if buffer[..length] == sent[..length] => {
                    left -= length as u64;
                    arrivals.extend(goes_on().then(|| (Instant::now(), length)));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => break,
            }
        }
        Some(arrivals)
    }
}

impl Running {
    /// Waits for the end.
    pub fn finish(mut self) -> Arrivals {
        let receiver = self.receiver.take().expect("only this takes it");
        receiver.join().expect("a transfer does not panic")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }
}
