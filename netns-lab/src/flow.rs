//! A constant-rate UDP flow between two nodes, with the fate of every datagram.
//!
//! ```no_run
//! # use netns_lab::{flow::Flow, mesh::Mesh};
//! # let mesh = Mesh::builder(2).line().build()?;
//! let record = Flow::new(0, 1).rate(50.0).count(100).run(&mesh)?;
//! assert_eq!(record.delivered(), 100);
//! # anyhow::Ok(())
//! ```

use std::net::{Ipv4Addr, Shutdown, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use crate::mesh::{Mesh, wait_for};

/// A datagram starts with its number, so it cannot be shorter.
pub const SMALLEST_DATAGRAM: usize = 8;

/// How long [`Running::finish`] waits for datagrams that are still under way.
const GRACE: Duration = Duration::from_secs(2);

/// The description of a flow: by default 100 datagrams of 512 bytes, 50 a second.
#[derive(Clone, Debug)]
#[must_use]
pub struct Flow {
    from: usize,
    to: usize,
    rate: f64,
    size: usize,
    count: usize,
    port: u16,
    target: Option<Ipv4Addr>,
    begin: Option<Instant>,
}

impl Flow {
    /// A flow between the nodes with these numbers.
    pub fn new(from: usize, to: usize) -> Self {
        Self { from, to, rate: 50.0, size: 512, count: 100, port: 0, target: None, begin: None }
    }

    /// Datagrams a second.
    pub fn rate(self, rate: f64) -> Self {
        Self { rate, ..self }
    }

    /// Bytes of UDP payload.
    pub fn size(self, size: usize) -> Self {
        Self { size, ..self }
    }

    /// How many datagrams to send, unless stopped earlier.
    pub fn count(self, count: usize) -> Self {
        Self { count, ..self }
    }

    /// The receiver's port; by default any free one.
    pub fn port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    /// Sends to this address in place of the receiver's first.
    pub fn target(self, target: Ipv4Addr) -> Self {
        Self { target: Some(target), ..self }
    }

    /// When the first datagram is due; by default at once.
    pub fn begin(self, begin: Instant) -> Self {
        Self { begin: Some(begin), ..self }
    }

    /// Sends the whole flow, and says what became of it.
    pub fn run(self, mesh: &Mesh) -> Result<Record> {
        Ok(self.start(mesh)?.finish())
    }

    /// Starts the flow in the background.
    pub fn start(self, mesh: &Mesh) -> Result<Running> {
        ensure!(self.size >= SMALLEST_DATAGRAM, "a datagram has {SMALLEST_DATAGRAM} bytes or more");
        ensure!(self.rate > 0.0, "a flow's rate must be above 0");
        let open = |node, port| {
            mesh.node(node)
                .enter(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)))
                .with_context(|| format!("cannot open UDP port {port} on node {node}"))
        };
        let (outlet, inlet) = (open(self.from, 0)?, open(self.to, self.port)?);
        // A full queue must lose the datagram, not hold up the ones after it.
        outlet.set_nonblocking(true)?;
        setsockopt(&inlet, sockopt::RcvBufForce, &(4 << 20))?;
        let target = (self.target.unwrap_or(mesh.address(self.to)), inlet.local_addr()?.port());

        let shared = Arc::new(Shared::default());
        let (for_sender, for_receiver, size) = (shared.clone(), shared.clone(), self.size);
        Ok(Running {
            shared,
            inlet: inlet.try_clone()?,
            receiver: Some(thread::spawn(move || receive(&inlet, size, &for_receiver))),
            sender: Some(thread::spawn(move || self.send(&outlet, target, &for_sender))),
        })
    }

    fn send(&self, socket: &UdpSocket, target: (Ipv4Addr, u16), shared: &Shared) {
        let begin = self.begin.unwrap_or_else(Instant::now);
        for number in 0..self.count {
            let due = begin + Duration::from_secs_f64(number as f64 / self.rate);
            loop {
                if shared.stop_sending.load(Ordering::Relaxed) {
                    return;
                }
                let Some(wait) = due.checked_duration_since(Instant::now()) else {
                    break;
                };
                thread::park_timeout(wait);
            }
            let bytes = payload(number, self.size);
            shared.datagrams().push(Datagram { sent: Instant::now(), delay: None });
            // A datagram that the kernel refuses, for want of a route, is lost like any other.
            let _ = socket.send_to(&bytes, target);
        }
    }
}

/// Every byte depends on the number, so that the receiver notices tampering.
fn payload(number: usize, size: usize) -> Vec<u8> {
    (number as u64).to_be_bytes().into_iter().cycle().take(size).collect()
}

