//! Gives the node what arrives, and carries out what it answers.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde_json::Value;
use tokio::signal::unix::Signal;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::task::{JoinHandle, yield_now};
use tracing::{debug, info, warn};

use super::BUG_REMEDY;
use super::control_socket::{Call, SocketFile};
use super::held::Held;
use super::host::Host;
use super::queues::{self, Queues};
use super::radios::Demand;
use super::sensors::Sensors;
use super::sockets::InterfaceSockets;

use super::capture::read_frames;
use super::state_file::StateFile;
use super::supervisor;
use super::workers::Workers;
use crate::config::{Arguments, Config};
use crate::control::{KernelStats, Reply};
use crate::linux::filter::Program;
use crate::linux::udp::Datagram;
use crate::linux::{Result, SystemError};
use crate::node::report::Snapshot;
use crate::node::{Input, Node, Output};
use crate::routing::{InterfaceId, LocalConfig};
use crate::support::{Instant, earliest};
use crate::wire::frame::LinkType;
use crate::wire::unaddressed;

/// How long input is read before timers and signals get their turn. That is enough for what a
/// stall leaves behind, and keeps a flood from shutting them out, however slow the processor.
const LONGEST_READ: Duration = Duration::from_millis(100);
/// So many rounds are read even after that, since a stall may have used up the time.
const FEWEST_ROUNDS: usize = 32;
/// Lets a burst of changes from outside end before the kernel is read.
const SYNC_DELAY: Duration = Duration::from_millis(10);
const SAVE_RETRY: Duration = Duration::from_secs(5);
const SYNC_RETRY: Duration = Duration::from_secs(1);
/// Under heavy traffic, frames are read this often. Waking for each costs more than reading it.
const BATCH_INTERVAL: Duration = Duration::from_millis(10);
/// Keeps a distant deadline within the timer's range.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);
const LARGEST_PACKET: usize = 65_535;

pub(super) struct Signals {
    pub(super) terminate: Signal,
    pub(super) interrupt: Signal,
    pub(super) hang_up: Signal,
}

pub(super) struct Daemon {
    pub(super) arguments: Arguments,
    pub(super) config: Config,
    pub(super) node: Node,
    /// Where the node's time begins.
    pub(super) origin: std::time::Instant,
    pub(super) host: Host,
    pub(super) state: StateFile,
    pub(super) workers: Workers,
    pub(super) signals: Signals,
    pub(super) sensors: Sensors,
    pub(super) socket_file: SocketFile,
    pub(super) server: JoinHandle<()>,
    pub(super) calls: mpsc::Receiver<Call>,
    pub(super) events: broadcast::Sender<Value>,
    /// The clients of `discover`, by destination.
    pub(super) discoveries: BTreeMap<Ipv4Addr, Vec<oneshot::Sender<Reply>>>,
    /// The answer to the last [`Input::Status`].
    pub(super) snapshot: Option<Box<Snapshot>>,
    /// What the node was last told.
    pub(super) local: Option<LocalConfig>,
    pub(super) sync_at: Option<Instant>,
    /// Set while the state file cannot be written.
    pub(super) save_at: Option<Instant>,
    pub(super) sync_error: Option<String>,
    /// When systemd is next to hear from us.
    pub(super) report_at: Option<Instant>,
    pub(super) queues: Queues,
    pub(super) held: Held,
    /// Since when input has been read without a pause.
    pub(super) reading_since: Option<Instant>,
    pub(super) is_traffic_heavy: bool,
    pub(super) stats: KernelStats,
}

impl Daemon {
    pub(super) async fn run(mut self) -> Result<()> {
        let outcome = match self.route().await {
            Ok(()) => {
                supervisor::report_stopping();
                self.feed(Input::Stop).await
            }
            // Nothing is saved, so the next start is as careful as after a crash.
            Err(error) => Err(error),
        };
        let restored = self.host.restore(&mut self.state).await;
        outcome.and(restored).inspect(|()| info!("stopped"))
    }

