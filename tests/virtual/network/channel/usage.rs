//! What the airtime was spent on.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::time::Duration;

use aodvd::wire::codec::Field;
use aodvd::wire::frame::Packet;
use aodvd::wire::{Body, Message};

use crate::network::air::{Cargo, Transmission};
use crate::network::kernel::{PAYLOAD, label_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A flow's packet, the first time that this node sends it. TCP's ACKs and retransmissions too.
    Data,
    /// A flow's packet that this node has sent before, or that bears another IP ID than at first.
    Copy,
    Icmp,
    /// The daemon's ARP requests, and the answers to them.
    Probe,
    /// The kernel's own.
    Arp,
    Request,
    Reply,
    Hello,
    Error,
    ReplyAck,
    /// An added message, by its type, whether for a neighbor or routed.
    PrivateMessage(u8),
    Forged,
}

impl Kind {
    fn of_message(bytes: &[u8]) -> Self {
        match Message::from_bytes(bytes).map(|message| message.body) {
            Ok(Body::Request(_)) => Self::Request,
            Ok(Body::Reply(reply)) if reply.destination == reply.originator => Self::Hello,
            Ok(Body::Reply(_)) => Self::Reply,
            Ok(Body::Error(_)) => Self::Error,
            Ok(Body::Acknowledgment) => Self::ReplyAck,
            Ok(Body::Private(_)) => Self::PrivateMessage(bytes[0]),
            Err(_) => Self::Forged,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Data => "data",
            Self::Copy => "copy",
            Self::Icmp => "icmp",
            Self::Probe => "probe",
            Self::Arp => "arp",
            Self::Request => "rreq",
            Self::Reply => "rrep",
            Self::Hello => "hello",
            Self::Error => "rerr",
            Self::ReplyAck => "rrep_ack",
            Self::PrivateMessage(kind) => return write!(formatter, "type{kind}"),
            Self::Forged => "forged",
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub frames: usize,
    pub retries: usize,
    /// With retries and ACKs, without the pauses between them.
    pub airtime: Duration,
}

/// Summed over all radios.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Usage(pub BTreeMap<Kind, Tally>);

impl Usage {
    pub fn of(&self, kind: Kind) -> Tally {
        self.0.get(&kind).copied().unwrap_or_default()
    }

    /// The share of the airtime that is not [`Kind::Data`].
    pub fn overhead(&self) -> f64 {
        let all: Duration = self.0.values().map(|tally| tally.airtime).sum();
        if all.is_zero() { 0.0 } else { 1.0 - self.of(Kind::Data).airtime.div_duration_f64(all) }
    }

    pub(super) fn count_attempt(&mut self, kind: Kind, retries: u8, airtime: Duration) {
        let tally = self.0.entry(kind).or_default();
        *(if retries == 0 { &mut tally.frames } else { &mut tally.retries }) += 1;
        tally.airtime += airtime;
    }

    pub(super) fn count_ack(&mut self, kind: Kind, airtime: Duration) {
        self.0.entry(kind).or_default().airtime += airtime;
    }
}

/// Remembers which node has sent which of the flows' packets.
#[derive(Default)]
pub(super) struct Classifier(HashSet<(usize, u64)>);

impl Classifier {
    pub fn kind_of(&mut self, transmission: &Transmission) -> Kind {
        match &transmission.cargo {
            Cargo::Control { bytes, .. } => Kind::of_message(bytes),
            Cargo::Arp { is_probe: true, .. } => Kind::Probe,
            Cargo::Arp { .. } => Kind::Arp,
            Cargo::Forged(_) => Kind::Forged,
            Cargo::Data(bytes) => {
                let packet = Packet::parse(bytes).unwrap();
                match label_of(bytes) {
                    _ if packet.is_control => Kind::of_message(&bytes[PAYLOAD..]),
                    None => Kind::Icmp,
                    Some(label) => {
                        let is_first =
                            packet.id == label as u16 && self.0.insert((transmission.from, label));
                        if is_first { Kind::Data } else { Kind::Copy }
                    }
                }
            }
        }
    }
}
