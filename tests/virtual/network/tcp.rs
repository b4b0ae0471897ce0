//! Transfers that behave much as TCP does: NewReno with CUBIC's decrease, delayed ACKs and Linux's
//! timeouts, without SACK. A SYN is repeated after 1, 3 and 7 s, as before Linux 6.5. Sequence
//! numbers here count segments.

use std::collections::BTreeSet;
use std::time::Duration;

use aodvd::support::Instant;

use super::flow::{FlowId, Host, ip_packet, is_altered};
use super::kernel::{IP_HEADER, TCP, word};
use super::{Event, Network};

const SEGMENT: usize = 1448;
pub(super) const HEADERS: usize = 52;
const FLAGS: usize = 33;
const SYN: u8 = 0x02;
pub(super) const ACK: u8 = 0x10;
/// Where the timestamp option's two values lie. They hold the transfer and the packet's number.
pub(super) const LABEL: usize = 44;
/// Sets a transfer's labels apart from those of the UDP flows, and is its first port.
const FIRST_PORT: usize = 40_000;
const LARGEST_WINDOW: f64 = 256.0;
const DECREASE: f64 = 0.7;
const ACK_DELAY: Duration = Duration::from_millis(40);
const LEAST_MARGIN: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub struct TransferId(usize);

#[derive(Default)]
struct Sender {
    awaits_syn_ack: bool,
    /// How many segments the application has written.
    written: usize,
    first_acknowledged_at: Option<Instant>,
    unacknowledged: usize,
    next: usize,
    /// All below this have been sent at least once.
    highest: usize,
    window: f64,
    threshold: f64,
    duplicates: usize,
    /// Fast recovery lasts until all below this is acknowledged.
    recovers_at: Option<usize>,
    /// The segment whose round trip is being measured.
    timed: Option<(usize, Instant)>,
    /// Smoothed, and its variation.
    round_trip: Option<(Duration, Duration)>,
    timeouts: u32,
    timeout_at: Option<Instant>,
}

#[derive(Default)]
struct Receiver {
    expected: usize,
    out_of_order: BTreeSet<usize>,
    /// Segments that were taken in with their payload changed.
    altered: BTreeSet<usize>,
    ack_at: Option<Instant>,
}

pub(super) struct Transfer {
    ends: [Host; 2],
    /// What writes to it, unless it is a bulk transfer.
    flow: Option<FlowId>,
    until: Instant,
    packets: u32,
    sender: Sender,
    receiver: Receiver,
}

impl Sender {
    fn take_ack(&mut self, now: Instant, ack: usize) -> Option<usize> {
        if ack <= self.unacknowledged {
            self.duplicates += usize::from(ack == self.unacknowledged);
            // After a timeout, duplicates come of the segments that were sent twice.
            let is_idle = self.unacknowledged == self.highest;
            if self.duplicates != 3
                || self.recovers_at.is_some()
                || self.next < self.highest
                || is_idle
            {
                return None;
            }
            self.threshold = (self.window * DECREASE).max(2.0);
            (self.window, self.recovers_at) = (self.threshold, Some(self.highest));
            self.timed = None;
            return Some(self.unacknowledged);
        }
        if let Some((_, sent_at)) = self.timed.take_if(|(segment, _)| *segment < ack) {
            let sample = now - sent_at;
            self.round_trip =
                Some(self.round_trip.map_or((sample, sample / 2), |(mean, spread)| {
                    ((mean * 7 + sample) / 8, (spread * 3 + mean.abs_diff(sample)) / 4)
                }));
        }
        self.first_acknowledged_at.get_or_insert(now);
        let newly = ack - self.unacknowledged;
        (self.unacknowledged, self.next) = (ack, self.next.max(ack));
        (self.timeouts, self.timeout_at) = (0, None);
        if self.recovers_at.is_some_and(|end| ack < end) {
            (self.duplicates, self.timed) = (self.duplicates.saturating_sub(newly - 1), None);
            return Some(ack);
        }
        if self.recovers_at.take().is_none() {
            let step = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + step * newly.min(2) as f64).min(LARGEST_WINDOW);
        }
        self.duplicates = 0;
        None
    }

    fn time_out(&mut self) {
        if self.timeouts == 0 {
            self.threshold = (self.window * DECREASE).max(2.0);
        }
        (self.window, self.next, self.duplicates) = (1.0, self.unacknowledged, 0);
        (self.recovers_at, self.timed) = (None, None);
        self.timeouts += 1;
    }

    fn next_segment(&mut self, now: Instant) -> Option<usize> {
        // Each duplicate ACK tells of a segment that has left the network.
        let in_flight = (self.next - self.unacknowledged).saturating_sub(self.duplicates);
        (in_flight < self.window as usize && self.next < self.written).then(|| {
            if self.next == self.highest {
                self.highest += 1;
                self.timed.get_or_insert((self.next, now));
            }
            self.next += 1;
            self.next - 1
        })
    }

    fn timeout(&self) -> Duration {
        let measured = self.round_trip.map(|(mean, spread)| mean + LEAST_MARGIN.max(spread * 4));
        measured.unwrap_or(Duration::from_secs(1)) * (1 << self.timeouts.min(8))
    }
}

