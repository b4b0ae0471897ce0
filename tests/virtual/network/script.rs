//! Messages that a test makes by hand.

use aodvd::node::Input;
use aodvd::routing::Transmissions;
use aodvd::wire::codec::Field;
use aodvd::wire::{Body, Message, Reply, Request, SequenceNumber};

use super::air::{RADIO, mac};
use super::{Network, Sent, address, secs};

/// With the U flag and no other.
pub fn request(originator: usize, destination: usize, id: u32) -> Request {
    Request {
        join: false,
        repair: false,
        gratuitous: false,
        destination_only: false,
        unknown_sequence: true,
        hop_count: 0,
        id,
        destination: address(destination),
        destination_sequence: SequenceNumber(0),
        originator: address(originator),
        originator_sequence: SequenceNumber(100 + id),
    }
}

/// From a neighbor of the destination.
pub fn reply(originator: usize, destination: usize, sequence: u32) -> Reply {
    let sequence = SequenceNumber(sequence);
    Reply {
        hop_count: 1,
        ..Reply::from_destination(address(destination), sequence, address(originator), secs(6))
    }
}

impl Network {
    /// Puts a broadcast on the air in the node's name, behind its daemon's back.
    pub fn broadcast(&mut self, from: usize, ttl: u8, body: Body) {
        self.send_control(from, None, ttl, Message::new(body).to_bytes());
    }

    /// Hands a node a recorded message again, as an outsider could.
    pub fn replay(&mut self, recorded: &Sent, to: usize) {
        let (sender, ttl, bytes) =
            (address(recorded.from), recorded.ttl, recorded.message.to_bytes());
        let broadcast = recorded.to.is_none();
        self.input(to, Input::Datagram { interface: RADIO, sender, ttl, broadcast, bytes });
    }

    /// The node's radio tells how its latest frames to `receiver` fared.
    pub fn radio_report(&mut self, node: usize, receiver: usize, sent: u32, failed: u32) {
        self.input(
            node,
            Input::Transmitted(RADIO, Transmissions { receiver: mac(receiver), sent, failed }),
        );
    }

    /// Hands a node a unicast at once, from a sender that need not exist.
    pub fn inject(&mut self, from: usize, to: usize, ttl: u8, message: &Message) {
        let (sender, bytes) = (address(from), message.to_bytes());
        self.input(to, Input::Datagram { interface: RADIO, sender, ttl, broadcast: false, bytes });
    }
}
