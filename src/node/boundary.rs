//! Everything that crosses between a [`Node`](super::Node) and the system around it.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::report::{Activity, Snapshot};
use super::{Job, Sampling, Saved, Worker, WorkerName};
use crate::routing::{self, InterfaceId, LocalConfig, NeighborId, Transmissions};
use crate::trust::keys::Keys;
use crate::wire::frame::{LinkType, Mac};
use crate::wire::keyed::Revocation;
use crate::{defense, support::Discard};

/// The part of the configuration that the protocol uses. The daemon has checked it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub aodv: routing::Parameters,
    pub defense: crate::node::DefenseSettings,
    /// Present in keyed mode.
    pub keys: Option<Keys>,
}

#[derive(Debug)]
pub enum Input {
    /// The addresses and ready interfaces as they are now; `None` while there are none.
    Attach(Option<LocalConfig>),
    Configure(Box<Settings>),
    /// A datagram on port 654. Echoes of our own broadcasts do no harm.
    Datagram {
        interface: InterfaceId,
        sender: Ipv4Addr,
        ttl: u8,
        broadcast: bool,
        bytes: Vec<u8>,
    },
    /// An IP packet for which the kernel had no route.
    NoRoute(Vec<u8>),
    /// A datagram on the port for messages that cross several hops.
    EndToEnd {
        sender: Ipv4Addr,
        bytes: Vec<u8>,
    },
    /// Input has been waiting to be read for this long. Give it before the messages that it applies to.
    Backlog(Duration),
    /// A capture had no room for this many frames. Give it before the next tick.
    FramesMissed(u32),
    /// A mesh interface's queue drops packets or holds them back. Give it before the message that
    /// asks about them.
    Congested,
    /// The first bytes of a frame that the mesh interface, or a monitor on its radio, captured.
    Frame {
        interface: InterfaceId,
        link_type: LinkType,
        /// Only an Ethernet capture knows this.
        outgoing: bool,
        bytes: Vec<u8>,
    },
    /// Give it when the readings change, and after every [`Input::Configure`].
    Sense(defense::Readings),
    /// What the radio has sent to one station since its last report.
    Transmitted(InterfaceId, Transmissions),
    /// The kernel refused an [`Output::SetRoute`].
    RouteRefused(Ipv4Net),
    /// Ends in an [`Output::Discovered`], at once if there is a route.
    Discover(Ipv4Addr),
    /// The operator blacklists a node, by default for as long as a first conviction lasts.
    Blacklist {
        node: Ipv4Addr,
        duration: Option<Duration>,
        reason: Option<String>,
    },
    /// The operator clears a node's record.
    Pardon(Ipv4Addr),
    /// The operator hands in a revocation, for the whole mesh.
    Revoke(Revocation),
    /// Ends in an [`Output::Status`] before the outputs run dry.
    Status,
    /// Retracts every route and saves the state of a clean stop. Give no input after it.
    Stop,
}

/// What the system must do, in this order.
pub enum Output {
    /// Give the worker a task of its own, in place of any that has the same name.
    Spawn(Box<Worker>),
    Stop(WorkerName),
    /// Have the worker that the job names run it, and give the result to
    /// [`Node::complete`](super::Node::complete) before calling the node again.
    Job(Job),
    /// A datagram to port 654 of a neighbor, or to all of them, from the node's main address.
    Send {
        interface: InterfaceId,
        neighbor: Option<Ipv4Addr>,
        ttl: u8,
        bytes: Vec<u8>,
    },
    /// A whole Ethernet frame.
    SendFrame {
        interface: InterfaceId,
        bytes: Vec<u8>,
    },
    /// Add or replace a route. The next hop of a neighbor is that neighbor.
    SetRoute {
        destination: Ipv4Net,
        next_hop: NeighborId,
    },
    RemoveRoute(Ipv4Net),
    /// Send to the neighbor at this MAC whatever ARP says, or believe ARP again.
    Pin {
        neighbor: NeighborId,
        mac: Option<Mac>,
    },
    /// Forward no data from or to these nodes, and no longer block any others.
    Block(Vec<Ipv4Addr>),
    /// Send an IP packet that was waiting, by the route that now exists.
    Reinject {
        interface: InterfaceId,
        packet: Vec<u8>,
    },
    /// Hand an IP packet to the kernel as if it had arrived.
    Deliver(Vec<u8>),
    /// Make this durable, and tell [`Node::confirm_save`](super::Node::confirm_save) whether that
    /// worked, before carrying out the next output.
    Save(Box<Saved>),
    /// Give the interfaces this address in place of the last one, and tell the node by
    /// [`Input::Attach`]. Without one it is attached under the unspecified address.
    Lease(Option<Ipv4Addr>),
    /// Capture by this rule from now on.
    Sample(Sampling),
    /// A search ended: with the hop count of the route, or with the reason that there is none.
    Discovered {
        destination: Ipv4Addr,
        hops: Result<u8, Discard>,
    },
    Status(Box<Snapshot>),
    /// A line for `aodvctl monitor` and the log.
    Activity(Activity),
}