    pub(super) fn now(&self) -> Instant {
        Instant::ORIGIN + self.origin.elapsed()
    }

    /// Gives the node one input, and carries out all that follows from it.
    pub(super) async fn feed(&mut self, input: Input) -> Result<()> {
        self.node.handle(self.now(), input);
        self.carry_out().await
    }

    /// Brings the kernel into line, and tells the node what its interfaces are now.
    pub(super) async fn sync(&mut self) -> Result<()> {
        let outcome = self.host.sync(&self.config, &mut self.state).await;
        let error = outcome.err().map(|error| error.to_string());
        self.sync_at = error.as_ref().map(|_| self.now() + SYNC_RETRY);
        if let Some(error) = error.as_ref().filter(|_| error != self.sync_error) {
            warn!("{error}");
        }
        self.sync_error = error;
        self.attach().await
    }

    async fn attach(&mut self) -> Result<()> {
        let local = self.host.desired.local(&self.config);
        if local != self.local {
            self.local.clone_from(&local);
            self.node.handle(self.now(), Input::Attach(local));
        }
        self.carry_out().await
    }

    /// Returns when told to stop.
    async fn route(&mut self) -> Result<()> {
        self.carry_out().await?;
        self.attach().await?;
        let mut buffer = vec![0; LARGEST_PACKET];
        loop {
            let read_up_to = self.read_input(&mut buffer).await?;
            let now = read_up_to.unwrap_or_else(|| self.now());
            if self.node_deadline().is_some_and(|due| due <= now) {
                self.node.tick(now);
                self.carry_out().await?;
            }
            if self.host.changes.take_changed() {
                self.sync_at = earliest([self.sync_at, Some(now + SYNC_DELAY)]);
            }
            if self.sync_at.is_some_and(|due| due <= now) {
                self.sync().await?;
            }
            if self.save_at.take_if(|due| *due <= now).is_some() {
                self.state.save();
            }
            self.save_at = self.state.failing.then(|| self.save_at.unwrap_or(now + SAVE_RETRY));
            if self.report_at.is_some_and(|due| due <= now) {
                self.report_health().await?;
            }

            let demand =
                Demand { has_routes: self.host.has_found_routes(), queues_at: self.held.since() };
            let deadline = earliest([
                self.host.radios.start_readings(self.now(), demand),
                self.held.deadline(),
                self.node_deadline(),
                self.sync_at,
                self.save_at,
                self.report_at,
            ]);
            let frames_wake = self.host.wake_for_frames(!self.is_traffic_heavy);
            let longest = if frames_wake { LONGEST_SLEEP } else { BATCH_INTERVAL };
            let sleep = deadline.map_or(longest, |due| (due - self.now()).min(longest));
            tokio::select! {
                _ = self.signals.terminate.recv() => return Ok(()),
                _ = self.signals.interrupt.recv() => return Ok(()),
                // The outcome is in the log.
                _ = self.signals.hang_up.recv() => drop(self.reload().await?),
                Some(call) = self.calls.recv() => self.answer(call).await?,
                readings = self.sensors.next() => match readings {
                    Some(readings) => self.feed(Input::Sense(readings)).await?,
                    None => return Err(SystemError::new("the sensors' task died", BUG_REMEDY)),
                },
                _ = &mut self.server => return Err(SystemError::new("the control socket's task died", BUG_REMEDY)),
                () = poll_fn(|context| self.host.poll_arrival(context)) => {}
                () = self.host.radios.answered() => {}
                () = yield_now(), if read_up_to.is_none() => {}
                () = tokio::time::sleep(sleep) => {}
            }
        }
    }

    /// It calls on every other task, so a hang anywhere starves systemd's watchdog.
    async fn report_health(&mut self) -> Result<()> {
        let snapshot = self.describe().await?;
        if !self.workers.are_alive() {
            return Err(SystemError::new("a task died", BUG_REMEDY));
        }
        self.report_at =
            Some(self.now() + supervisor::report_health(&snapshot, &self.host.desired));
        Ok(())
    }

