//! Data: flows of numbered UDP packets, and a kernel that forwards them.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use aodvd::node::Input;
use aodvd::routing::GatewayRole;
use aodvd::support::Instant;
use aodvd::wire::frame::{self, Packet};
use aodvd::wire::icmp;
use netns_lab::attack::{Fate, NOBODY};
use rand::RngExt;

use super::air::{Cargo, Transmission, mac};
use super::{Event, Network, Queue, address, node_at, tcp};

pub(super) const TTL: usize = 8;
const PROTOCOL: usize = 9;
const ICMP_TYPE: usize = 20;
pub(super) const PAYLOAD: usize = 28;
const ICMP: u8 = 1;
pub(super) const TCP: u8 = 6;
const UDP: u8 = 17;
/// The flow and the packet's number, with which a flow's payload begins.
const LABEL_LENGTH: u16 = 8;
const PORT_UNREACHABLE: u8 = 3;
const ECHO_REQUEST: u8 = 8;

#[derive(Clone, Copy, Debug)]
pub struct FlowId(usize);

pub struct Flow {
    source: usize,
    destination: Ipv4Addr,
    interval: Duration,
    count: usize,
    began: Instant,
    /// Each packet is late by up to this much.
    jitter: Duration,
    padding: u16,
    /// When each packet was sent, and when it arrived.
    pub packets: Vec<(Instant, Option<Instant>)>,
    /// How many came back as ICMP host unreachable.
    pub bounced: usize,
}

