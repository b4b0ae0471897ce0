//! Making sense of captured frames.

use std::rc::Rc;

use rand::RngExt;

use super::{Node, Output};
use crate::defense::Event;
use crate::observe::{CaptureEvent, Observation, Transfer};
use crate::routing::{Direction, InterfaceId, NeighborId};
use crate::wire::content::Content;
use crate::wire::frame::{Arp, Frame, LinkType, Mac, Packet, Payload};

impl Node {
    pub(super) fn handle_frame(
        &mut self,
        interface: InterfaceId,
        link_type: LinkType,
        outgoing: bool,
        bytes: &[u8],
    ) {
        let own_mac = self.inspect(|router| Some(router.local().interface(interface)?.mac));
        let Some(own_mac) = own_mac else { return };
        for frame in Frame::parse(link_type, bytes) {
            let is_ours = frame.transmitter == own_mac;
            match link_type {
                LinkType::Ethernet if outgoing => {
                    self.handle_own(interface, Direction::Sent, &frame)
                }
                _ if is_ours => self.handle_transmit_status(interface, &frame),
                _ if frame.receiver.is_unicast() && frame.receiver != own_mac => {
                    self.handle_overheard(interface, &frame);
                }
                LinkType::Ethernet => self.handle_own(interface, Direction::Arrived, &frame),
                // The mesh interface has it too.
                LinkType::Radiotap => {}
            }
        }
    }

    pub(super) fn handle_no_route(&mut self, bytes: Vec<u8>) {
        let (now, packet) = (self.now, Packet::parse(&bytes));
        let is_in_transit =
            |packet: &Packet| !packet.is_control && !self.router().local().is_own(packet.source);
        if let Some(packet) = packet.filter(is_in_transit) {
            self.tell_defenses(&Event::Capture(CaptureEvent::Unrouted(packet.destination)));
        }
        self.with_router(|router| router.unrouted(now, bytes));
    }

    pub(super) fn adjust_sampling(&mut self) {
        let ends_here = |destination| self.shared.router.borrow().local().is_exit_for(destination);
        if let Some(rule) = self.sampler.adjust(self.now, || self.random.random(), ends_here) {
            self.tell_defenses(&Event::Capture(CaptureEvent::Resampled(Rc::new(rule.clone()))));
            self.outputs.push_back(Output::Sample(rule));
        }
    }

    fn handle_own(&mut self, interface: InterfaceId, direction: Direction, frame: &Frame) {
        let (now, Frame { transmitter, receiver, payload, .. }) = (self.now, *frame);
        let packet = match payload {
            Payload::Arp(arp) if direction == Direction::Arrived => {
                if !receiver.is_unicast() {
                    self.handle_broadcast_arp(interface, transmitter, arp);
                }
                return self
                    .with_router(|router| router.observe_arp(now, interface, transmitter, arp));
            }
            Payload::Ip(packet)
                if receiver.is_unicast() && (packet.is_routed || !packet.is_control) =>
            {
                packet
            }
            _ => return,
        };
        let Some(weight) = self.weigh(&packet) else { return };
        let other_end = if direction == Direction::Sent { receiver } else { transmitter };
        let neighbor = self.inspect(|router| {
            // Two neighbors may claim one MAC, and the route tells which of them was meant.
            let next_hop = router.route_to(packet.destination).map(|(_, route)| route.next_hop);
            let has_it = |hop: &NeighborId| {
                let mac = router.neighbors().get(*hop).and_then(|known| known.mac);
                hop.interface == interface && mac == Some(other_end)
            };
            next_hop.filter(has_it).or_else(|| router.neighbors().with_mac(interface, other_end))
        });
        let whole =
            frame.bytes.get(..packet.length.into()).filter(|_| weight == 1 && !packet.is_routed);
        self.with_router(|router| {
            router.observe(now, &packet, direction, neighbor);
            match (whole, direction, neighbor) {
                (Some(bytes), Direction::Sent, _) => {
                    router.keep_until_confirmed(now, &packet, bytes)
                }
                (Some(bytes), Direction::Arrived, Some(from)) => {
                    router.handle_returned(now, &packet, bytes, from)
                }
                _ => {}
            }
        });
        // A routed message needs its route and its links checked, as data does, but is not data.
        if packet.is_routed {
            return;
        }
        let mtu =
            self.inspect(|router| router.local().interface(interface).map_or(0, |own| own.mtu));
        let content = Content::of(frame.bytes).filter(|_| u32::from(packet.length) <= mtu);
        let bytes = frame.bytes.into();
        self.tell_defenses(&Event::Data(Observation {
            interface,
            direction,
            transmitter,
            receiver,
            neighbor,
            packet,
            bytes,
            content,
            weight,
        }));
        self.adjust_sampling();
    }

