//! What the frames on the air show: the overhead, the paths in use, and when attackers struck.
//! It asks no router, so it reads the same for every protocol.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;

use aodvd::wire::codec::Field;
use aodvd::wire::{self, Body, Message};
use pnet_packet::Packet;
use pnet_packet::ethernet::{EtherTypes, EthernetPacket};
use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;
use pnet_packet::udp::UdpPacket;

use super::spans::Spans;
use crate::scenario::FlowPlan;
use crate::stage::flow_of_port;

const BABEL_PORT: u16 = 6696;
const NEIGHBOR_DISCOVERY: [u8; 2] = [135, 136];

/// Transmissions, and their bytes above the Ethernet header.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub packets: u64,
    pub bytes: u64,
}

impl Tally {
    fn count(&mut self, packet: &[u8]) {
        self.packets += 1;
        self.bytes += packet.len() as u64;
    }
}

pub struct Air {
    nodes: HashMap<[u8; 6], usize>,
    addresses: Vec<Ipv4Addr>,
    flows: Vec<FlowPlan>,
    /// AODV or Babel.
    pub routing: Tally,
    /// ARP, or its IPv6 counterpart.
    pub arp: Tally,
    /// When each `(sender, next hop)` carried data.
    pub hops: Spans<(usize, usize)>,
    /// Where each `(flow, node)` last sent a packet.
    next_hops: HashMap<(usize, usize), usize>,
    /// When each node first answered a request for another.
    pub first_reply: BTreeMap<usize, f64>,
    /// When each node was first handed data to pass on.
    pub first_transit: BTreeMap<usize, f64>,
    /// How many packets each node was handed to pass on.
    pub transit: BTreeMap<usize, usize>,
}

impl Air {
    pub fn new(nodes: &[([u8; 6], Ipv4Addr)], flows: &[FlowPlan]) -> Self {
        Self {
            nodes: nodes.iter().map(|node| node.0).zip(0..).collect(),
            addresses: nodes.iter().map(|node| node.1).collect(),
            flows: flows.to_vec(),
            routing: Tally::default(),
            arp: Tally::default(),
            hops: Spans::default(),
            next_hops: HashMap::new(),
            first_reply: BTreeMap::new(),
            first_transit: BTreeMap::new(),
            transit: BTreeMap::new(),
        }
    }

    /// What a node did while it was still honest is not the start of its attack.
    pub fn forget_deeds(&mut self, node: usize) {
        self.first_reply.remove(&node);
        self.first_transit.remove(&node);
        self.transit.remove(&node);
    }

    /// Takes in a frame that was sent `time` seconds into the run.
    pub fn hear(&mut self, time: f64, frame: &[u8]) -> Option<()> {
        let frame = EthernetPacket::new(frame)?;
        match frame.get_ethertype() {
            EtherTypes::Arp => self.arp.count(frame.payload()),
            EtherTypes::Ipv4 => self.hear_ipv4(time, &frame)?,
            EtherTypes::Ipv6 => self.hear_ipv6(frame.payload())?,
            _ => {}
        }
        Some(())
    }

    fn hear_ipv4(&mut self, time: f64, frame: &EthernetPacket) -> Option<()> {
        let packet = Ipv4Packet::new(frame.payload())?;
        if packet.get_next_level_protocol() != IpNextHeaderProtocols::Udp {
            return None;
        }
        let datagram = UdpPacket::new(packet.payload())?;
        let is_control = datagram.get_destination() == wire::PORT;
        if is_control || datagram.get_destination() == wire::ROUTED_PORT {
            self.routing.count(frame.payload());
        }

        // What follows is about unicast alone, which leaves out HELLOs.
        let sender = *self.nodes.get(&frame.get_source().octets())?;
        let next_hop = *self.nodes.get(&frame.get_destination().octets())?;
        if is_control {
            if let Body::Reply(reply) = Message::from_bytes(datagram.payload()).ok()?.body
                && reply.destination != self.addresses[sender]
            {
                self.first_reply.entry(sender).or_insert(time);
            }
            return Some(());
        }
        let flow = flow_of_port(datagram.get_destination())?;
        let plan = self.flows.get(flow)?;
        self.hops.extend((sender, next_hop), time, time + (1.5 / plan.rate).clamp(0.2, 2.0));
        self.next_hops.insert((flow, sender), next_hop);
        if next_hop != plan.to {
            self.first_transit.entry(next_hop).or_insert(time);
            *self.transit.entry(next_hop).or_default() += 1;
        }
        Some(())
    }

    fn hear_ipv6(&mut self, bytes: &[u8]) -> Option<()> {
        let packet = Ipv6Packet::new(bytes)?;
        match packet.get_next_header() {
            IpNextHeaderProtocols::Udp
                if UdpPacket::new(packet.payload())?.get_destination() == BABEL_PORT =>
            {
                self.routing.count(bytes);
            }
            IpNextHeaderProtocols::Icmpv6
                if NEIGHBOR_DISCOVERY.contains(packet.payload().first()?) =>
            {
                self.arp.count(bytes);
            }
            _ => {}
        }
        Some(())
    }

    /// The middle link of the way that a flow's latest packets took.
    pub fn middle_link(&self, flow: usize) -> Option<(usize, usize)> {
        let mut path = vec![self.flows[flow].from];
        while let Some(&next) = self.next_hops.get(&(flow, path[path.len() - 1]))
            && !path.contains(&next)
        {
            path.push(next);
        }
        let far = path.len() / 2;
        Some((path[far.checked_sub(1)?], path[far]))
    }
}
