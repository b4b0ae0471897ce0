//! Flows of numbered packets, and the record of what became of each.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use aodvd::support::Instant;
use rand::RngExt;

use super::kernel::{IP_HEADER, PROTOCOL, TCP, UDP, label_of, payload_offset};
use super::tcp::{self, TransferId};
use super::{Event, Network, checksum};

/// The flow and the packet's number, with which a datagram's payload begins.
const LABEL_LENGTH: u16 = 8;
const PORT: u16 = 9000;

#[derive(Clone, Copy, Debug)]
pub struct FlowId(pub(super) usize);

/// An address, and the node behind which it lies: its owner, a gateway or a subnet's router.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Host {
    pub node: usize,
    pub address: Ipv4Addr,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Udp,
    /// TCP segments that nobody acknowledges or repeats, so that each loss shows.
    BareTcp,
    /// A TCP connection, to which each of the flow's packets is one full segment written.
    Connection,
}

/// What a flow sends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stream {
    pub from: Host,
    pub to: Host,
    pub per_second: f64,
    /// Of each payload.
    pub size: u16,
    pub port: u16,
    pub transport: Transport,
}

impl Stream {
    pub fn udp(from: Host, to: Host, per_second: f64, size: u16) -> Self {
        Self { from, to, per_second, size, port: PORT, transport: Transport::Udp }
    }
}

pub struct Flow {
    source: usize,
    /// In place of the source node's own address.
    sender: Option<Ipv4Addr>,
    destination: Ipv4Addr,
    port: u16,
    is_bare_tcp: bool,
    pub(super) connection: Option<TransferId>,
    interval: Duration,
    count: usize,
    began: Instant,
    /// Each packet is late by up to this much.
    jitter: Duration,
    padding: u16,
    /// When each packet was sent, and when it arrived intact.
    pub packets: Vec<(Instant, Option<Instant>)>,
    /// How many came back as ICMP host unreachable.
    pub bounced: usize,
    /// How many arrivals were of a packet that had arrived before.
    pub duplicates: usize,
    /// The numbers of the packets that an attacker was handed, whatever it did with them.
    pub crossed_an_attacker: BTreeSet<usize>,
}

impl Flow {
    fn new(source: usize, destination: Ipv4Addr, interval: Duration, began: Instant) -> Self {
        Self {
            source,
            sender: None,
            destination,
            port: PORT,
            is_bare_tcp: false,
            connection: None,
            interval,
            count: 0,
            began,
            jitter: Duration::ZERO,
            padding: 0,
            packets: Vec::new(),
            bounced: 0,
            duplicates: 0,
            crossed_an_attacker: BTreeSet::new(),
        }
    }

    pub fn lost(&self) -> usize {
        self.packets.iter().filter(|(_, arrival)| arrival.is_none()).count()
    }

    pub fn delivery(&self) -> f64 {
        self.delivery_during(Instant::ORIGIN..Instant::NEVER)
    }

    pub fn delivery_during(&self, span: Range<Instant>) -> f64 {
        let sent: Vec<_> = self.packets.iter().filter(|(sent, _)| span.contains(sent)).collect();
        assert!(!sent.is_empty(), "no packet was sent in that time");
        sent.iter().filter(|(_, arrival)| arrival.is_some()).count() as f64 / sent.len() as f64
    }
}

impl Network {
    /// Starts sending now.
    pub fn flow(
        &mut self,
        source: usize,
        destination: usize,
        per_second: u32,
        count: usize,
    ) -> FlowId {
        self.flow_to(source, self.address_of(destination), per_second, count)
    }

    pub fn flow_to(
        &mut self,
        source: usize,
        destination: Ipv4Addr,
        per_second: u32,
        count: usize,
    ) -> FlowId {
        let interval = Duration::from_secs(1) / per_second;
        self.add_flow(Flow { count, ..Flow::new(source, destination, interval, self.now) })
    }

    /// Datagrams with `size` bytes of payload.
    pub fn stream(
        &mut self,
        (source, destination): (usize, usize),
        per_second: f64,
        size: u16,
        during: Range<Instant>,
    ) -> FlowId {
        let [from, to] =
            [source, destination].map(|node| Host { node, address: self.address_of(node) });
        self.plan(Stream::udp(from, to, per_second, size), during)
    }

