//! `reverse`: the R-RREQ and the passed-over first reply of Enhanced RID-AODV.
//!
//! A marked request asks the destination to flood its reply, beside the plain one. Plain replies
//! wait for that flood, and one that outbids it is passed over. If no flood comes, as when another
//! implementation has stripped the mark, they go on, and the originator passes over the first if
//! there is a second.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::routing::{self, Command, Outgoing};
use crate::support::{Discard, Instant, TimedMap, TokenBucket, check_span, settings};
use crate::wire::extension::{AvoidList, Unrequested};
use crate::wire::reverse::Reverse;
use crate::wire::{Body, Message, Reply, Request, SequenceNumber};

pub const NAME: &str = "reverse";

const MAX_DISCOVERIES: usize = 256;
const MAX_HELD: usize = 8;
/// Each new number is a flood of its own, and a forger has no end of them.
const MAX_FLOODS: usize = 4;
/// How much longer than the request's path the reply's may be.
const SPARE_HOPS: u8 = 2;
const FAILURE_REMEMBERED: Duration = Duration::from_secs(30);

settings! {
    pub struct Settings in "defense.reverse" {
        /// For every discovery, as in the paper, rather than after one that failed or was suspect.
        pub always: bool = false,
        /// How long after the request a reply may be kept waiting for a second.
        #[serde(with = "humantime_serde")]
        pub reply_wait: Duration = Duration::from_millis(250) => check_span(),
    }
}

/// Originator and destination.
type Ends = (Ipv4Addr, Ipv4Addr);

/// A marked request that we sent or heard.
struct Discovery {
    id: u32,
    /// The destination's part: how far to flood, until it has done so.
    reach: Option<u8>,
    held: Vec<Verified>,
    has_replies: bool,
    /// The numbers that floods have brought.
    flooded: Vec<SequenceNumber>,
}

