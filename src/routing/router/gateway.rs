//! The way out of the mesh.
//!
//! All gateways together are one destination, [`GATEWAY`], whose route is the default route. Its
//! sequence number belongs to no gateway: each answers with exactly the number that was asked for.
//! So among replies to the same number the one with the fewest hops wins, and the usual
//! rules order all routes to it and keep them free of loops, whichever gateway they end at.

use std::net::Ipv4Addr;

use super::Router;
use crate::routing::local::DEFAULT_ROUTE;
use crate::routing::{GATEWAY, GatewayRole, NeighborId, Outcome, Outgoing, Received};
use crate::support::{Instant, TokenBucket};
use crate::wire::extension::Gateway;
use crate::wire::{Body, Cost, Message, Reply, Request, SequenceNumber};

#[derive(Default)]
pub(super) struct GatewayState {
    /// The newest number that this node has given out as a gateway.
    given: Option<SequenceNumber>,
    second_asks: TokenBucket<1, 2000>,
}

impl Router {
    pub(super) fn is_gateway(&self) -> bool {
        self.local.gateway == GatewayRole::Gateway
    }

    pub(super) fn answer_as_gateway(
        &mut self,
        now: Instant,
        request: &Request,
        received: &Received,
    ) -> Outcome {
        self.requests.allow_answer_for_another(now, request, received)?;
        // AODV-UU reads 0 as unknown.
        let sequence = request.asked().unwrap_or(SequenceNumber(1));
        self.gateway.given = SequenceNumber::newest(self.gateway.given, Some(sequence));
        let lifetime = self.parameters.my_route_timeout();
        let reply = Reply::from_destination(GATEWAY, sequence, request.originator, lifetime);
        let message = Message::new(Body::Reply(reply)).with(&Gateway { address: self.address() });
        self.send_reply(now, received.sender, message, Cost::ZERO);
        Ok(())
    }

    /// Relays raise the number that a request asks for, and those on the way to a busy gateway
    /// raise it most. If that alone let a farther gateway win, ask the nearer for the same number.
    pub(super) fn prefer_nearer_gateway(&mut self, now: Instant, nearest: u8) {
        let Some(route) = self.table.valid(DEFAULT_ROUTE) else { return };
        let sequence = route.sequence;
        if route.hops > nearest
            && self.avoid_list_for(GATEWAY).is_empty()
            && self.next_probe_at() <= now
            && self.gateway.second_asks.take(now)
        {
            let message = self.originate(now, GATEWAY, sequence, true);
            // One more than it takes, as a repeated one-hop request gets no answer.
            self.send(Outgoing::broadcast(nearest.saturating_add(1), message));
        }
    }

    /// Neighbors may still route through us under the number that we had as a client.
    pub(super) fn start_being_gateway(&mut self) {
        let former = self.entry(DEFAULT_ROUTE).and_then(|route| route.sequence);
        self.gateway.given = SequenceNumber::newest(self.gateway.given, former);
    }

    /// A former gateway must not take a route that leads back to itself. So it keeps a number
    /// beyond all that it gave out, as if its own route had broken.
    pub(super) fn stop_being_gateway(&mut self, now: Instant) {
        let Some(given) = self.gateway.given.take() else { return };
        if let Ok(route) = self.entry_or_new(now, DEFAULT_ROUTE) {
            route.raise(given.next());
        }
        self.table.keep_invalid_entry(now, DEFAULT_ROUTE);
        self.errors.tell_everyone(DEFAULT_ROUTE);
    }

    /// A bystander's kernel takes the packet, so only the capture shows that a neighbor missed
    /// our RERR.
    pub(super) fn turn_away_outside_traffic(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        neighbor: Option<NeighborId>,
    ) {
        let is_astray =
            self.local.gateway == GatewayRole::Bystander && self.local.is_outside(destination);
        if is_astray && neighbor.is_some() {
            self.table.keep_invalid_entry(now, DEFAULT_ROUTE);
            self.report_to_everyone(now, DEFAULT_ROUTE);
        }
    }
}
