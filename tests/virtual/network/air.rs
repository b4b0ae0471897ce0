//! The medium: who hears whom, and what happens to a frame on the way.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::node::Input;
use aodvd::routing::InterfaceId;
use aodvd::support::Instant;
use aodvd::wire::codec::Field;
use aodvd::wire::frame::{self, Arp, Frame, Mac, Payload};
use aodvd::wire::packet::routed_datagram;
use aodvd::wire::{Body, Message, PORT, Reply, Request};
use netns_lab::attack::frame_up;
use rand::RngExt;

use super::kernel::{TTL, belongs_to_a_flow, echo_reply};
use super::{Event, Network, Queue, ms};

pub const RADIO: InterfaceId = InterfaceId(2);

pub(super) fn mac(node: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, node as u8])
}

/// One direction between two nodes.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub loss: f64,
    /// The further chance of losing a unicast that is for another node. At 1 the radio is blind.
    pub overhearing_loss: f64,
    pub duplication: f64,
    pub delay: Duration,
    /// Added at random to each frame, so it also reorders them.
    pub jitter: Duration,
    /// Added to broadcasts alone, as power save does.
    pub broadcast_delay: Duration,
    /// Broadcasts go at the lowest rate, and so reach farther.
    pub broadcasts_only: bool,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            loss: 0.0,
            overhearing_loss: 0.0,
            duplication: 0.0,
            delay: ms(1),
            jitter: ms(0),
            broadcast_delay: ms(0),
            broadcasts_only: false,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Transmission {
    pub from: usize,
    pub to: Option<usize>,
    pub cargo: Cargo,
}

impl Transmission {
    /// Whether the capture on a mesh interface keeps it.
    pub fn passes_filter(&self) -> bool {
        self.to.is_some() || matches!(self.cargo, Cargo::Arp { .. })
    }
}

#[derive(Clone, Debug)]
pub(super) enum Cargo {
    Control {
        ttl: u8,
        bytes: Vec<u8>,
    },
    Arp {
        arp: Arp,
        /// It is the daemon's request or the answer to one, and not the kernel's own.
        is_probe: bool,
    },
    Data(Vec<u8>),
    /// A frame that only captures take in.
    Forged(Vec<u8>),
}

/// An AODV message as it went on the air.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Instant,
    pub from: usize,
    pub to: Option<usize>,
    pub ttl: u8,
    pub message: Message,
}

impl Network {
    pub fn link(&mut self, one: usize, other: usize, link: Link) {
        self.link_one_way(one, other, link);
        self.link_one_way(other, one, link);
    }

    pub fn link_one_way(&mut self, from: usize, to: usize, link: Link) {
        self.links[from].insert(to, link);
    }

    pub fn cut(&mut self, one: usize, other: usize) {
        self.links[one].remove(&other);
        self.links[other].remove(&one);
        self.channel.iter_mut().for_each(|channel| channel.cut(one, other));
    }

    pub fn set_every_link(&mut self, link: Link) {
        self.links.iter_mut().flat_map(|links| links.values_mut()).for_each(|old| *old = link);
    }

    /// Whether two-way links between running, honest nodes join the two.
    pub fn has_honest_path(&self, from: usize, to: usize) -> bool {
        let mut reached = vec![from];
        let mut index = 0;
        while let Some(&node) = reached.get(index) {
            for &next in self.links[node].keys() {
                let is_fit = self.is_on(next) && self.stations[next].attack.is_none();
                if is_fit && self.links[next].contains_key(&node) && !reached.contains(&next) {
                    reached.push(next);
                }
            }
            index += 1;
        }
        reached.contains(&to)
    }

    pub fn requests_by(&self, node: usize) -> Vec<(&Sent, Request)> {
        let by_node = self.sent.iter().filter(|sent| sent.from == node);
        by_node
            .filter_map(|sent| {
                if let Body::Request(request) = sent.message.body {
                    Some((sent, request))
                } else {
                    None
                }
            })
            .collect()
    }

    /// The unicast replies, which leaves out HELLOs.
    pub fn replies_by(&self, node: usize) -> Vec<(&Sent, Reply)> {
        let by_node = self.sent.iter().filter(|sent| sent.from == node && sent.to.is_some());
        by_node
            .filter_map(|sent| {
                if let Body::Reply(reply) = sent.message.body { Some((sent, reply)) } else { None }
            })
            .collect()
    }

    pub fn errors_by(&self, node: usize) -> Vec<&Sent> {
        let is_error = |sent: &&Sent| matches!(sent.message.body, Body::Error(_));
        self.sent.iter().filter(|sent| sent.from == node).filter(is_error).collect()
    }

    pub(super) fn send_control(&mut self, from: usize, to: Option<usize>, ttl: u8, bytes: Vec<u8>) {
        let message = Message::from_bytes(&bytes).expect("a node sends only what it can parse");
        if self.trouble(from).loses.is_some_and(|is_lost| is_lost(&message)) {
            return;
        }
        self.sent.push(Sent { at: self.now, from, to, ttl, message });
        let transmission = Transmission { from, to, cargo: Cargo::Control { ttl, bytes } };
        match self.channel {
            Some(_) => self.resolve_and_emit(transmission),
            None => self.transmit(transmission),
        }
    }

