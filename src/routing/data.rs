//! Data packets: the ones that the kernel could not route, and the ones that it did.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::route::Use;
use super::searches::Purpose;
use super::{Direction, Effect, NeighborId, Router, search_plan, unicast_time};
use crate::support::{Discard, Instant};
use crate::wire::frame::Packet;
use crate::wire::icmp;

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
        if let Some((_, route)) = self.route_to(destination) {
            // It was already on its way to us when the route went in.
            return self.emit(Effect::Reinject(route.next_hop.interface, bytes));
        }
        let searching = match self.is_local_source(packet.source) {
            true if self.is_one_search_too_many(&packet) => Err(Discard::TableFull),
            true => self.search_for_traffic(now, destination),
            false => self.transit_without_route(now, destination),
        };
        match searching {
            Ok(()) => {
                for _ in 0..self.queue.push(destination, bytes) {
                    self.count(Err(Discard::QueueFull));
                }
            }
            Err(reason) => self.bounce(&bytes, reason),
        }
    }

    /// A packet with an outside source may be this host's, or that of anybody in range. It must not
    /// hold up other searches.
    fn is_one_search_too_many(&self, packet: &Packet) -> bool {
        const MOST_UNDER_WAY: usize = 4;
        !self.local.answers_for(packet.source)
            && !self.is_gateway()
            && !self.searches.is_under_way(packet.destination)
            && self.searches.count() >= MOST_UNDER_WAY
    }

    /// RFC 3561 section 6.11, case (ii). `Ok` means that the packet can wait for a search.
    fn transit_without_route(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
    ) -> Result<(), Discard> {
        let network =
            self.entry_for(destination).map_or(destination.into(), |(network, _)| network);
        if !self.pins.is_empty()
            && self.handed_to_us.deadline_of(&destination).is_none_or(|until| until <= now)
        {
            // In a keyed mesh, a stranger's packet sets nothing off.
            return Err(Discard::NoRoute);
        }
        self.keep_invalid_entry(now, network);
        let purpose = self.searches.purpose(destination);
        if !matches!(purpose, Some(Purpose::Repair { .. })) {
            self.report_to_everyone(network);
            self.send_route_errors(now);
        }
        if self.is_waiting(now) {
            self.wait_end = now + self.parameters.delete_period();
            return Err(Discard::RebootWait);
        }
        let is_repairable =
            self.table.get_mut(&network).is_some_and(|route| std::mem::take(&mut route.repairable));
        match purpose {
            Some(_) => Ok(()),
            None if is_repairable && self.parameters.local_repair => self.start_search(
                now,
                destination,
                Purpose::Salvage,
                search_plan::for_salvage(&self.parameters),
            ),
            None => Err(Discard::NoRoute),
        }
    }

    /// Sends or bounces the packets of a search that has ended.
    pub(super) fn flush_queue(&mut self, now: Instant, destination: Ipv4Addr) {
        let interface = self.route_to(destination).map(|(_, route)| route.next_hop.interface);
        for packet in self.queue.take(destination) {
            match interface {
                Some(interface) => {
                    if self.is_from_here(&packet) {
                        self.backlogs.keep_copy(now, destination, &packet);
                    }
                    self.emit(Effect::Reinject(interface, packet));
                }
                None => self.bounce(&packet, Discard::SearchFailed),
            }
        }
    }

    /// Drops a packet, and tells its source if that is here. A distant source gets a RERR instead.
    fn bounce(&mut self, bytes: &[u8], reason: Discard) {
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
        if let Some(route) = self.table.get_mut(&network) {
            route.last_use = Some(Use { at: now, source: packet.source, own_at });
        }
        self.refresh(now, network, self.parameters.active_route_timeout);
        self.refresh_if_through(now, next_hop.address.into(), next_hop);
        self.link_carried_data(now, next_hop, unicast_time(packet.length.into()));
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
            self.keep_invalid_entry(now, reverse);
            if let Some(neighbor) = neighbor {
                self.refresh_if_through(now, reverse, neighbor);
            }
        }
        let Some(neighbor) = neighbor else { return };
        self.handed_to_us.insert(destination, (), now + self.parameters.active_route_timeout);
        self.refresh_if_through(now, neighbor.address.into(), neighbor);
        self.link_brought_data(now, neighbor);
        if let Some((network, route)) = self.route_to(destination) {
            let (next_hop, turns_back) = (route.next_hop, route.next_hop == neighbor);
            self.add_precursor(network, neighbor);
            // It is not seen to leave while the kernel waits in vain for the next hop's MAC.
            self.link_carried_data(now, next_hop, Duration::ZERO);
            if turns_back && network.prefix_len() < 32 {
                // The neighbor has a longer match that leads here, and ours is gone. Sequence
                // numbers cannot rule this out, as they order only routes to the same network.
                self.report_to_everyone(destination.into());
                self.send_route_errors(now);
            }
        }
    }

    /// Data from one neighbor says nothing about a route through another.
    fn refresh_if_through(&mut self, now: Instant, network: Ipv4Net, neighbor: NeighborId) {
        if self.entry(network).is_some_and(|route| route.next_hop == neighbor) {
            self.refresh(now, network, self.parameters.active_route_timeout);
        }
    }
}
