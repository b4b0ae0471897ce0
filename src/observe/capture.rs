//! What the capture shows the defenses.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use crate::routing::{Direction, InterfaceId, NeighborId};
use crate::wire::content::Content;
use crate::wire::frame::{Mac, Packet};
use crate::wire::sampling::Sampling;

/// [`CaptureEvent::Audible`] is repeated well within this time while it holds.
pub const AUDIBLE_FOR: Duration = Duration::from_secs(120);

/// A data packet that this node sent or was sent.
#[derive(Clone, Debug)]
pub struct Observation {
    pub interface: InterfaceId,
    pub direction: Direction,
    pub transmitter: Mac,
    pub receiver: Mac,
    /// The one at the other end, if its MAC is known.
    pub neighbor: Option<NeighborId>,
    pub packet: Packet,
    /// All of it, unless it is a super-packet.
    pub bytes: Rc<[u8]>,
    /// `None` for a super-packet, and for one that no kernel would take.
    pub content: Option<Content>,
    /// How many packets this one stands for while its flow is sampled.
    pub weight: u32,
}

impl Observation {
    pub fn transfer(&self) -> Transfer {
        let [from, to] = [Direction::Arrived, Direction::Sent]
            .map(|direction| self.neighbor.filter(|_| self.direction == direction));
        let (packet, bytes, weight) = (self.packet, Rc::clone(&self.bytes), self.weight);
        Transfer { from, to, is_first_hand: true, unknown_receiver: None, packet, bytes, weight }
    }
}

/// A data packet between any two stations. Those that are known neighbors are named.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub from: Option<NeighborId>,
    pub to: Option<NeighborId>,
    /// This node is one of the two.
    pub is_first_hand: bool,
    /// The receiver, if no other frame has shown that a station has its address.
    pub unknown_receiver: Option<Mac>,
    pub packet: Packet,
    pub bytes: Rc<[u8]>,
    pub weight: u32,
}

#[derive(Clone, Debug)]
pub enum CaptureEvent {
    /// The buffer had no room for this many frames.
    Overrun { frames: u32 },
    /// Packets are picked by this rule from now on.
    Resampled(Rc<Sampling>),
    /// A unicast from this station to another was overheard.
    Audible(Mac),
    /// The kernel had no route for a packet to this address, so it did not leave.
    Unrouted(Ipv4Addr),
    /// This node's own queue has lately kept packets from leaving.
    Congested,
    /// A neighbor has asked everybody for the MAC of a third node.
    Resolving { neighbor: NeighborId, target: Ipv4Addr },
    /// The radio gave up on handing this packet over.
    NotReceived { neighbor: NeighborId, digest: u64 },
}
