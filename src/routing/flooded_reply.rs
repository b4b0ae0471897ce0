//! A RREP that is flooded back, so that it arrives even if the request's path has broken.
//!
//! It changes routes by the same rule as any other reply, and so can make no loop.

use super::request::Trail;
use super::{NeighborId, Outgoing, Received, Router};
use crate::support::{Discard, Instant};
use crate::wire::extension::Unrequested;
use crate::wire::{Body, Message, Reply};

impl Router {
    pub(super) fn on_flooded_reply(
        &mut self,
        now: Instant,
        received: Received,
    ) -> Result<(), Discard> {
        let Body::Reply(reply) = received.message.body else { return Err(Discard::BadField) };
        let (network, from) = (reply.network(), received.sender);
        self.hear(now, &received)?;
        self.requests.expire(now);
        if reply.prefix_size != 0 || !self.local.is_peer(reply.destination) {
            return Err(Discard::BadAddress);
        }
        let hops = self.one_hop_more(reply.hop_count)?;
        self.check_flood_is_wanted(&reply, from)?;
        self.check_flood_link(now, &reply, from)?;

        let offer = self.offer(now, &received, reply.destination_sequence, hops);
        self.consider(now, network, offer, reply.lifetime.max(self.parameters.round_trip(1)))?;
        if reply.originator == self.address() {
            self.reply_arrived(now, &reply);
            return Ok(());
        }
        self.check_room_to_pass_on(network, from)?;
        // A node that holds a newer number may have it from a black hole. The flood goes around it.
        let route =
            self.table.get_mut(&network).filter(|route| route.sequence == Some(offer.sequence));
        let route = route.ok_or(Discard::Stale)?;
        let Some(Trail::Forwarded { flooded, .. }) =
            self.requests.trails.get_mut(&(reply.originator, reply.destination))
        else {
            return Err(Discard::Unrequested);
        };
        if flooded.is_some_and(|flooded| flooded.is_at_least(offer.sequence)) {
            return Err(Discard::Duplicate);
        }
        if received.ttl > 1 {
            *flooded = Some(offer.sequence);
            route.pass_on(offer.sequence);
            let lifetime = self.stretch(now, network);
            let path = self.path_to_tell(network, offer);
            let body = Body::Reply(Reply {
                hop_count: path.hop_count,
                lifetime,
                acknowledge: false,
                ..reply
            });
            // Every neighbor hears it, also one that happens to be testing us with this address.
            let message =
                Message { body, ..received.message }.with(&path).with(&Unrequested { reserved: 0 });
            self.send_after_jitter(now, Outgoing::broadcast(received.ttl - 1, message));
        }
        Ok(())
    }

    /// Only the originator and the nodes that forwarded the request take part.
    fn check_flood_is_wanted(&self, reply: &Reply, from: NeighborId) -> Result<(), Discard> {
        let avoided = match self.requests.trails.get(&(reply.originator, reply.destination)) {
            Some(Trail::Forwarded { avoided, .. }) => Some(avoided.as_slice()),
            _ if reply.originator != self.address() => None,
            _ => self.searches.latest_for(reply.destination).map(|(avoided, _)| avoided),
        };
        let avoided = avoided.ok_or(Discard::Unrequested)?;
        let is_avoided = avoided.iter().any(|avoided| avoided.blocks(from.address, self.address()))
            || self.steers_around(from.address, reply.destination);
        if is_avoided { Err(Discard::Avoided) } else { Ok(()) }
    }

    /// Unlike a reply that retraces its request, a broadcast does not show that its sender hears us.
    fn check_flood_link(
        &mut self,
        now: Instant,
        reply: &Reply,
        from: NeighborId,
    ) -> Result<(), Discard> {
        let would_move_traffic = self.uses_another_way(now, reply.destination, from);
        if self.is_one_way(now, from) || would_move_traffic && !self.is_two_way(now, from) {
            self.check_link(now, from);
            return Err(Discard::OneWayLink);
        }
        Ok(())
    }
}