impl Network {
    /// Sends as much as it can, from now on and for `span`, on a connection that is already up.
    pub fn transfer(&mut self, source: usize, destination: usize, span: Duration) -> TransferId {
        let ends = [source, destination].map(|node| Host { node, address: self.address_of(node) });
        let id = self.add_transfer(ends, None, self.now + span);
        self.transfers[id.0].sender.written = usize::MAX;
        self.fill_window(id);
        id
    }

    /// It is opened by the flow's first write.
    pub(super) fn connection(&mut self, from: Host, to: Host, flow: FlowId) -> TransferId {
        self.add_transfer([from, to], Some(flow), Instant::NEVER)
    }

    fn add_transfer(
        &mut self,
        ends: [Host; 2],
        flow: Option<FlowId>,
        until: Instant,
    ) -> TransferId {
        let sender = Sender {
            awaits_syn_ack: flow.is_some(),
            window: 10.0,
            threshold: LARGEST_WINDOW,
            ..Sender::default()
        };
        let receiver = Receiver::default();
        self.transfers.push(Transfer { ends, flow, until, packets: 0, sender, receiver });
        TransferId(self.transfers.len() - 1)
    }

    pub(super) fn write_segment(&mut self, id: TransferId) {
        self.transfers[id.0].sender.written += 1;
        self.fill_window(id);
    }

    /// From a connection's first SYN until its first data was acknowledged.
    pub fn time_to_connect(&self, flow: FlowId) -> Option<Duration> {
        let flow = self.result(flow);
        let up_at = self.transfers[flow.connection?.0].sender.first_acknowledged_at?;
        Some(up_at - flow.packets[0].0)
    }

    /// The flow that wrote this segment, and its number there.
    pub(super) fn place_in_connection(&self, packet: &[u8]) -> Option<(FlowId, usize)> {
        let flow = self.transfers[word(packet, LABEL) - FIRST_PORT].flow?;
        (packet.len() > HEADERS).then(|| (flow, word(packet, 24) / SEGMENT))
    }

    /// The bytes that have arrived in order.
    pub fn transferred(&self, id: TransferId) -> usize {
        self.transfers[id.0].receiver.expected * SEGMENT
    }