    fn node_deadline(&self) -> Option<Instant> {
        self.node.deadline().map(|due| self.held.postpone(due))
    }

    /// Gives the node what the radios have answered, and then the messages that waited for that.
    async fn handle_radio_answers(&mut self) -> Result<()> {
        let (now, mut inputs) = (self.now(), Vec::new());
        let has_routes = self.host.has_found_routes();
        let radios = &mut self.host.radios;
        if radios.collect_answers(&mut inputs) {
            self.sync_at = Some(Instant::ORIGIN);
        }
        inputs.extend(self.held.release(now, |arrival| radios.know_queues_at(arrival)));
        radios.start_readings(now, Demand { has_routes, queues_at: self.held.since() });
        for input in inputs {
            self.feed(input).await?;
        }
        Ok(())
    }

    async fn handle_input(&mut self, input: Input) -> Result<()> {
        if let Input::Frame { interface, outgoing: true, .. } = input {
            self.host.radios.note_traffic(interface);
        }
        if !queues::needs_reading(&input) {
            return self.feed(input).await;
        }
        if self.queues.are_due(self.now()) {
            self.read_queues().await?;
        }
        self.held.push(self.now(), input);
        self.handle_radio_answers().await
    }

    async fn read_queues(&mut self) -> Result<()> {
        let reading = self.host.netlink.queues().await;
        let is_in_doubt = reading.is_err();
        let mut queues = reading.unwrap_or_default();
        queues.retain(|queue| self.host.sockets.contains_key(&queue.interface));
        if self.queues.handle_reading(self.now(), &queues) || is_in_doubt {
            self.feed(Input::Congested).await?;
        }
        Ok(())
    }

    /// Reads the sockets in turn, so that a flood on one starves no other. Returns the time up to
    /// which nothing is left unread, or `None` if it gave up on getting there.
    async fn read_input(&mut self, buffer: &mut [u8]) -> Result<Option<Instant>> {
        let give_up_at = self.now() + LONGEST_READ;
        let mut late_rounds = 0;
        while late_rounds < FEWEST_ROUNDS {
            let began = self.now();
            late_rounds += usize::from(began > give_up_at);
            self.handle_radio_answers().await?;
            let inputs = self.read_round(began, buffer);
            if inputs.is_empty() {
                self.reading_since = None;
                return Ok(Some(began));
            }
            let since = *self.reading_since.get_or_insert(began);
            self.node.handle(self.now(), Input::Backlog(began - since));
            for input in inputs {
                self.handle_input(input).await?;
            }
        }
        Ok(None)
    }

    fn read_round(&mut self, now: Instant, buffer: &mut [u8]) -> Vec<Input> {
        let (mut inputs, stats) = (Vec::new(), &mut self.stats);
        for (&index, sockets) in &mut self.host.sockets {
            let interface = InterfaceId(index);
            // Frames first: a neighbor's ARP request precedes its first unicast message, and a
            // packet's frame tells who handed it to us.
            let is_drained = read_frames(
                &sockets.capture,
                interface,
                LinkType::Ethernet,
                buffer,
                stats,
                &mut inputs,
            );
            // Such a message may ask for a count of the frames that came before it.
            if is_drained && let Some(datagram) = sockets.routed.receive(buffer) {
                let (sender, bytes) = (datagram.source, datagram.payload.to_vec());
                inputs.push(Input::EndToEnd { sender, bytes });
            }
            if let Some(datagram) = sockets.udp.receive(buffer) {
                let Datagram { source: sender, destination, ttl, broadcast, payload } = datagram;
                sockets.broadcasts.hear(now, sender, destination);
                let bytes = payload.to_vec();
                inputs.push(Input::Datagram { interface, sender, ttl, broadcast, bytes });
            }
        }
        for (interface, capture) in self.host.radios.captures() {
            read_frames(capture, interface, LinkType::Radiotap, buffer, stats, &mut inputs);
        }
        if let Some(packet) = self.host.tun.receive(buffer) {
            stats.packets_caught += 1;
            inputs.push(Input::NoRoute(packet.to_vec()));
        }
        inputs
    }

