//! Charging the airtime budget for what leaves, at its length on the wire.

use std::time::Duration;

use super::Node;
use crate::routing::{IP_AND_UDP_HEADERS, Outgoing, Recipient, broadcast_time, unicast_time};
use crate::wire::Body;

const ARP: usize = 28;
const ETHERNET: usize = 14;
/// How many forwards of a flood its originator's neighborhood hears.
const FORWARDS_NEARBY: u8 = 6;

impl Node {
    pub(super) fn charge_for_message(&mut self, outgoing: &Outgoing, length: usize) {
        let airtime = match outgoing.recipient {
            Recipient::Neighbor(_) => unicast_time(IP_AND_UDP_HEADERS + length),
            _ => broadcast_time(IP_AND_UDP_HEADERS + length),
        };
        match outgoing.message.body {
            Body::Request(request) if request.hop_count == 0 => {
                self.charge(airtime * outgoing.ttl.min(FORWARDS_NEARBY).into());
            }
            // Its originator has paid.
            Body::Request(_) => {}
            _ => self.charge_on_demand(airtime),
        }
    }

    pub(super) fn charge_for_routed(&mut self, length: usize) {
        self.charge_on_demand(unicast_time(length) * 3);
    }

    /// A copy or an echo request of a defense's.
    pub(super) fn charge_for_frame(&mut self, frame: &[u8]) {
        self.charge(unicast_time(frame.len().saturating_sub(ETHERNET)));
    }

    /// With its answer.
    pub(super) fn charge_for_probe(&mut self, is_broadcast: bool) {
        let request = if is_broadcast { broadcast_time(ARP) } else { unicast_time(ARP) };
        self.charge(request + unicast_time(ARP));
    }

    pub(super) fn note_broadcast(&mut self, length: usize) {
        self.shared
            .router
            .borrow_mut()
            .airtime_mut()
            .hear_broadcast(self.now, IP_AND_UDP_HEADERS + length);
    }

    fn charge(&mut self, airtime: Duration) {
        self.shared.router.borrow_mut().airtime_mut().spend(self.now, airtime);
    }

    fn charge_on_demand(&mut self, airtime: Duration) {
        self.shared.router.borrow_mut().airtime_mut().spend_on_demand(self.now, airtime);
    }
}