    pub(super) fn take_segment(&mut self, packet: &[u8]) {
        let (id, now) = (TransferId(word(packet, LABEL) - FIRST_PORT), self.now);
        let Transfer { sender, receiver, flow, .. } = &mut self.transfers[id.0];
        if packet[FLAGS] == SYN {
            return self.send_packet(id, SYN | ACK, None);
        } else if packet[FLAGS] == SYN | ACK {
            if std::mem::take(&mut sender.awaits_syn_ack) {
                (sender.timeouts, sender.timeout_at) = (0, None);
            }
            return self.fill_window(id);
        }
        let [segment, ack] = [24, 28].map(|offset| word(packet, offset) / SEGMENT);
        if packet.len() == HEADERS {
            if let Some(missing) = sender.take_ack(now, ack) {
                self.send_segment(id, Some(missing));
            }
            return self.fill_window(id);
        }
        let is_next = segment == receiver.expected && receiver.out_of_order.is_empty();
        if segment >= receiver.expected
            && receiver.out_of_order.insert(segment)
            && is_altered(packet)
        {
            receiver.altered.insert(segment);
        }
        while receiver.out_of_order.remove(&receiver.expected) {
            if let Some(flow) = flow.filter(|_| !receiver.altered.contains(&receiver.expected)) {
                self.flows[flow.0].packets[receiver.expected].1 = Some(now);
            }
            receiver.expected += 1;
        }
        if receiver.ack_at.take().is_none() && is_next {
            receiver.ack_at = Some(now + ACK_DELAY);
            self.schedule(now + ACK_DELAY, Event::TransferTimer(id));
        } else {
            self.send_segment(id, None);
        }
    }

    pub(super) fn check_transfer_timers(&mut self, id: TransferId) {
        if self.transfers[id.0].receiver.ack_at.take_if(|at| *at <= self.now).is_some() {
            self.send_segment(id, None);
        }
        if self.transfers[id.0].sender.timeout_at.take_if(|at| *at <= self.now).is_some() {
            self.transfers[id.0].sender.time_out();
            self.fill_window(id);
        }
    }

    fn fill_window(&mut self, id: TransferId) {
        if self.now >= self.transfers[id.0].until {
            return;
        }
        let sender = &self.transfers[id.0].sender;
        if !sender.awaits_syn_ack {
            while let Some(segment) = self.transfers[id.0].sender.next_segment(self.now) {
                self.send_segment(id, Some(segment));
            }
        } else if sender.timeout_at.is_none() {
            self.send_packet(id, SYN, None);
        }
        let sender = &mut self.transfers[id.0].sender;
        if sender.timeout_at.is_none() && sender.unacknowledged < sender.written {
            let at = *sender.timeout_at.insert(self.now + sender.timeout());
            self.schedule(at, Event::TransferTimer(id));
        }
    }

    /// `None` sends the receiver's ACK.
    fn send_segment(&mut self, id: TransferId, segment: Option<usize>) {
        self.send_packet(id, ACK, segment);
    }

    fn send_packet(&mut self, id: TransferId, flags: u8, segment: Option<usize>) {
        let transfer = &mut self.transfers[id.0];
        transfer.packets += 1;
        let (number, [source, destination]) = (transfer.packets, transfer.ends);
        let (from, to, ack) = match segment.is_some() || flags == SYN {
            true => (source, destination, 0),
            false => (destination, source, transfer.receiver.expected),
        };
        let port = (FIRST_PORT + id.0) as u16;
        let numbers = [segment.unwrap_or(0), ack].map(|segments| (segments * SEGMENT) as u32);
        let mut tcp = header(port, numbers, flags, [port.into(), number]);
        tcp.resize(HEADERS - IP_HEADER + segment.map_or(0, |_| SEGMENT), 0);
        let packet = ip_packet([from.address, to.address], number as u16, [0x40, 0, 64, TCP], &tcp);
        self.route(from.node, packet);
    }
}

/// `numbers` are the sequence and the acknowledgment number.
pub(super) fn header(port: u16, numbers: [u32; 2], flags: u8, label: [u32; 2]) -> Vec<u8> {
    [
        [port.to_be_bytes(); 2].as_flattened(),
        numbers.map(u32::to_be_bytes).as_flattened(),
        // Header length, flags, window, checksum, urgent pointer, and a timestamp option.
        &[0x80, flags, 0xff, 0xff, 0, 0, 0, 0, 1, 1, 8, 10],
        label.map(u32::to_be_bytes).as_flattened(),
    ]
    .concat()
}

/// Rather than one of a flow's bare segments.
pub(super) fn is_of_a_transfer(segment: &[u8]) -> bool {
    word(segment, LABEL) >= FIRST_PORT
}