    /// A random phase and jitter keep two such flows from colliding in step.
    pub fn plan(&mut self, stream: Stream, during: Range<Instant>) -> FlowId {
        let Stream { from, to, port, transport, .. } = stream;
        let interval = Duration::from_secs(1).div_f64(stream.per_second);
        let began = during.start + interval.mul_f64(self.random.random());
        let id = FlowId(self.flows.len());
        let connection =
            (transport == Transport::Connection).then(|| self.connection(from, to, id));
        self.add_flow(Flow {
            sender: Some(from.address).filter(|sender| *sender != self.address_of(from.node)),
            port,
            is_bare_tcp: transport == Transport::BareTcp,
            connection,
            count: (during.end - began).div_duration_f64(interval).ceil() as usize,
            jitter: interval / 4,
            padding: stream.size - LABEL_LENGTH,
            ..Flow::new(from.node, to.address, interval, began)
        })
    }

    pub fn result(&self, flow: FlowId) -> &Flow {
        &self.flows[flow.0]
    }

    fn add_flow(&mut self, flow: Flow) -> FlowId {
        let id = FlowId(self.flows.len());
        self.schedule(flow.began, Event::NextPacket(id));
        self.flows.push(flow);
        id
    }

    pub(super) fn send_next_packet(&mut self, id: FlowId) {
        let flow = &mut self.flows[id.0];
        let (number, source, connection) =
            (flow.packets.len() as u32, flow.source, flow.connection);
        flow.packets.push((self.now, None));
        let mut next = flow.began + flow.interval * (number + 1);
        if !flow.jitter.is_zero() {
            next += flow.jitter.mul_f64(self.random.random());
        }
        if flow.packets.len() < flow.count {
            self.schedule(next, Event::NextPacket(id));
        }
        match connection {
            Some(connection) => self.write_segment(connection),
            None => self.route(source, self.packet_of(id, number)),
        }
    }

    fn packet_of(&self, id: FlowId, number: u32) -> Vec<u8> {
        let flow = &self.flows[id.0];
        let station = &self.stations[flow.source];
        let sender = flow.sender.or(station.trouble.source).unwrap_or(station.local.address);
        let size = LABEL_LENGTH + station.trouble.padding + flow.padding;
        let (port, label) = (flow.port.to_be_bytes(), [id.0 as u32, number]);
        let (protocol, mut transport) = match flow.is_bare_tcp {
            true => (TCP, tcp::header(flow.port, [number * u32::from(size), 0], tcp::ACK, label)),
            false => (UDP, [port, port, (8 + size).to_be_bytes(), [0, 0]].concat()),
        };
        let length = transport.len() + usize::from(size);
        if !flow.is_bare_tcp {
            transport.extend(label.map(u32::to_be_bytes).as_flattened());
        }
        transport.resize(length, 0);
        let ttl = station.trouble.ttl.unwrap_or(64);
        ip_packet([sender, flow.destination], number as u16, [0, 0, ttl, protocol], &transport)
    }

    /// Takes a datagram or a bare segment that has reached its socket.
    pub(super) fn note_arrival(&mut self, packet: &[u8]) {
        let now = self.now;
        if let Some((flow, number)) = self.place_in_flow(packet).filter(|_| !is_altered(packet)) {
            let (_, arrival) = &mut flow.packets[number];
            flow.duplicates += usize::from(arrival.is_some());
            arrival.get_or_insert(now);
        }
    }

    /// The flow whose data the packet carries, and its number there.
    pub(super) fn place_in_flow(&mut self, packet: &[u8]) -> Option<(&mut Flow, usize)> {
        let label = label_of(packet)?;
        let (id, number) = match packet[PROTOCOL] == TCP && tcp::is_of_a_transfer(packet) {
            true => self.place_in_connection(packet)?,
            false => (FlowId((label >> 32) as usize), label as u32 as usize),
        };
        self.flows.get_mut(id.0).filter(|flow| number < flow.packets.len()).zip(Some(number))
    }
}

/// Every payload begins with a zero.
pub(super) fn is_altered(packet: &[u8]) -> bool {
    packet.get(payload_offset(packet)).is_some_and(|first| *first != 0)
}

/// `fields` are the flags and fragment offset, the TTL and the protocol.
pub(super) fn ip_packet(ends: [Ipv4Addr; 2], id: u16, fields: [u8; 4], payload: &[u8]) -> Vec<u8> {
    let mut packet = [
        &[0x45, 0][..],
        &((IP_HEADER + payload.len()) as u16).to_be_bytes(),
        &id.to_be_bytes(),
        &fields,
        &[0, 0],
        &ends[0].octets(),
        &ends[1].octets(),
        payload,
    ]
    .concat();
    checksum::fill(&mut packet);
    packet
}
