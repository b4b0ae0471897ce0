//! Data packets: the ones that the kernel could not route, and the ones that it did.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Router;
use crate::routing::discovery::{Purpose, plan};
use crate::routing::route::Use;
use crate::routing::{Direction, Effect, NeighborId, Outcome, unicast_time};
use crate::support::{Discard, Instant};
use crate::wire::frame::Packet;
use crate::wire::icmp;
use crate::wire::packet::forwarded;

/// Longer than the pause between two receipts.
const WAY_BACK_KEPT: Duration = Duration::from_secs(6);

impl Router {
    pub fn queued_packets(&self) -> usize {
        self.queue.len()
    }

    /// Takes an IP packet for which the kernel had no route.
    pub fn unrouted(&mut self, now: Instant, bytes: Vec<u8>) {
        let packet = Packet::parse(&bytes).map(|packet| self.as_routed(packet));
        let Some(packet) = packet.filter(|packet| self.local.is_remote_host(packet.destination))
        else {
            return self.count(Err(Discard::BadPacket));
        };
        let destination = packet.destination;
        if let Some(back) = self.way_back(now, &packet)
            && self.discoveries.purpose(destination).is_none()
            && self
                .route_to(destination)
                .is_none_or(|(_, route)| route.next_hop != back && !self.is_in_use(now, route))
            && let Some(mac) = self.neighbors.get(back).and_then(|known| known.mac)
        {
            return self.emit(Effect::HandOver(back.interface, mac, bytes));
        }
        if let Some((_, route)) = self.route_to(destination) {
            // It was already on its way to us when the route went in.
            return self.emit(Effect::Reinject(route.next_hop.interface, bytes));
        }
        let outcome = match self.is_local_source(packet.source) {
            true if self.is_one_discovery_too_many(&packet) => Err(Discard::TableFull),
            true => self.discover_for_traffic(now, destination),
            false => self.transit_without_route(now, destination),
        };
        match outcome {
            Ok(()) => {
                for _ in 0..self.queue.push(destination, bytes) {
                    self.count(Err(Discard::QueueFull));
                }
            }
            Err(reason) => self.reject(&bytes, reason),
        }
    }

    /// A daemon's message for a node whose packets come through here can go back as they came. It
    /// needs no route, and is no reason to keep one, check its links or repair it. Else every
    /// receipt would double the upkeep of its flow.
    fn way_back(&self, now: Instant, packet: &Packet) -> Option<NeighborId> {
        let is_answer = packet.is_routed && self.came_from.is_live(now, &packet.destination);
        self.came_from.get(&packet.destination).copied().filter(|_| is_answer)
    }

    /// A packet with an outside source may be this host's, or that of anybody in range. It must not
    /// hold up other discoveries.
    fn is_one_discovery_too_many(&self, packet: &Packet) -> bool {
        const MOST_UNDER_WAY: usize = 4;
        !self.local.answers_for(packet.source)
            && !self.is_gateway()
            && !self.discoveries.is_under_way(packet.destination)
            && self.discoveries.count() >= MOST_UNDER_WAY
    }

    /// RFC 3561 section 6.11, case (ii). `Ok` means that the packet can wait for a discovery.
    fn transit_without_route(&mut self, now: Instant, destination: Ipv4Addr) -> Outcome {
        let network =
            self.entry_for(destination).map_or(destination.into(), |(network, _)| network);
        if self.screens_transit && !self.handed_to_us.is_live(now, &destination) {
            return Err(Discard::NoRoute);
        }
        self.table.keep_invalid_entry(now, network);
        let purpose = self.discoveries.purpose(destination);
        if !matches!(purpose, Some(Purpose::Repair { .. })) {
            self.report_to_everyone(now, network);
        }
        if self.is_waiting(now) {
            self.wait_end = now + self.parameters.delete_period();
            return Err(Discard::RebootWait);
        }
        let is_repairable =
            self.table.get_mut(network).is_some_and(|route| std::mem::take(&mut route.repairable));
        match purpose {
            Some(_) => Ok(()),
            None if is_repairable && self.parameters.local_repair => {
                let plan = plan::for_salvage(&self.parameters);
                self.start_discovery(now, destination, Purpose::Salvage, plan)
            }
            None => Err(Discard::NoRoute),
        }
    }

    /// Sends or rejects the packets of a discovery that has ended.
    pub(super) fn flush_queue(&mut self, now: Instant, destination: Ipv4Addr) {
        let interface = self.route_to(destination).map(|(_, route)| route.next_hop.interface);
        for packet in self.queue.take(destination) {
            match interface {
                Some(interface) => {
                    if self.is_from_here(&packet) {
                        self.retransmit.keep_copy(now, destination, &packet);
                    }
                    self.emit(Effect::Reinject(interface, packet));
                }
                None => self.reject(&packet, Discard::SearchFailed),
            }
        }
    }

    /// Drops a packet, and tells its source if that is here. A distant source gets a RERR instead.
    fn reject(&mut self, bytes: &[u8], reason: Discard) {
        self.count(Err(reason));
        if self.is_from_here(bytes)
            && let Some(error) = icmp::host_unreachable(self.address(), bytes)
        {
            self.emit(Effect::Deliver(error));
        }
    }

