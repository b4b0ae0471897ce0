//! A UDP flow between two nodes, with the fate of every datagram.
//!
//! ```no_run
//! # use netns_lab::{flow::Flow, mesh::Mesh};
//! # let mesh = Mesh::builder(2).line().build()?;
//! let record = Flow::new(0, 1).rate(50.0).count(100).run(&mesh)?;
//! assert_eq!(record.delivered(), 100);
//! # anyhow::Ok(())
//! ```

mod record;
pub(crate) mod tcp;

use std::net::{Ipv4Addr, Shutdown, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::libc::MSG_DONTWAIT;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

pub use record::{Datagram, Record};

use crate::mesh::{Mesh, Timebase, wait_for};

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
    schedule: Option<Vec<Duration>>,
    response: Option<usize>,
    timebase: Timebase,
}

impl Flow {
    /// A flow between the nodes with these numbers.
    pub fn new(from: usize, to: usize) -> Self {
        Self {
            from,
            to,
            rate: 50.0,
            size: 512,
            count: 100,
            port: 0,
            target: None,
            begin: None,
            schedule: None,
            response: None,
            timebase: Timebase::default(),
        }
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

    /// Sends a datagram at each of these times after the beginning, whatever the rate and count.
    pub fn schedule(self, times: Vec<Duration>) -> Self {
        Self { count: times.len(), schedule: Some(times), ..self }
    }

    /// Has each datagram answered with this many bytes. It is delivered once the answer is back.
    pub fn response(self, size: usize) -> Self {
        Self { response: Some(size), ..self }
    }

    /// Keeps time by this in place of the wall clock.
    pub(crate) fn timebase(self, timebase: Timebase) -> Self {
        Self { timebase, ..self }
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
            mesh.endpoint(node)
                .enter(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)))
                .with_context(|| format!("cannot open UDP port {port} on node {node}"))
        };
        let (outlet, inlet) = (open(self.from, 0)?, open(self.to, self.port)?);
        for socket in [&outlet, &inlet] {
            setsockopt(socket, sockopt::RcvBufForce, &(4 << 20))?;
        }
        let target =
            (self.target.unwrap_or(mesh.endpoint(self.to).address()), inlet.local_addr()?.port());

        let shared = Arc::new(Shared { timebase: self.timebase.clone(), ..Shared::default() });
        let mut running = Running { shared: shared.clone(), sender: None, receivers: Vec::new() };
        match self.response {
            None => running.listen(inlet, self.size, None)?,
            Some(response) => {
                running.listen(inlet, self.size, Some(response))?;
                running.listen(outlet.try_clone()?, response, None)?;
            }
        }
        running.sender = Some(thread::spawn(move || self.send(&outlet, target, &shared)));
        Ok(running)
    }

    fn send(&self, socket: &UdpSocket, target: (Ipv4Addr, u16), shared: &Shared) {
        let begin = self.begin.unwrap_or_else(|| self.timebase.now());
        for number in 0..self.count {
            let steady = || Duration::from_secs_f64(number as f64 / self.rate);
            let due = begin + self.schedule.as_ref().map_or_else(steady, |times| times[number]);
            if !self.timebase.sleep_until(due, || shared.stop_sending.load(Ordering::Relaxed)) {
                return;
            }
            let bytes = payload(number, self.size);
            shared.datagrams().push(Datagram { sent: self.timebase.now(), delay: None });
            send_now(socket, &bytes, target.into());
        }
    }
}

/// Every byte depends on the number, so that the receiver notices tampering.
fn payload(number: usize, size: usize) -> Vec<u8> {
    (number as u64).to_be_bytes().into_iter().cycle().take(size).collect()
}

/// A full queue must lose the datagram, not hold up the ones after it. One that the kernel refuses,
/// for want of a route, is lost like any other.
fn send_now(socket: &UdpSocket, bytes: &[u8], target: SocketAddr) {
    let _ = SockRef::from(socket).send_to_with_flags(bytes, &target.into(), MSG_DONTWAIT);
}

/// Answers each unaltered datagram with a `response`, or else notes its arrival.
fn receive(socket: &UdpSocket, size: usize, response: Option<usize>, shared: &Shared) {
    let mut buffer = vec![0; size + 1];
    while !shared.stop_receiving.load(Ordering::Relaxed) {
        let Ok((length, sender)) = socket.recv_from(&mut buffer) else {
            continue;
        };
        let bytes = &buffer[..length];
        let Some(number) = number_of(bytes).filter(|&number| bytes == payload(number, size)) else {
            continue;
        };
        if let Some(response) = response {
            send_now(socket, &payload(number, response), sender);
        } else if let Some(datagram) = shared.datagrams().get_mut(number) {
            datagram.delay.get_or_insert(shared.timebase.now() - datagram.sent);
        }
    }
}

/// A datagram's place in its flow.
pub(crate) fn number_of(payload: &[u8]) -> Option<usize> {
    Some(u64::from_be_bytes(*payload.first_chunk()?) as usize)
}

#[derive(Debug, Default)]
struct Shared {
    timebase: Timebase,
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
    sender: Option<JoinHandle<()>>,
    receivers: Vec<(UdpSocket, JoinHandle<()>)>,
}

impl Running {
    fn listen(&mut self, socket: UdpSocket, size: usize, response: Option<usize>) -> Result<()> {
        let (handle, shared) = (socket.try_clone()?, self.shared.clone());
        let thread = thread::spawn(move || receive(&socket, size, response, &shared));
        self.receivers.push((handle, thread));
        Ok(())
    }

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
        let receivers = self.receivers.drain(..).map(|(socket, thread)| {
            // On an unconnected socket this reports an error, but still wakes the receiver.
            let _ = SockRef::from(&socket).shutdown(Shutdown::Read);
            thread
        });
        // The receiver's port is free again only once its thread has ended.
        for thread in receivers.chain(self.sender.take()) {
            let _ = thread.join();
        }
    }
}
