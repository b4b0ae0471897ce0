//! The rushing attack: a node acts on the first copy of a request, so the fastest relay gets the route.

use std::net::Ipv4Addr;

use aodvd::defense::Context;
use aodvd::routing::{Outgoing, Received};
use aodvd::support::TimedMap;
use aodvd::wire::cost::PathCost;
use aodvd::wire::extension::AvoidList;
use aodvd::wire::{Body, Cost, Message};

const MAX_REMEMBERED: usize = 4096;

pub struct Rusher {
    /// By originator and RREQ ID.
    rushed: TimedMap<(Ipv4Addr, u32), (), MAX_REMEMBERED>,
}

impl Rusher {
    pub fn new() -> Self {
        Self { rushed: TimedMap::default() }
    }

    /// Sends the first copy of another's request on at once, whatever it is meant to avoid.
    pub fn rush(&mut self, context: &mut Context, received: &mut Received) {
        let Body::Request(request) = received.message.body else { return };
        let (router, key) = (context.router, (request.originator, request.id));
        if [request.originator, request.destination].contains(&router.address()) {
            return;
        }
        // In keyed mode the list is under the originator's signature.
        if context.keyring.is_none() {
            received.message.extensions.remove::<AvoidList>();
        }
        self.rushed.expire(context.now);
        if received.ttl > 1 && !self.rushed.contains(&key) {
            self.rushed.insert(key, (), context.now + router.parameters().path_discovery_time());
            let mut message = received.message.clone();
            claim_least_cost(&mut message, router.address());
            // It gives back the TTL of the hops that it hides, to reach as far as a first relay would.
            let ttl = (received.ttl - 1).saturating_add(request.hop_count);
            context.send(Outgoing::broadcast(ttl, message));
        }
    }
}

/// Makes a relayed request or reply say that its author is one perfect hop away.
pub fn claim_least_cost(message: &mut Message, own_address: Ipv4Addr) {
    let flags = message.extensions.get::<PathCost>().map_or(0, |stated| stated.flags);
    match &mut message.body {
        Body::Request(request) if request.originator != own_address => request.hop_count = 1,
        Body::Reply(reply) if reply.hop_count > 0 => reply.hop_count = 1,
        _ => return,
    }
    message.extensions.set(&PathCost { cost: Cost::HOP, hop_count: 1, flags });
}