    fn is_from_here(&self, bytes: &[u8]) -> bool {
        Packet::parse(bytes)
            .is_some_and(|packet| self.is_local_source(self.as_routed(packet).source))
    }

    /// Whether packets from this address enter the mesh here.
    fn is_local_source(&self, source: Ipv4Addr) -> bool {
        self.local.answers_for(source) || !self.local.is_remote_host(source)
    }

    /// Takes note of a data packet that the kernel sent to `neighbor`, or got from it
    /// (RFC 3561 section 6.2). The neighbor is `None` while its MAC is unknown.
    pub fn observe(
        &mut self,
        now: Instant,
        packet: &Packet,
        direction: Direction,
        neighbor: Option<NeighborId>,
    ) {
        let packet = &self.as_routed(*packet);
        self.airtime.carry_data(now, packet.length.into());
        match direction {
            Direction::Sent if self.way_back(now, packet).is_some() => {}
            Direction::Sent => self.data_sent(now, packet),
            Direction::Arrived => self.data_arrived(now, packet, neighbor),
        }
    }

    /// The packet with the gateway in place of an outside address.
    fn as_routed(&self, mut packet: Packet) -> Packet {
        packet.source = self.local.routed_as(packet.source);
        packet.destination = self.local.routed_as(packet.destination);
        packet
    }

    fn data_sent(&mut self, now: Instant, packet: &Packet) {
        let Some((network, route)) = self.route_to(packet.destination) else { return };
        let next_hop = route.next_hop;
        let own_at = match self.is_local_source(packet.source) {
            true => Some(now),
            false => route.last_use.and_then(|last| last.own_at),
        };
        if let Some(route) = self.table.get_mut(network) {
            route.last_use = Some(Use { at: now, source: packet.source, own_at });
        }
        self.table.refresh(now, network, self.parameters.active_route_timeout);
        self.table.refresh_if_through(now, next_hop.address.into(), next_hop);
        let airtime = unicast_time(packet.length.into());
        self.update_neighbor(now, next_hop, |known| known.carried_data(now, airtime));
        self.stay_active(now);
        if !packet.is_routed {
            self.review_route(now, network, packet.destination);
        }
        if self.steers_around(next_hop.address, packet.destination) {
            self.detour(now, packet.destination);
        }
    }

    fn data_arrived(&mut self, now: Instant, packet: &Packet, neighbor: Option<NeighborId>) {
        let (source, destination) = (packet.source, packet.destination);
        if !self.local.is_remote_host(source) && !self.local.is_remote_host(destination) {
            return;
        }
        self.stay_active(now);
        self.turn_away_outside_traffic(now, destination, neighbor);
        if let Some((reverse, _)) = self.entry_for(source) {
            // The next node keeps its route to the source alive on these packets, so we must
            // remember our number for at least as long.
            self.table.keep_invalid_entry(now, reverse);
            if let Some(neighbor) = neighbor {
                self.table.refresh_if_through(now, reverse, neighbor);
            }
        }
        let Some(neighbor) = neighbor else { return };
        self.handed_to_us.insert(destination, (), now + self.parameters.active_route_timeout);
        self.table.refresh_if_through(now, neighbor.address.into(), neighbor);
        self.link_brought_data(now, neighbor);
        self.came_from.insert(source, neighbor, now + WAY_BACK_KEPT);
        if self.way_back(now, packet).is_none()
            && let Some((network, route)) = self.route_to(destination)
        {
            let (next_hop, turns_back) = (route.next_hop, route.next_hop == neighbor);
            self.table.add_precursor(network, neighbor);
            // It is not seen to leave while the kernel waits in vain for the next hop's MAC.
            self.update_neighbor(now, next_hop, |known| known.carried_data(now, Duration::ZERO));
            if turns_back && network.prefix_len() < 32 {
                // The neighbor has a longer match that leads here, and ours is gone. Sequence
                // numbers cannot rule this out, as they order only routes to the same network.
                self.report_to_everyone(now, destination.into());
            }
        }
    }

    /// Takes a whole packet that the kernel has just sent.
    pub fn keep_until_confirmed(&mut self, now: Instant, packet: &Packet, bytes: &[u8]) {
        if self.local.is_own(packet.source) {
            self.retransmit.note_own(now, packet, bytes);
        }
        if let Some((_, route)) = self.route_to(packet.destination) {
            self.retransmit.unconfirmed.push(now, route.next_hop.address, packet, bytes);
        }
    }

    /// Takes a whole packet that has arrived. A relay's new route may lead back through the source
    /// of the packets that it held, whose kernel refuses to forward its own address.
    pub fn handle_returned(
        &mut self,
        now: Instant,
        packet: &Packet,
        bytes: &[u8],
        from: NeighborId,
    ) {
        if self.local.is_own(packet.source)
            && self.retransmit.has_returned(packet, bytes)
            && self.route_to(packet.destination).is_none_or(|(_, route)| route.next_hop != from)
        {
            self.unrouted(now, forwarded(bytes));
        }
    }

    pub(super) fn retransmit_if_due(&mut self, now: Instant) {
        let queued = |destination| self.queue.packets_for(self.local.routed_as(destination));
        if let Some(packet) = self.retransmit.poll(now, &mut self.airtime, queued) {
            self.unrouted(now, packet);
        }
    }
}