impl Flow {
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
        self.flows.push(Flow {
            source,
            destination,
            interval,
            count,
            began: self.now,
            jitter: Duration::ZERO,
            padding: 0,
            packets: Vec::new(),
            bounced: 0,
        });
        let id = FlowId(self.flows.len() - 1);
        self.schedule(self.now, Event::NextPacket(id));
        id
    }

    /// Datagrams with `size` bytes of payload. A random phase and jitter keep two such flows from
    /// colliding in step.
    pub fn stream(
        &mut self,
        (source, destination): (usize, usize),
        per_second: f64,
        size: u16,
        during: Range<Instant>,
    ) -> FlowId {
        let interval = Duration::from_secs(1).div_f64(per_second);
        let began = during.start + interval.mul_f64(self.random.random());
        self.flows.push(Flow {
            source,
            destination: self.address_of(destination),
            interval,
            count: (during.end - began).div_duration_f64(interval).ceil() as usize,
            began,
            jitter: interval / 4,
            padding: size - LABEL_LENGTH,
            packets: Vec::new(),
            bounced: 0,
        });
        let id = FlowId(self.flows.len() - 1);
        self.schedule(began, Event::NextPacket(id));
        id
    }

    pub fn result(&self, flow: FlowId) -> &Flow {
        &self.flows[flow.0]
    }

    /// The nodes that a packet would pass, as far as routes lead.
    pub fn path(&self, from: usize, to: usize) -> Vec<usize> {
        let onward = |node: &usize| self.next_hop(*node, address(to)).filter(|_| *node != to);
        std::iter::successors(Some(from), onward).take(self.size() + 1).collect()
    }

    pub fn next_hop(&self, node: usize, destination: Ipv4Addr) -> Option<usize> {
        let station = self.stations.get(node)?;
        // The routes that catch mesh packets beat a default route.
        let is_outside = station.local.is_outside(destination);
        let matching = station.routes.iter().filter(|(network, _)| {
            network.contains(&destination) && (network.prefix_len() > 0 || is_outside)
        });
        matching.max_by_key(|(network, _)| network.prefix_len()).map(|(_, next_hop)| *next_hop)
    }

    pub(super) fn send_next_packet(&mut self, id: FlowId) {
        let ttl = self.trouble(self.flows[id.0].source).ttl.unwrap_or(64);
        let station = &self.stations[self.flows[id.0].source];
        let sender = station.trouble.source.unwrap_or(station.local.address);
        let padding = station.trouble.padding + self.flows[id.0].padding;
        let flow = &mut self.flows[id.0];
        let number = flow.packets.len() as u32;
        flow.packets.push((self.now, None));
        let packet = [
            &[0x45, 0][..],
            &(36 + padding).to_be_bytes(),
            &(number as u16).to_be_bytes(),
            &[0, 0, ttl, UDP, 0, 0],
            &sender.octets(),
            &flow.destination.octets(),
            &[0x23, 0x28, 0x23, 0x28, 0, 16, 0, 0],
            &(id.0 as u32).to_be_bytes(),
            &number.to_be_bytes(),
            &vec![0; padding.into()],
        ];
        let (packet, source) = (packet.concat(), flow.source);
        let mut next = flow.began + flow.interval * (number + 1);
        if !flow.jitter.is_zero() {
            next += flow.jitter.mul_f64(self.random.random());
        }
        if flow.packets.len() < flow.count {
            self.schedule(next, Event::NextPacket(id));
        }
        self.route(source, packet);
    }

    pub(super) fn route(&mut self, node: usize, packet: Vec<u8>) {
        match self.next_hop(node, Packet::parse(&packet).unwrap().destination) {
            Some(next_hop) => self.hand_over(node, next_hop, packet),
            None => self.input(node, Input::NoRoute(packet)),
        }
    }

    fn hand_over(&mut self, from: usize, to: usize, packet: Vec<u8>) {
        match Queue::admit(&mut self.stations[from].trouble.queue, self.now) {
            Some(at) if at == self.now => self.depart(from, to, packet),
            Some(at) => self.schedule(at, Event::Depart(from, to, packet)),
            None => {}
        }
    }

    pub(super) fn depart(&mut self, from: usize, to: usize, packet: Vec<u8>) {
        let transmission = Transmission { from, to: Some(to), cargo: Cargo::Data(packet) };
        if self.channel.is_some() {
            return self.resolve_and_emit(transmission);
        }
        let bytes = self.ethernet_frame(&transmission);
        self.transmit(transmission);
        self.capture(from, true, bytes);
    }

    pub(super) fn receive_data(&mut self, node: usize, from: usize, mut packet: Vec<u8>) {
        self.capture(node, false, frame::ethernet(mac(from), mac(node), &packet));
        let Packet { source, destination, length, .. } = Packet::parse(&packet).unwrap();
        if packet.len() < length.into() {
            return;
        }
        let station = &self.stations[node];
        if station.local.is_own(destination)
            || station.local.advertised_subnet(destination).is_some()
            || station.local.gateway == GatewayRole::Gateway
                && station.local.is_outside(destination)
        {
            return self.deliver(node, packet);
        }
        if station.local.is_own(source)
            || station.trouble.filters_sources && station.local.is_outside(source)
        {
            // Linux calls this a martian.
            return;
        }
        if packet[TTL] == 1 || station.trouble.mtu.is_some_and(|mtu| packet.len() > mtu) {
            // The time-exceeded and too-big errors differ from this one only in their numbers.
            return icmp::host_unreachable(self.address_of(node), &packet)
                .into_iter()
                .for_each(|error| self.route(node, error));
        }
        packet[TTL] -= 1;
        let data = station
            .attack
            .as_ref()
            .filter(|attack| station.was_promoted || !attack.is_patient)
            .map(|attack| attack.data_at(self.now - station.started));
        match data
            .map_or(Fate::Forward, |data| data.fate_of(source, destination, self.random.random()))
        {
            _ if station.blocked.contains(&source) || station.trouble.is_stuck => {}
            Fate::Forward => self.route(node, packet),
            Fate::Drop => {}
            Fate::Alter => {
                if let Some(byte) = packet.get_mut(PAYLOAD) {
                    *byte ^= 0xff;
                }
                self.route(node, packet);
            }
            Fate::PassTo(accomplice) => self.hand_over(node, node_at(accomplice), packet),
            Fate::SendToNobody => self.hand_over(node, NOBODY.0[5].into(), packet),
        }
    }

    fn deliver(&mut self, node: usize, mut packet: Vec<u8>) {
        let (now, Packet { source, is_control, .. }) = (self.now, Packet::parse(&packet).unwrap());
        if is_control && self.trouble(node).is_foreign {
            let mut error = icmp::host_unreachable(self.address_of(node), &packet).unwrap();
            error[ICMP_TYPE + 1] = PORT_UNREACHABLE;
            self.route(node, error);
        } else if is_control {
            if !self.trouble(node).is_swamped {
                self.input(
                    node,
                    Input::EndToEnd { sender: source, bytes: packet.split_off(PAYLOAD) },
                );
            }
        } else if packet[PROTOCOL] == TCP {
            self.take_segment(&packet);
        } else if is_icmp(&packet) {
            echo_reply(packet).into_iter().for_each(|reply| self.route(node, reply));
        } else if let Some((_, arrival)) = self.record_of(&packet) {
            arrival.get_or_insert(now);
        }
    }

    pub(super) fn take_icmp_error(&mut self, error: &[u8]) {
        let quoted = &error[PAYLOAD..];
        if quoted[PROTOCOL] == UDP && belongs_to_a_flow(quoted) {
            self.flows[word(quoted, PAYLOAD)].bounced += 1;
        }
    }

    /// `None` if the packet was altered.
    fn record_of(&mut self, packet: &[u8]) -> Option<&mut (Instant, Option<Instant>)> {
        self.flows.get_mut(word(packet, PAYLOAD))?.packets.get_mut(word(packet, PAYLOAD + 4))
    }
}

pub(super) fn word(bytes: &[u8], offset: usize) -> usize {
    u32::from_be_bytes(bytes[offset..offset + 4].try_into().unwrap()) as usize
}

pub(super) fn is_icmp(packet: &[u8]) -> bool {
    packet[PROTOCOL] == ICMP
}

/// Names one packet of one flow or transfer. It ends in the IP ID with which that was sent.
pub(super) fn label_of(packet: &[u8]) -> Option<u64> {
    let offset = if packet[PROTOCOL] == TCP { tcp::LABEL } else { PAYLOAD };
    let label = packet.get(offset..)?.first_chunk().filter(|_| belongs_to_a_flow(packet))?;
    Some(u64::from_be_bytes(*label))
}

pub(super) fn belongs_to_a_flow(packet: &[u8]) -> bool {
    !is_icmp(packet) && !Packet::parse(packet).unwrap().is_control
}

pub(super) fn echo_reply(mut packet: Vec<u8>) -> Option<Vec<u8>> {
    (packet[PROTOCOL] == ICMP && packet[ICMP_TYPE] == ECHO_REQUEST).then(|| {
        packet[12..20].rotate_left(4);
        (packet[TTL], packet[ICMP_TYPE]) = (64, 0);
        packet
    })
}