    pub(super) fn send_frame(&mut self, from: usize, bytes: Vec<u8>) {
        let frame = Frame::parse_ethernet(&bytes).expect("a node sends only ARP and IPv4");
        let to = frame.receiver.is_unicast().then_some(frame.receiver.0[5].into());
        match (frame.payload, to) {
            (Payload::Arp(arp), _) => {
                self.probes += 1;
                self.transmit(Transmission { from, to, cargo: Cargo::Arp { arp, is_probe: true } });
            }
            // A packet socket does not see its own frames.
            (_, to) => {
                self.transmit(Transmission { from, to, cargo: Cargo::Data(frame.bytes.to_vec()) })
            }
        }
    }

    pub(super) fn transmit(&mut self, transmission: Transmission) {
        if self.tunnel(&transmission) {
            return;
        }
        if let Some(channel) = &mut self.channel {
            return channel.send(self.now, transmission);
        }
        let leaves_at = match &transmission.cargo {
            Cargo::Data(packet) if belongs_to_a_flow(packet) => {
                Queue::admit(&mut self.stations[transmission.from].trouble.flow_queue, self.now)
            }
            _ => Some(self.now),
        };
        let Some(leaves_at) = leaves_at else { return };
        let hearers: Vec<_> = self.links[transmission.from].clone().into_iter().collect();
        for (node, link) in hearers {
            if transmission.to.is_some_and(|to| to != node)
                && self.random.random_bool(link.overhearing_loss)
            {
                continue;
            }
            let copies = 1 + usize::from(self.random.random_bool(link.duplication));
            for _ in 0..copies {
                let held = if transmission.to.is_none() { link.broadcast_delay } else { ms(0) };
                let delay = link.delay + held + link.jitter.mul_f64(self.random.random());
                let is_too_weak = link.broadcasts_only && transmission.to.is_some();
                if !self.random.random_bool(link.loss) && !is_too_weak {
                    self.schedule(leaves_at + delay, Event::Arrive(node, transmission.clone()));
                }
            }
        }
    }

    pub(super) fn arrive(&mut self, node: usize, Transmission { from, to, cargo }: Transmission) {
        if !self.is_on(node) {
            return;
        }
        if let Some(to) = to.filter(|to| *to != node) {
            return self.overhear(node, from, to, cargo);
        }
        match cargo {
            Cargo::Forged(bytes) => self.capture(node, false, bytes),
            Cargo::Control { ttl, bytes } => {
                let (sender, broadcast) = (self.address_of(from), to.is_none());
                for interface in [RADIO].into_iter().chain(self.trouble(node).also_hears_on) {
                    let bytes = bytes.clone();
                    self.input(node, Input::Datagram { interface, sender, ttl, broadcast, bytes });
                }
            }
            Cargo::Arp { arp, is_probe } => {
                let bytes = arp.to_frame(mac(from), to.map_or(Mac::BROADCAST, mac));
                self.capture(node, false, bytes);
                if !arp.is_reply && arp.target == self.address_of(node) {
                    let answer = Arp { is_reply: true, sender: arp.target, target: arp.sender };
                    let cargo = Cargo::Arp { arp: answer, is_probe };
                    let answer = Transmission { from: node, to: Some(from), cargo };
                    match self.channel {
                        Some(_) => self.emit(answer),
                        None => self.transmit(answer),
                    }
                }
            }
            Cargo::Data(packet) => self.receive_data(node, from, packet),
        }
    }

    pub(super) fn ethernet_frame(
        &self,
        Transmission { from, to, cargo }: &Transmission,
    ) -> Vec<u8> {
        let (transmitter, receiver) = (mac(*from), to.map_or(Mac::BROADCAST, mac));
        match cargo {
            Cargo::Arp { arp, .. } => arp.to_frame(transmitter, receiver),
            Cargo::Control { ttl, bytes } => {
                let destination = to.map_or(Ipv4Addr::BROADCAST, |to| self.address_of(to));
                // A capture checks no checksum.
                let mut packet = routed_datagram(self.address_of(*from), destination, bytes);
                packet[TTL] = *ttl;
                packet[20..24].copy_from_slice([PORT.to_be_bytes(); 2].as_flattened());
                frame::ethernet(transmitter, receiver, &packet)
            }
            Cargo::Data(packet) => frame::ethernet(transmitter, receiver, packet),
            Cargo::Forged(bytes) => bytes.clone(),
        }
    }

    fn overhear(&mut self, node: usize, from: usize, to: usize, cargo: Cargo) {
        if let (Cargo::Data(packet), true) = (&cargo, self.trouble(node).forges_echoes)
            && let Some(reply) = echo_reply(packet.clone())
        {
            self.transmit(Transmission { from: node, to: Some(from), cargo: Cargo::Data(reply) });
        }
        let bytes = self.ethernet_frame(&Transmission { from, to: Some(to), cargo });
        for forged in self
            .trouble(node)
            .frames_up
            .iter()
            .flat_map(|victim| frame_up(&bytes, mac(*victim)))
            .collect::<Vec<_>>()
        {
            self.transmit(Transmission { from: node, to: None, cargo: Cargo::Forged(forged) });
        }
        self.capture(node, false, bytes);
    }
}
