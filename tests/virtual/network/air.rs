//! The medium: who hears whom, and what happens to a frame on the way.

use std::time::Duration;

use aodvd::daemon::node::Input;
use aodvd::routing::InterfaceId;
use aodvd::support::Instant;
use aodvd::wire::codec::Field;
use aodvd::wire::frame::{Arp, Frame, LinkType, Mac, Payload};
use aodvd::wire::{Body, Message, Reply, Request};
use rand::RngExt;

use super::{Event, Network, address, ms};

pub(super) const RADIO: InterfaceId = InterfaceId(2);

pub(super) fn mac(node: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, node as u8])
}

/// One direction between two nodes.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub loss: f64,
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

#[derive(Clone, Debug)]
pub(super) enum Cargo {
    Control { ttl: u8, bytes: Vec<u8> },
    Arp(Arp),
    Data(Vec<u8>),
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
        self.sent.push(Sent { at: self.now, from, to, ttl, message });
        self.transmit(Transmission { from, to, cargo: Cargo::Control { ttl, bytes } });
    }

    pub(super) fn send_probe(&mut self, from: usize, bytes: Vec<u8>) {
        let Some(Frame { receiver, payload: Payload::Arp(arp), .. }) =
            Frame::parse_ethernet(&bytes)
        else {
            panic!("a probe is an ARP request");
        };
        self.probes += 1;
        let to = receiver.is_unicast().then_some(receiver.0[5].into());
        self.transmit(Transmission { from, to, cargo: Cargo::Arp(arp) });
    }

    pub(super) fn transmit(&mut self, transmission: Transmission) {
        let hearers = self.links[transmission.from].iter().map(|(node, link)| (*node, *link));
        let hearers: Vec<_> =
            hearers.filter(|(node, _)| transmission.to.is_none_or(|to| to == *node)).collect();
        for (node, link) in hearers {
            let copies = 1 + usize::from(self.random.random_bool(link.duplication));
            for _ in 0..copies {
                let held = if transmission.to.is_none() { link.broadcast_delay } else { ms(0) };
                let delay = link.delay + held + link.jitter.mul_f64(self.random.random());
                let is_too_weak = link.broadcasts_only && transmission.to.is_some();
                if !self.random.random_bool(link.loss) && !is_too_weak {
                    self.schedule(self.now + delay, Event::Arrive(node, transmission.clone()));
                }
            }
        }
    }

    pub(super) fn arrive(&mut self, node: usize, Transmission { from, to, cargo }: Transmission) {
        if !self.is_on(node) {
            return;
        }
        match cargo {
            Cargo::Control { ttl, bytes } => {
                let (sender, broadcast) = (address(from), to.is_none());
                self.input(
                    node,
                    Input::Datagram { interface: RADIO, sender, ttl, broadcast, bytes },
                );
            }
            Cargo::Arp(arp) => {
                let bytes = arp.to_frame(mac(from), to.map_or(Mac::BROADCAST, mac));
                self.input(
                    node,
                    Input::Frame {
                        interface: RADIO,
                        link_type: LinkType::Ethernet,
                        outgoing: false,
                        bytes,
                    },
                );
                if !arp.is_reply && arp.target == address(node) {
                    let answer = Arp { is_reply: true, sender: arp.target, target: arp.sender };
                    self.transmit(Transmission {
                        from: node,
                        to: Some(from),
                        cargo: Cargo::Arp(answer),
                    });
                }
            }
            Cargo::Data(packet) => self.receive_data(node, from, packet),
        }
    }
}