    async fn carry_out(&mut self) -> Result<()> {
        loop {
            while let Some(output) = self.node.poll() {
                self.perform(output).await?;
            }
            let Some(destination) = self.host.next_refusal() else {
                return Ok(());
            };
            self.node.handle(self.now(), Input::RouteRefused(destination));
        }
    }

    async fn perform(&mut self, output: Output) -> Result<()> {
        match output {
            Output::Spawn(worker) => self.workers.spawn(worker),
            Output::Stop(name) => self.workers.stop(name),
            Output::Job(job) => self.node.complete(self.workers.run(job).await?),
            Output::Send { interface, neighbor, ttl, bytes } => {
                self.send_message(interface, neighbor, ttl, &bytes);
            }
            Output::SendFrame { interface, bytes } => {
                self.host.radios.note_traffic(interface);
                self.send(interface, |sockets| sockets.capture.send(&bytes))
            }
            Output::Reinject { interface, packet } => {
                self.send(interface, |sockets| sockets.reinject.send(&packet))
            }
            Output::Deliver(packet) => self.count_failure(self.host.tun.deliver(&packet)),
            Output::SetRoute { destination, next_hop } => {
                self.host.set_route(destination, next_hop).await
            }
            Output::RemoveRoute(destination) => self.host.remove_route(destination).await,
            Output::Pin { neighbor, mac } => self.host.pin(neighbor, mac).await,
            Output::Block(nodes) => self.host.block(nodes).await,
            Output::Lease(address) => {
                self.host.desired.lease = address;
                self.sync_at = Some(Instant::ORIGIN);
            }
            Output::Save(saved) => {
                self.state.save_node(*saved);
                self.node.confirm_save(!self.state.failing);
            }
            Output::Sample(sampling) => {
                self.is_traffic_heavy = !sampling.keeps_all();
                self.host.set_filter(Program::compile(LinkType::Ethernet, &sampling));
                self.host.radios.set_filter(Program::compile(LinkType::Radiotap, &sampling));
            }
            Output::Discovered { destination, hops } => self.end_discovery(destination, hops),
            Output::Status(snapshot) => self.snapshot = Some(snapshot),
            Output::Activity(activity) => self.announce(activity),
        }
        Ok(())
    }

    fn send_message(
        &mut self,
        interface: InterfaceId,
        neighbor: Option<Ipv4Addr>,
        ttl: u8,
        bytes: &[u8],
    ) {
        let now = self.now();
        let Some(source) = self.host.desired.address else {
            // By the socket, the kernel would put in the address of some other interface.
            let mac = self.local.as_ref().and_then(|local| Some(local.interface(interface)?.mac));
            if let Some(frame) = mac.and_then(|mac| unaddressed::frame(mac, bytes)) {
                self.send(interface, |sockets| sockets.capture.send(&frame));
            }
            return;
        };
        let Some(sockets) = self.host.sockets.get_mut(&interface.0) else { return };
        for destination in
            neighbor.map_or_else(|| sockets.broadcasts.destinations(now), |neighbor| vec![neighbor])
        {
            self.send(interface, |sockets| sockets.udp.send(source, destination, ttl, bytes));
        }
    }

    fn send(
        &mut self,
        interface: InterfaceId,
        send: impl FnOnce(&InterfaceSockets) -> io::Result<()>,
    ) {
        if let Some(sockets) = self.host.sockets.get(&interface.0) {
            self.count_failure(send(sockets));
        }
    }

    /// To the protocol, a packet that the kernel does not take is one more lost on the air.
    fn count_failure(&mut self, result: io::Result<()>) {
        if let Err(error) = result {
            self.stats.send_failures += 1;
            debug!("cannot send a packet: {error}");
        }
    }
}
