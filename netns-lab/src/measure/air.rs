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

use super::overhead::{Class, Copies, Tallies};
use super::spans::Spans;
use crate::flow::number_of;
use crate::mesh::Frame;
use crate::scenario::FlowPlan;
use crate::stage::flow_of_port;

const BABEL_PORT: u16 = 6696;
const NEIGHBOR_DISCOVERY: [u8; 2] = [135, 136];

/// A datagram's frame from one node to the next.
pub struct Hop {
    pub flow: usize,
    pub number: usize,
    pub sender: usize,
    pub next_hop: usize,
}

pub struct Air {
    nodes: HashMap<[u8; 6], usize>,
    addresses: Vec<Ipv4Addr>,
    flows: Vec<FlowPlan>,
    copies: Copies,
    pub tallies: Tallies,
    /// TCP segments and responses that the flows' ends put on the air.
    pub other_packets_sent: usize,
    /// Since they were last taken.
    pub datagram_hops: Vec<Hop>,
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
            copies: Copies::default(),
            tallies: Tallies::default(),
            other_packets_sent: 0,
            datagram_hops: Vec::new(),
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
    pub fn hear(&mut self, time: f64, frame: &Frame) {
        let class =
            EthernetPacket::new(&frame.bytes).and_then(|frame| match frame.get_ethertype() {
                EtherTypes::Arp => Some(Class::Arp),
                EtherTypes::Ipv4 => self.hear_ipv4(time, &frame),
                EtherTypes::Ipv6 => classify_ipv6(frame.payload()),
                _ => None,
            });
        self.tallies.count(class.unwrap_or(Class::Other), frame);
    }

    fn hear_ipv4(&mut self, time: f64, frame: &EthernetPacket) -> Option<Class> {
        let packet = Ipv4Packet::new(frame.payload())?;
        let is_udp = match packet.get_next_level_protocol() {
            IpNextHeaderProtocols::Udp => true,
            IpNextHeaderProtocols::Tcp => false,
            _ => return None,
        };
        // TCP has its ports in the same place.
        let datagram = UdpPacket::new(packet.payload())?;
        let [sender, next_hop] =
            [frame.get_source(), frame.get_destination()].map(|mac| self.nodes.get(&mac.octets()));
        let link = sender.copied().zip(next_hop.copied());
        if is_udp && [wire::PORT, wire::ROUTED_PORT].contains(&datagram.get_destination()) {
            // This is about unicast alone, which leaves out HELLOs.
            if let Some((sender, _)) = link.filter(|_| datagram.get_destination() == wire::PORT) {
                self.note_reply(time, sender, datagram.payload());
            }
            return Some(Class::Routing);
        }

        let flow_of = |port| flow_of_port(port).filter(|&flow| flow < self.flows.len());
        let onward = flow_of(datagram.get_destination());
        let flow = onward.or(flow_of(datagram.get_source()))?;
        let class = self.copies.classify(frame.get_source().octets(), &packet);
        let Some((sender, next_hop)) = link else { return Some(class) };
        let is_new = class == Class::Data && packet.get_source() == self.addresses[sender];
        self.other_packets_sent += usize::from(is_new && !(is_udp && onward.is_some()));
        if onward.is_some() {
            self.note_data(time, flow, sender, next_hop);
            let number = number_of(datagram.payload()).filter(|_| is_udp);
            self.datagram_hops.extend(number.map(|number| Hop { flow, number, sender, next_hop }));
        }
        Some(class)
    }

    fn note_reply(&mut self, time: f64, sender: usize, bytes: &[u8]) {
        if let Ok(Message { body: Body::Reply(reply), .. }) = Message::from_bytes(bytes)
            && reply.destination != self.addresses[sender]
        {
            self.first_reply.entry(sender).or_insert(time);
        }
    }

    fn note_data(&mut self, time: f64, flow: usize, sender: usize, next_hop: usize) {
        let plan = &self.flows[flow];
        self.hops.extend((sender, next_hop), time, time + (1.5 / plan.rate).clamp(0.2, 2.0));
        self.next_hops.insert((flow, sender), next_hop);
        if next_hop != plan.to {
            self.first_transit.entry(next_hop).or_insert(time);
            *self.transit.entry(next_hop).or_default() += 1;
        }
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

fn classify_ipv6(bytes: &[u8]) -> Option<Class> {
    let packet = Ipv6Packet::new(bytes)?;
    match packet.get_next_header() {
        IpNextHeaderProtocols::Udp => (UdpPacket::new(packet.payload())?.get_destination()
            == BABEL_PORT)
            .then_some(Class::Routing),
        IpNextHeaderProtocols::Icmpv6 => {
            NEIGHBOR_DISCOVERY.contains(packet.payload().first()?).then_some(Class::Arp)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::scenario::Scenario;

    /// From node 1 to node 4, and on the air for a second.
    fn frame(sender: u8, ttl: u8, protocol: u8, port: u16, number: u8) -> Frame {
        let ethernet = [&[sender + 1; 6][..], &[sender; 6], &[8, 0]].concat();
        let ip = [0x45, 0, 0, 36, 0, 0, 0, 0, ttl, protocol, 0, 0, 10, 0, 0, 1, 10, 0, 0, 4];
        let udp = [&[200, 0][..], &port.to_be_bytes(), &[0, 16, 0, 0], &[number; 8]].concat();
        let bytes = [&ethernet, &ip[..], &udp].concat();
        Frame { time: Duration::ZERO, bytes, airtime: Duration::from_secs(1) }
    }

    #[test]
    fn only_the_first_copy_on_each_hop_is_data() {
        let text = "duration = 1\ntopology.line = 4\nflow = [{ from = 1, to = 4 }]";
        let nodes = [1, 2, 3, 4].map(|node| ([node; 6], Ipv4Addr::new(10, 0, 0, node)));
        let mut air = Air::new(&nodes, &Scenario::parse(text).unwrap().traffic.flows(1));
        let data =
            [frame(1, 64, 17, 9000, 0), frame(2, 63, 17, 9000, 0), frame(1, 64, 17, 9000, 1)];
        let (again, by_another_relay) = (frame(1, 64, 17, 9000, 0), frame(3, 63, 17, 9000, 0));
        let round_a_loop = frame(1, 62, 17, 9000, 0);
        let (echo, request) = (frame(1, 64, 1, 9000, 2), frame(1, 1, 17, 654, 2));
        for frame in data.iter().chain(&[again, by_another_relay, round_a_loop, echo, request]) {
            air.hear(0.0, frame);
        }
        let Tallies { data, copies, routing, other, .. } = air.tallies;
        assert_eq!([data, copies, routing, other].map(|tally| tally.frames), [3, 3, 1, 1]);
        assert_eq!(air.tallies.control_airtime(), Some(5.0 / 8.0));
    }
}
