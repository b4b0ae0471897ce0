//! Forged replies, and what an attacker must know to make them convincing.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::defense::Context;
use aodvd::routing::{Command, Outgoing, Received};
use aodvd::support::{Instant, TimedMap};
use aodvd::wire::{Body, Message, Reply, Request, SequenceNumber};
use rand::RngExt;

use super::Attack;

const MAX_REMEMBERED: usize = 4096;
const REMEMBER_FOR: Duration = Duration::from_secs(3600);

/// The attacker's own search raises the destination's number above the lie. It must wait until the
/// victim's search is over, or the destination's answer to that would win.
const SETTLING: Duration = Duration::from_millis(200);

pub struct Forger {
    /// The addresses seen in use, and the latest number that each gave for itself.
    seen: TimedMap<Ipv4Addr, Option<SequenceNumber>, MAX_REMEMBERED>,
    /// The latest number forged for each destination, and when.
    lies: TimedMap<Ipv4Addr, (SequenceNumber, Instant), MAX_REMEMBERED>,
    /// By originator and RREQ ID.
    draws: TimedMap<(Ipv4Addr, u32), f64, MAX_REMEMBERED>,
}

impl Forger {
    pub fn new() -> Self {
        Self { seen: TimedMap::default(), lies: TimedMap::default(), draws: TimedMap::default() }
    }

    /// Remembers for longer than a route table does, so that a small boost is enough.
    pub fn learn(&mut self, now: Instant, received: &Received) {
        self.note(now, received.sender.address, None);
        match &received.message.body {
            Body::Request(request) => {
                self.note(now, request.originator, Some(request.originator_sequence));
            }
            Body::Reply(reply) if received.reply_for_another().is_none() => {
                self.note(now, reply.destination, Some(reply.destination_sequence));
            }
            _ => {}
        }
    }

    pub fn note(&mut self, now: Instant, address: Ipv4Addr, sequence: Option<SequenceNumber>) {
        let sequence = sequence.or(self.seen.get(&address).copied().flatten());
        self.seen.insert(address, sequence, now + REMEMBER_FOR);
    }

    /// Answers the request with a lie if the attack calls for one, and says whether it did. Every
    /// copy of a request is answered, so that each neighbor is poisoned, whatever its flags say.
    pub fn answer(
        &mut self,
        context: &mut Context,
        attack: &Attack,
        request: &Request,
        received: &Received,
    ) -> bool {
        let Some(forgery) = attack.forgery else { return false };
        let Request { originator, destination, .. } = *request;
        let (router, seen) = (context.router, self.seen.get(&destination));
        let is_known = seen.is_some() || attack.members.contains(&destination);
        if [originator, destination].contains(&router.address())
            || attack.accomplices.contains(&originator)
            || !attack.data.targets(originator, destination)
            || forgery.wary && (received.ttl <= 1 || !is_known)
            || forgery.heeds_destination_only && request.destination_only
        {
            return false;
        }

        let seen = seen.copied().flatten();
        if self.draw(context, request) >= forgery.chance {
            return false;
        }

        let stored = router.entry_for(destination).and_then(|(_, route)| route.sequence);
        let known = [request.asked(), stored, seen];
        let newest = known.into_iter().fold(None, SequenceNumber::newest);
        let sequence =
            forgery.fixed.map_or(newest.unwrap_or_default().plus(forgery.boost), SequenceNumber);
        self.lies.insert(destination, (sequence, context.now), context.now + REMEMBER_FOR);

        let lifetime = router.parameters().my_route_timeout();
        let reply = Reply {
            hop_count: if forgery.pose_as_destination { 0 } else { 1 },
            ..Reply::from_destination(destination, sequence, originator, lifetime)
        };
        context.send(Outgoing::to(received.sender, Message::new(Body::Reply(reply))));
        true
    }

    /// All copies of one request get the same draw.
    fn draw(&mut self, context: &mut Context, request: &Request) -> f64 {
        let key = (request.originator, request.id);
        let draw = self.draws.get(&key).copied().unwrap_or_else(|| context.random.random());
        self.draws.insert(key, draw, context.now + REMEMBER_FOR);
        draw
    }

    /// What it takes to have a route that works, when the attacker has only claimed to have one.
    pub fn way_to_real_route(&self, context: &Context, destination: Ipv4Addr) -> Option<Command> {
        let lie = self.lies.get(&destination);
        if lie.is_some_and(|&(_, told)| context.now - told < SETTLING) {
            return None;
        }
        let Some((_, route)) = context.router.route_to(destination) else {
            return Some(Command::Discover(destination));
        };
        // A route that is older than the lie may have been turned around by it.
        let is_older = !route.sequence?.is_newer_than(lie?.0);
        (is_older && route.hops > 1).then_some(Command::Detour(destination))
    }

    /// Makes a search of the attacker's own get past the nodes that believe its lie, whose routes
    /// lead back to it.
    pub fn outbid_own_lie(&self, request: &mut Request) {
        if let Some((lie, _)) = self.lies.get(&request.destination) {
            request.destination_only = true;
            request.set_asked(SequenceNumber::newest(request.asked(), Some(lie.next())));
        }
    }
}
