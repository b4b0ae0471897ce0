//! What goes into a [`Router`](super::Router) and what comes out.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::{InterfaceId, NeighborId};
use crate::support::{Discard, Instant};
use crate::wire::extension::{Avoided, Unrequested};
use crate::wire::frame::Mac;
use crate::wire::reverse::Reverse;
use crate::wire::{Body, Message, Reply, SequenceNumber};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Received {
    pub sender: NeighborId,
    pub ttl: u8,
    pub broadcast: bool,
    pub message: Message,
}

impl Received {
    /// A HELLO is a neighbor's reply about itself. ns-3 marks it by the originator field and
    /// AODV-UU by the broadcast, so either will do.
    pub fn is_hello(&self) -> bool {
        matches!(&self.message.body, Body::Reply(reply)
            if reply.destination == self.sender.address
                && reply.hop_count == 0
                && (self.broadcast || reply.originator == reply.destination))
            && !self.message.extensions.has::<Reverse>()
    }

    /// The reply, if the sender offers a route to something other than itself.
    pub fn reply_for_another(&self) -> Option<&Reply> {
        match &self.message.body {
            Body::Reply(reply) if reply.network() != self.sender.address.into() => Some(reply),
            _ => None,
        }
    }

    /// The reply, if the sender says that it answers a request of `originator` for another host.
    pub fn answer_to(&self, originator: Ipv4Addr) -> Option<&Reply> {
        let requested = !self.message.extensions.has::<Unrequested>();
        self.reply_for_another().filter(|reply| requested && reply.originator == originator)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outgoing {
    pub recipient: Recipient,
    pub ttl: u8,
    pub message: Message,
}

impl Outgoing {
    /// ns-3 counts a reply's TTL down along the route, so unicasts start with the most there is.
    pub fn to(neighbor: NeighborId, message: Message) -> Self {
        Self { recipient: Recipient::Neighbor(neighbor), ttl: u8::MAX, message }
    }

    pub fn broadcast(ttl: u8, message: Message) -> Self {
        Self { recipient: Recipient::Everyone, ttl, message }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Neighbor(NeighborId),
    /// A broadcast on one interface.
    Interface(InterfaceId),
    /// A broadcast on every interface.
    Everyone,
}

/// Which way a data packet crossed an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Sent,
    Arrived,
}

/// One request that belongs to no discovery, and is never retried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeRreq {
    pub destination: Ipv4Addr,
    pub sequence: Option<SequenceNumber>,
    pub destination_only: bool,
    pub ttl: u8,
    /// Keep off this node and all that is avoided, and expect replies as a discovery does.
    pub without: Option<Ipv4Addr>,
}

impl ProbeRreq {
    /// A request that any node with a route may answer.
    pub fn new(destination: Ipv4Addr, ttl: u8) -> Self {
        Self { destination, sequence: None, destination_only: false, ttl, without: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Look for a route, unless there is one.
    Discover(Ipv4Addr),
    /// Ask the destination for a route around what is avoided. The present route, if any, stays
    /// in use until there is a new one.
    Detour(Ipv4Addr),
    /// Send no further request for the destination before this time, as its replies will be late.
    DeferRetry {
        destination: Ipv4Addr,
        until: Instant,
    },
    /// It is dropped before [`Router::next_probe_at`](super::Router::next_probe_at).
    ProbeRreq(ProbeRreq),
    /// Steer around these, and only these, while another path exists. The worst come first.
    Avoid(Vec<Avoided>),
    /// Steer around a node or link that delivers poorly, for a while and without blaming it.
    Bypass(Avoided),
    /// The same until this time, which ends a bypass if it has passed.
    BypassUntil(Avoided, Instant),
    /// Send these IP packets again, one by one and within the airtime budget.
    SendAgain(Vec<Vec<u8>>),
    /// Drop the routes through a node, forget what it claimed, and ignore it.
    Blacklist(Ipv4Addr),
    Unblacklist(Ipv4Addr),
    /// Have an entry with at least this sequence number, as if the last had never been deleted.
    Recall(Ipv4Net, SequenceNumber),
    /// Take this MAC for the neighbor, whatever ARP says, and have its daemon prove the link now
    /// and then.
    Pin(NeighborId, Mac),
    UnpinAll,
    /// While on, a packet in transit causes a RERR or a repair only if a known neighbor has lately
    /// handed us data for its destination.
    ScreenTransit(bool),
    /// The neighbor has just shown that it hears us, which answers a link check.
    LinkWorks(NeighborId),
    /// A request that was dropped as a copy still shows that its sender is there, and has it.
    NoteDuplicate(Received),
    /// Ask the neighbor's daemon for a sign of life.
    RequestRrepAck(NeighborId),
    /// Broadcast after the same jitter as a forwarded request.
    Flood(Outgoing),
    /// Take a reply that is flooded toward its originator, and flood it on.
    RelayFloodedReply(Received),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    Send(Outgoing),
    /// Send the neighbor an ARP request, to all if its MAC is not known.
    Probe(NeighborId, Option<Mac>),
    Pin(NeighborId, Option<Mac>),
    /// The pinned MAC has fallen silent, and another answers for the neighbor's address.
    PinInDoubt(NeighborId),
    SetRoute(Ipv4Net, NeighborId),
    RemoveRoute(Ipv4Net),
    /// Send a data packet that was waiting.
    Reinject(InterfaceId, Vec<u8>),
    /// Send an IP packet to this neighbor, whatever the routes say.
    HandOver(InterfaceId, Mac, Vec<u8>),
    /// Hand an ICMP error to the kernel.
    Deliver(Vec<u8>),
    /// Store [`Router::persistent_state`](super::Router::persistent_state) before any later effect.
    Save,
    /// The radio's queue has held a packet for long.
    Congested,
    Discarded(Discard),
    Event(Event),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    RouteUp { destination: Ipv4Net, next_hop: Ipv4Addr, hops: u8 },
    RouteDown { destination: Ipv4Net, cause: &'static str },
    DiscoveryStarted(Ipv4Addr),
    DiscoveryEnded { destination: Ipv4Addr, hops: Result<u8, Discard> },
    LinkLost(Ipv4Addr),
    Bypassed(Avoided),
}
