//! An 802.11 channel in place of the ideal medium: airtime, carrier sense, collisions, retries,
//! queues and fading. Its constants are those of ns-3's ad hoc Wi-Fi.
//!
//! It has no RTS/CTS, WMM, aggregation, beacons or power save, and no host takes any time.

mod dcf;
mod fair_queue;
mod propagation;
mod rates;
mod receiver;
mod usage;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::rc::Rc;

use aodvd::support::Instant;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::dcf::{Radio, Timer};
pub use self::propagation::Layout;
use self::propagation::Propagation;
pub use self::rates::Standard;
use self::usage::Classifier;
pub use self::usage::{Kind, Usage};
use super::air::{Cargo, Transmission};
use super::kernel::is_icmp;

const ATTEMPTS: u8 = 7;
/// As on the lab's medium for measured topologies.
const MEASURED_ATTEMPTS: u8 = 4;
const ARP_LENGTH: usize = 28;
const IP_AND_UDP_HEADERS: usize = 28;

struct Outgoing {
    transmission: Rc<Transmission>,
    kind: Kind,
    /// Without any link-layer header.
    length: usize,
}

/// What a radio tells its host.
pub(super) enum Report {
    /// Whoever it was for. A repeat is a retry of a frame for this node that it already has.
    Heard { node: usize, transmission: Rc<Transmission>, signal_dbm: i8, is_repeat: bool },
    /// A unicast was acknowledged, or has had its last attempt.
    Finished { transmission: Rc<Transmission>, retries: u8, is_acknowledged: bool },
}

pub struct Channel {
    pub usage: Usage,
    now: Instant,
    random: StdRng,
    standard: Standard,
    attempts: u8,
    propagation: Propagation,
    radios: Vec<Radio>,
    classifier: Classifier,
    timers: BinaryHeap<Reverse<(Instant, Timer, usize)>>,
    reports: VecDeque<Report>,
}

impl Channel {
    pub(super) fn new(layout: Layout, standard: Standard, seed: u64) -> Self {
        Self {
            usage: Usage::default(),
            now: Instant::ORIGIN,
            random: StdRng::seed_from_u64(seed),
            standard,
            attempts: match layout {
                Layout::Placed { .. } => ATTEMPTS,
                Layout::Measured(_) => MEASURED_ATTEMPTS,
            },
            radios: (0..layout.size()).map(|_| Radio::default()).collect(),
            propagation: Propagation { layout, cuts: BTreeSet::new() },
            classifier: Classifier::default(),
            timers: BinaryHeap::new(),
            reports: VecDeque::new(),
        }
    }

    /// The expected transmissions for a frame and its ACK on a quiet channel.
    pub fn etx(&self, from: usize, to: usize) -> f64 {
        1.0 / (self.propagation.chance(from, to) * self.propagation.chance(to, from))
    }

    pub fn queue_drops(&self) -> usize {
        self.radios.iter().map(|radio| radio.queue.dropped).sum()
    }

    pub(super) fn cut(&mut self, one: usize, other: usize) {
        self.propagation.cuts.extend([(one, other), (other, one)]);
    }

    pub(super) fn place(&mut self, node: usize, at: [f64; 2]) {
        match &mut self.propagation.layout {
            Layout::Placed { places, .. } => places[node] = at,
            Layout::Measured(_) => panic!("a measured topology has no positions"),
        }
    }

    /// A radio that is off hears nothing, but still sends what it had queued.
    pub(super) fn switch(&mut self, node: usize, is_on: bool) {
        self.radios[node].is_off = !is_on;
    }

    pub(super) fn send(&mut self, now: Instant, transmission: Transmission) {
        self.now = now;
        let (length, flow) = match &transmission.cargo {
            Cargo::Arp { .. } => (ARP_LENGTH, [0; 12]),
            Cargo::Control { bytes, .. } => (IP_AND_UDP_HEADERS + bytes.len(), [1; 12]),
            Cargo::Forged(bytes) => (bytes.len(), [2; 12]),
            Cargo::Data(packet) if is_icmp(packet) => (packet.len(), [3; 12]),
            Cargo::Data(packet) => (packet.len(), packet[12..24].try_into().unwrap()),
        };
        let (node, key) = (transmission.from, (transmission.to, flow));
        let kind = self.classifier.kind_of(&transmission);
        let frame = Outgoing { transmission: Rc::new(transmission), kind, length };
        self.radios[node].queue.push(now, key, frame);
        self.serve_queue(node);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.peek().map(|Reverse((at, ..))| *at)
    }

    /// Moves on to the deadline.
    pub(super) fn step(&mut self) {
        if let Some(Reverse((at, timer, node))) = self.timers.pop() {
            self.now = at;
            self.fire(node, timer);
        }
    }

    pub(super) fn poll(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }

    fn set_timer(&mut self, at: Instant, node: usize, timer: Timer) {
        self.timers.push(Reverse((at, timer, node)));
    }
}