    fn handle_overheard(&mut self, interface: InterfaceId, frame: &Frame) {
        let (now, Frame { transmitter, receiver, payload, .. }) = (self.now, *frame);
        let is_data = matches!(payload, Payload::Ip(packet) if !packet.is_control);
        if self.stations.hear(now, transmitter, (!is_data).then_some(receiver)) {
            self.tell_defenses(&Event::Capture(CaptureEvent::Audible(transmitter)));
        }
        let from = self.neighbor(interface, transmitter);
        let packet = match payload {
            Payload::Arp(arp) if from.is_none() => {
                // It can teach us a MAC, but answers no link check of ours, whatever it says.
                let arp = Arp { is_reply: false, ..arp };
                return self
                    .with_router(|router| router.observe_arp(now, interface, transmitter, arp));
            }
            Payload::Ip(packet) if is_data => packet,
            _ => return,
        };
        let Some(weight) = self.weigh(&packet) else { return };
        let to = self.neighbor(interface, receiver);
        if let Some(from) = from {
            self.with_router(|router| router.frame_overheard(from));
        }
        if from.is_some() || to.is_some() {
            let exists = receiver != transmitter && (to.is_some() || self.stations.knows(receiver));
            let (unknown_receiver, bytes) = ((!exists).then_some(receiver), frame.bytes.into());
            let data = Transfer {
                from,
                to,
                is_first_hand: false,
                unknown_receiver,
                packet,
                bytes,
                weight,
            };
            self.tell_defenses(&Event::Overheard(data));
        }
        self.adjust_sampling();
    }

    fn handle_broadcast_arp(&mut self, interface: InterfaceId, transmitter: Mac, arp: Arp) {
        let target = arp.target;
        let is_about_a_third = !arp.is_reply && self.router().local().is_peer(target);
        if is_about_a_third && let Some(neighbor) = self.neighbor(interface, transmitter) {
            self.tell_defenses(&Event::Capture(CaptureEvent::Resolving { neighbor, target }));
        }
    }

    fn handle_transmit_status(&mut self, interface: InterfaceId, frame: &Frame) {
        let neighbor = self.neighbor(interface, frame.receiver);
        let (Some(is_acknowledged), Some(neighbor)) = (frame.acknowledged, neighbor) else {
            return;
        };
        let (now, data) = match frame.payload {
            Payload::Ip(packet) if !packet.is_control => (self.now, Some(packet)),
            _ => (self.now, None),
        };
        if data.is_some() && !is_acknowledged {
            let digest = crate::wire::packet::digest(frame.bytes);
            self.tell_defenses(&Event::Capture(CaptureEvent::NotReceived { neighbor, digest }));
        }
        self.with_router(|router| {
            router.frame_transmitted(now, neighbor, data.as_ref(), is_acknowledged)
        });
    }

    fn neighbor(&self, interface: InterfaceId, mac: Mac) -> Option<NeighborId> {
        self.router().neighbors().with_mac(interface, mac)
    }

    /// How many packets this one stands for. `None` if it is outside the sample: it was captured
    /// under an earlier rule, or in an aggregate, which the kernel's filter cannot look into.
    fn weigh(&mut self, packet: &Packet) -> Option<u32> {
        self.sampler.rule().keeps(packet).then(|| self.sampler.count(self.now, packet))
    }
}