impl Discovery {
    /// Whether the destination itself is heard to name a lower number.
    ///
    /// A number with its destination's signature is true, whatever old ones an insider floods.
    fn outbids_flood(&self, received: &Verified) -> bool {
        received.reply_for_another().filter(|_| !received.has_signed_route()).is_some_and(|reply| {
            self.flooded.iter().any(|flooded| reply.destination_sequence.is_newer_than(*flooded))
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum History {
    /// A route was found a moment ago.
    Found,
    Failed,
}

#[derive(Default)]
pub struct ReverseDiscovery {
    settings: Settings,
    discoveries: TimedMap<Ends, Discovery, MAX_DISCOVERIES>,
    /// The discoveries whose replies are still kept waiting. The time counts from the request, so
    /// the waits along a path overlap and do not add up.
    waits: TimedMap<Ends, (), MAX_DISCOVERIES>,
    /// How our own discoveries went, by destination.
    history: TimedMap<Ipv4Addr, History, MAX_DISCOVERIES>,
    floods: TokenBucket<20, 100>,
}

impl ReverseDiscovery {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// A discovery is suspect if it steers around somebody just after the last one found a route.
    fn is_called_for(&mut self, now: Instant, request: &Request, message: &Message) -> bool {
        self.history.expire(now);
        // A discovery for a cheaper route is the router's own affair.
        if message.is_thorough() && request.destination_only {
            return false;
        }
        self.settings.always
            || match self.history.get(&request.destination) {
                Some(History::Failed) => true,
                Some(History::Found) => message.extensions.has::<AvoidList>(),
                None => false,
            }
    }

    fn note_request(&mut self, context: &mut Context, request: &Request, is_marked: bool) {
        let (now, ends) = (context.now, (request.originator, request.destination));
        self.discoveries.expire(now);
        let is_known = |discovery: &Discovery| (request.id.wrapping_sub(discovery.id) as i32) <= 0;
        if self.discoveries.get(&ends).is_some_and(is_known) {
            return;
        }
        self.release(context, ends);
        self.discoveries.remove(&ends);
        if is_marked && !self.discoveries.is_full() {
            let reach = Some(request.hop_count.saturating_add(1 + SPARE_HOPS));
            let (held, flooded) = (Vec::new(), Vec::new());
            let discovery = Discovery { id: request.id, reach, held, has_replies: false, flooded };
            let lifetime = context.router.parameters().path_discovery_time();
            self.discoveries.insert(
                ends,
                discovery,
                now + lifetime.max(2 * self.settings.reply_wait),
            );
            self.waits.insert(ends, (), now + self.settings.reply_wait);
        }
    }

    fn handle_flood(&mut self, context: &mut Context, reply: &Reply, received: Verified) {
        let (ends, number) = ((reply.originator, reply.destination), reply.destination_sequence);
        let is_ours = reply.originator == context.router.address();
        let Some(discovery) = self.discoveries.get_mut(&ends) else {
            context.discard::<()>(Discard::Unrequested);
            return;
        };
        let expected = context.router.expected_sequence(reply);
        if expected.is_some_and(|expected| expected.is_newer_than(number)) {
            context.discard::<()>(Discard::Stale);
            return;
        }
        if !discovery.flooded.contains(&number) {
            if discovery.flooded.len() >= MAX_FLOODS {
                context.discard::<()>(Discard::RateLimited);
                return;
            }
            discovery.flooded.push(number);
        }
        let is_first = !std::mem::replace(&mut discovery.has_replies, true);
        if is_ours && is_first && self.waits.contains(&ends) {
            return discovery.held.push(received);
        }
        // Plain replies first, as they tell their path who is going to use it.
        self.release(context, ends);
        context.command(Command::RelayFloodedReply(received.into_inner()));
    }

    fn handle_plain(
        &mut self,
        context: &mut Context,
        reply: &Reply,
        received: Verified,
    ) -> Option<Verified> {
        let ends = (reply.originator, reply.destination);
        let Some(discovery) = self.discoveries.get_mut(&ends) else { return Some(received) };
        // A neighbor knows its own number best.
        let is_hearsay = received.reply_for_another().is_some();
        if is_hearsay && discovery.outbids_flood(&received) {
            return context.discard(Discard::PassedOver);
        }
        discovery.has_replies = true;
        if !self.waits.contains(&ends) {
            return Some(received);
        }
        if discovery.held.len() >= MAX_HELD {
            return context.discard(Discard::PassedOver);
        }
        discovery.held.push(received);
        if !is_hearsay || !discovery.flooded.is_empty() {
            self.release(context, ends);
        }
        None
    }

    /// Ends the wait, and lets go on what is not passed over.
    fn release(&mut self, context: &mut Context, ends: Ends) {
        self.waits.remove(&ends);
        let Some(discovery) = self.discoveries.get_mut(&ends) else { return };
        let held = std::mem::take(&mut discovery.held);
        let has_second = held.iter().any(|other| other.sender != held[0].sender);
        let skips_first = has_second && ends.0 == context.router.address();
        for (index, received) in held.into_iter().enumerate() {
            let is_passed_over = discovery.outbids_flood(&received)
                || skips_first && index == 0 && received.reply_for_another().is_some();
            if is_passed_over {
                context.discard::<()>(Discard::PassedOver);
            } else if received.message.extensions.has::<Reverse>() {
                context.command(Command::RelayFloodedReply(received.into_inner()));
            } else {
                context.pass(received);
            }
        }
    }

    /// Floods the answer that the router has just given as the destination, once for each request.
    fn flood_own_reply(&mut self, context: &mut Context, reply: &Reply) {
        let discovery = self.discoveries.get_mut(&(reply.originator, reply.destination));
        if let Some(reach) = discovery.and_then(|discovery| discovery.reach.take())
            && self.floods.take(context.now)
        {
            let message = Message::new(Body::Reply(Reply { acknowledge: false, ..*reply }))
                .with(&Reverse { reserved: 0 })
                .with(&Unrequested { reserved: 0 });
            context.command(Command::Flood(Outgoing::broadcast(reach, message)));
        }
    }
}

impl Defense for ReverseDiscovery {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let extensions = &received.message.extensions;
        let (is_marked, is_unrequested) =
            (extensions.has::<Reverse>(), extensions.has::<Unrequested>());
        let own = context.router.address();
        self.discoveries.expire(context.now);
        match received.message.body {
            // A neighbor's test, with TTL 1 and no hops behind it, is no new discovery.
            Body::Request(request) if received.ttl <= 1 && request.hop_count == 0 => Some(received),
            Body::Request(request) if request.originator != own => {
                self.note_request(context, &request, is_marked);
                Some(received)
            }
            Body::Reply(reply) if is_marked && reply.destination == own => {
                context.discard(Discard::Duplicate)
            }
            Body::Reply(reply) if is_marked => {
                self.handle_flood(context, &reply, received);
                None
            }
            Body::Reply(reply) if !is_unrequested && !received.is_hello() => {
                self.handle_plain(context, &reply, received)
            }
            _ => Some(received),
        }
    }

    fn outgoing(&mut self, context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
        let (own, message) = (context.router.address(), &mut outgoing.message);
        match message.body {
            // Requests with TTL 1 stay as they are, so bait looks like any other.
            Body::Request(request) if request.originator == own && outgoing.ttl > 1 => {
                let is_marked = self.is_called_for(context.now, &request, message);
                self.note_request(context, &request, is_marked);
                if is_marked {
                    message.body = Body::Request(Request { destination_only: true, ..request });
                    message.extensions.set(&Reverse { reserved: 0 });
                    let wait = self.settings.reply_wait + context.router.parameters().round_trip(1);
                    context.command(Command::DeferRetry {
                        destination: request.destination,
                        until: context.now + wait,
                    });
                }
            }
            Body::Reply(reply)
                if reply.destination == own && !message.extensions.has::<Unrequested>() =>
            {
                self.flood_own_reply(context, &reply);
            }
            _ => {}
        }
        Some(outgoing)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        if let Event::Routing(routing::Event::DiscoveryEnded { destination, hops }) = *event {
            let (history, kept) = match hops {
                Ok(_) => (History::Found, context.router.parameters().path_discovery_time()),
                Err(_) if context.router.route_to(destination).is_some() => return,
                Err(_) => (History::Failed, FAILURE_REMEMBERED),
            };
            self.history.insert(destination, history, context.now + kept);
        }
    }

    fn tick(&mut self, context: &mut Context) {
        while let Some(ends) = self.waits.first_due(context.now) {
            self.release(context, ends);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.waits.next_deadline()
    }
}