fn receive(socket: &UdpSocket, size: usize, shared: &Shared) {
    let mut buffer = vec![0; size + 1];
    while !shared.stop_receiving.load(Ordering::Relaxed) {
        let Ok(length) = socket.recv(&mut buffer) else {
            continue;
        };
        let bytes = &buffer[..length];
        let Some(number) = bytes.first_chunk().map(|&head| u64::from_be_bytes(head) as usize)
        else {
            continue;
        };
        if bytes == payload(number, size)
            && let Some(datagram) = shared.datagrams().get_mut(number)
        {
            datagram.delay.get_or_insert(datagram.sent.elapsed());
        }
    }
}

#[derive(Debug, Default)]
struct Shared {
    datagrams: Mutex<Vec<Datagram>>,
    stop_sending: AtomicBool,
    stop_receiving: AtomicBool,
}

impl Shared {
    fn datagrams(&self) -> MutexGuard<'_, Vec<Datagram>> {
        self.datagrams.lock().expect("a flow's threads do not panic")
    }
}

/// A flow under way. Dropping it ends the flow.
#[derive(Debug)]
pub struct Running {
    shared: Arc<Shared>,
    inlet: UdpSocket,
    sender: Option<JoinHandle<()>>,
    receiver: Option<JoinHandle<()>>,
}

impl Running {
    /// What has happened so far.
    pub fn so_far(&self) -> Record {
        Record { datagrams: self.shared.datagrams().clone() }
    }

    /// Whether the last datagram has left.
    pub fn is_sent(&self) -> bool {
        self.sender.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits until all is sent, and up to two seconds more for what is under way.
    pub fn finish(mut self) -> Record {
        if let Some(sender) = self.sender.take() {
            let _ = sender.join();
        }
        wait_for(GRACE, || (self.so_far().lost() == 0).then_some(()));
        self.so_far()
    }

    /// Sends no more, and waits as [`Self::finish`] does.
    pub fn stop(self) -> Record {
        self.stop_sending();
        self.finish()
    }

    fn stop_sending(&self) {
        self.shared.stop_sending.store(true, Ordering::Relaxed);
        if let Some(sender) = &self.sender {
            sender.thread().unpark();
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop_sending();
        self.shared.stop_receiving.store(true, Ordering::Relaxed);
        // On an unconnected socket this reports an error, but still wakes the receiver.
        let _ = SockRef::from(&self.inlet).shutdown(Shutdown::Read);
        // The receiver's port is free again only once its thread has ended.
        for thread in [self.sender.take(), self.receiver.take()].into_iter().flatten() {
            let _ = thread.join();
        }
    }
}

/// The fate of one datagram.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    /// When it was sent.
    pub sent: Instant,
    /// How long its first unaltered copy took, if one came.
    pub delay: Option<Duration>,
}

/// The fate of a flow's datagrams, in the order of sending.
#[derive(Clone, Debug)]
pub struct Record {
    /// One entry for each datagram sent.
    pub datagrams: Vec<Datagram>,
}

impl Record {
    /// How many were sent.
    pub fn sent(&self) -> usize {
        self.datagrams.len()
    }

    /// How many arrived unaltered.
    pub fn delivered(&self) -> usize {
        self.datagrams.iter().filter(|datagram| datagram.delay.is_some()).count()
    }

    /// How many did not.
    pub fn lost(&self) -> usize {
        self.sent() - self.delivered()
    }

    /// The share that arrived, from 0 to 1; 0 if none was sent.
    pub fn delivery(&self) -> f64 {
        self.delivered() as f64 / self.sent().max(1) as f64
    }

    /// The part that was sent from `instant` on.
    pub fn since(&self, instant: Instant) -> Self {
        let later = self.datagrams.iter().filter(|datagram| datagram.sent >= instant);
        Self { datagrams: later.copied().collect() }
    }

    /// The longest time for which the receiver got nothing, from the first sending to the last.
    /// It is never much less than the time between two datagrams.
    pub fn longest_outage(&self) -> Duration {
        self.datagrams.first().map_or(Duration::ZERO, |first| self.longest_outage_after(first.sent))
    }

    /// Like [`Self::longest_outage`], from `instant` on.
    pub fn longest_outage_after(&self, instant: Instant) -> Duration {
        let arrivals =
            self.datagrams.iter().filter_map(|datagram| Some(datagram.sent + datagram.delay?));
        let end = self.datagrams.last().map(|last| last.sent);
        let mut marks: Vec<_> =
            arrivals.chain(end).filter(|&mark| mark > instant).chain([instant]).collect();
        marks.sort();
        marks.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }
}
