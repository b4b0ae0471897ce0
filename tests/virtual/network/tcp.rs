//! A bulk transfer that behaves much as TCP does: NewReno with CUBIC's decrease, delayed ACKs and
//! Linux's timeouts, without a handshake or SACK. Sequence numbers here count segments.

use std::collections::BTreeSet;
use std::time::Duration;

use aodvd::support::Instant;

use super::kernel::{TCP, word};
use super::{Event, Network};

const SEGMENT: usize = 1448;
const HEADERS: usize = 52;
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
    ack_at: Option<Instant>,
}

pub(super) struct Transfer {
    ends: [usize; 2],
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
            if self.duplicates != 3 || self.recovers_at.is_some() || self.next < self.highest {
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
        (in_flight < self.window as usize).then(|| {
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
    /// Sends as much as it can, from now on and for `span`.
    pub fn transfer(&mut self, source: usize, destination: usize, span: Duration) -> TransferId {
        self.transfers.push(Transfer {
            ends: [source, destination],
            until: self.now + span,
            packets: 0,
            sender: Sender { window: 10.0, threshold: LARGEST_WINDOW, ..Sender::default() },
            receiver: Receiver::default(),
        });
        let id = TransferId(self.transfers.len() - 1);
        self.fill_window(id);
        id
    }

    /// The bytes that have arrived in order.
    pub fn transferred(&self, id: TransferId) -> usize {
        self.transfers[id.0].receiver.expected * SEGMENT
    }

    pub(super) fn take_segment(&mut self, packet: &[u8]) {
        let (id, now) = (TransferId(word(packet, LABEL) - FIRST_PORT), self.now);
        let Transfer { sender, receiver, .. } = &mut self.transfers[id.0];
        let [segment, ack] = [24, 28].map(|offset| word(packet, offset) / SEGMENT);
        if packet.len() == HEADERS {
            // One for what was never sent has been altered, and would fail its checksum.
            if ack <= sender.highest
                && let Some(missing) = sender.take_ack(now, ack)
            {
                self.send_segment(id, Some(missing));
            }
            return self.fill_window(id);
        }
        let is_next = segment == receiver.expected && receiver.out_of_order.is_empty();
        receiver.out_of_order.extend((segment >= receiver.expected).then_some(segment));
        while receiver.out_of_order.remove(&receiver.expected) {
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
        while let Some(segment) = self.transfers[id.0].sender.next_segment(self.now) {
            self.send_segment(id, Some(segment));
        }
        let sender = &mut self.transfers[id.0].sender;
        if sender.timeout_at.is_none() {
            let at = *sender.timeout_at.insert(self.now + sender.timeout());
            self.schedule(at, Event::TransferTimer(id));
        }
    }

    /// `None` sends the receiver's ACK.
    fn send_segment(&mut self, id: TransferId, segment: Option<usize>) {
        let transfer = &mut self.transfers[id.0];
        transfer.packets += 1;
        let (number, [source, destination]) = (transfer.packets, transfer.ends);
        let (from, to, ack, length) = match segment {
            Some(_) => (source, destination, 0, HEADERS + SEGMENT),
            None => (destination, source, transfer.receiver.expected, HEADERS),
        };
        let port = (FIRST_PORT + id.0) as u16;
        let in_bytes = |segments: usize| ((segments * SEGMENT) as u32).to_be_bytes();
        let headers = [
            &[0x45, 0][..],
            &(length as u16).to_be_bytes(),
            &(number as u16).to_be_bytes(),
            &[0x40, 0, 64, TCP, 0, 0],
            &self.address_of(from).octets(),
            &self.address_of(to).octets(),
            &port.to_be_bytes(),
            &port.to_be_bytes(),
            &in_bytes(segment.unwrap_or(0)),
            &in_bytes(ack),
            // Header length, ACK flag, window, checksum, urgent pointer, and a timestamp option.
            &[0x80, 0x10, 0xff, 0xff, 0, 0, 0, 0, 1, 1, 8, 10],
            &u32::from(port).to_be_bytes(),
            &number.to_be_bytes(),
        ];
        let mut packet = headers.concat();
        packet.resize(length, 0);
        self.route(from, packet);
    }
}
