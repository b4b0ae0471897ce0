//! The kernel: it forwards packets by the routes, and delivers them.

use std::net::Ipv4Addr;

use aodvd::node::Input;
use aodvd::routing::GatewayRole;
use aodvd::wire::frame::{self, Packet};
use aodvd::wire::icmp;

use super::air::{Cargo, Transmission, mac};
use super::{Event, Network, Queue, address, checksum, tcp};

pub(super) const TTL: usize = 8;
pub(super) const PROTOCOL: usize = 9;
pub(super) const IP_HEADER: usize = 20;
const ICMP_TYPE: usize = 20;
pub(super) const PAYLOAD: usize = 28;
const ICMP: u8 = 1;
pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
const PORT_UNREACHABLE: u8 = 3;
const ECHO_REQUEST: u8 = 8;

impl Network {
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

    pub(super) fn route(&mut self, node: usize, packet: Vec<u8>) {
        match self.next_hop(node, Packet::parse(&packet).unwrap().destination) {
            Some(next_hop) => self.hand_over(node, next_hop, packet),
            None => self.input(node, Input::NoRoute(packet)),
        }
    }

    pub(super) fn hand_over(&mut self, from: usize, to: usize, packet: Vec<u8>) {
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
        let is_stopped = station.blocked.contains(&source) || station.trouble.is_stuck;
        let fate = self.fate_at(node, &packet);
        if !is_stopped {
            self.forward(node, fate, packet);
        }
    }

    fn deliver(&mut self, node: usize, mut packet: Vec<u8>) {
        if !checksum::fits(&packet) {
            return;
        }
        let Packet { source, is_control, .. } = Packet::parse(&packet).unwrap();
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
        } else if packet[PROTOCOL] == TCP && tcp::is_of_a_transfer(&packet) {
            self.take_segment(&packet);
        } else if is_icmp(&packet) {
            echo_reply(packet).into_iter().for_each(|reply| self.route(node, reply));
        } else {
            self.note_arrival(&packet);
        }
    }

    pub(super) fn take_icmp_error(&mut self, error: &[u8]) {
        let quoted = &error[PAYLOAD..];
        if quoted[PROTOCOL] == UDP
            && belongs_to_a_flow(quoted)
            && let Some(flow) = self.flows.get_mut(word(quoted, PAYLOAD))
        {
            flow.bounced += 1;
        }
    }
}

pub(super) fn payload_offset(packet: &[u8]) -> usize {
    if packet[PROTOCOL] == TCP { tcp::HEADERS } else { PAYLOAD }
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
        checksum::fill_header(&mut packet);
        packet
    })
}
