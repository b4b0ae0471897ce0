//! Making sense of captured frames.

use rand::RngExt;

use super::{Node, Output};
use crate::defense::{Event, Observation};
use crate::routing::{Direction, InterfaceId};
use crate::wire::frame::{Frame, Payload};

impl Node {
    pub(super) fn take_frame(&mut self, interface: InterfaceId, outgoing: bool, bytes: &[u8]) {
        let now = self.now;
        let own_mac = self.inspect(|router| Some(router.attachment().interface(interface)?.mac));
        let (Some(frame), Some(own_mac)) = (Frame::parse_ethernet(bytes), own_mac) else { return };
        let Frame { transmitter, receiver, payload } = frame;
        let packet = match payload {
            Payload::Arp(arp) if !outgoing => {
                return self
                    .with_router(|router| router.observe_arp(now, interface, transmitter, arp));
            }
            Payload::Ip(packet) if receiver.is_unicast() => packet,
            _ => return,
        };
        let weight = self.sampler.count(now, &packet);
        self.adjust_sampling();
        let (direction, other_end) = match outgoing {
            _ if packet.is_control => return,
            true => (Direction::Sent, receiver),
            false if receiver == own_mac => (Direction::Arrived, transmitter),
            false => return,
        };
        let neighbor = self.inspect(|router| router.neighbor_with_mac(interface, other_end));
        self.with_router(|router| router.observe(now, &packet, direction, neighbor));
        let observation =
            Observation { interface, direction, transmitter, receiver, neighbor, packet, weight };
        self.tell_defenses(&Event::Data(observation));
    }

    pub(super) fn adjust_sampling(&mut self) {
        if let Some(rule) = self.sampler.adjust(self.now, || self.random.random()) {
            self.outputs.push_back(Output::Sample(rule));
        }
    }
}
