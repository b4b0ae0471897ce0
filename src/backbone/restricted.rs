//! Bait with a restricted address, and tracing a reply to its author.
//!
//! The paper tells the backbone the address beforehand, so that it can overhear the reply. Here
//! only the head knows it. A reply is traced afterwards, back along the hops that it took, and
//! each node on the way examines its neighbors. The last honest one thus meets the author, however
//! far from any member that is, and no relay is blamed.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::defense::Context;
use crate::routing::{Command, NeighborId, Outgoing, ProbeRreq, Received};
use crate::support::{Instant, TimedMap, TokenBucket};
use crate::wire::Message;
use crate::wire::backbone::{Trace, Traced};

const MAX_TRAILS: usize = 1024;
const MAX_SOURCES: usize = 16;
/// A node that has just started has forgotten what it relayed.
const SHORTEST_MEMORY: Duration = Duration::from_secs(10);

/// The neighbors that gave us replies to one route discovery.
#[derive(Default)]
struct Trail {
    sources: BTreeSet<NeighborId>,
    is_traced: bool,
}

#[derive(Default)]
pub struct Tracer {
    /// By originator and destination.
    trails: TimedMap<(Ipv4Addr, Ipv4Addr), Trail, MAX_TRAILS>,
    /// The restricted addresses of our own baits.
    baits: TimedMap<Ipv4Addr, (), MAX_TRAILS>,
    /// By neighbor and address.
    awaited: TimedMap<(Ipv4Addr, Ipv4Addr), (), MAX_TRAILS>,
    traces: TokenBucket<32, 100>,
}

impl Tracer {
    pub fn send_bait(&mut self, context: &mut Context, address: Ipv4Addr) {
        let (now, router) = (context.now, context.router);
        let ends = now + router.parameters().path_discovery_time();
        self.baits.insert(address, (), ends);
        let trail = Trail { is_traced: true, ..Trail::default() };
        self.trails.insert((router.address(), address), trail, ends);
        let probe = ProbeRreq::new(address, router.parameters().net_diameter);
        let destination_only = router.parameters().destination_only;
        context.command(Command::ProbeRreq(ProbeRreq { destination_only, ..probe }));
    }

    pub fn is_bait_answer(&mut self, context: &Context, received: &Received) -> bool {
        self.baits.expire(context.now);
        received.answer_to(context.router.address()).is_some_and(|reply| {
            self.baits.contains(&reply.destination)
                && !context.router.has_requested_lately(context.now, reply.destination)
        })
    }

    /// Remembers who gave us a reply. Returns whether its sender is now to be examined.
    pub fn note_reply(&mut self, context: &mut Context, received: &Received) -> bool {
        let Some(reply) = received.reply_for_another().filter(|_| !received.broadcast) else {
            return false;
        };
        let (now, ends) = (context.now, (reply.originator, reply.destination));
        self.trails.expire(now);
        let kept_until = now + context.router.parameters().path_discovery_time();
        let trail = self.trails.get_or_insert(ends, kept_until);
        let is_wanted = trail.sources.len() < MAX_SOURCES
            && trail.sources.insert(received.sender)
            && trail.is_traced;
        if is_wanted {
            self.ask(context, received.sender, Trace { originator: ends.0, address: ends.1 });
        }
        is_wanted
    }

    /// Answers, and passes the question on. Returns whether there are neighbors to examine.
    pub fn follow(
        &mut self,
        context: &mut Context,
        asker: NeighborId,
        trace: &Trace,
        uptime: Duration,
    ) -> bool {
        let (now, router, address) = (context.now, context.router, trace.address);
        if !self.traces.take(now) {
            return false;
        }
        self.trails.expire(now);
        let trail = self.trails.get_mut(&(trace.originator, address));
        let has_source = trail.is_some()
            || router.entry_for(address).is_some()
            || !router.local().is_peer(address)
            || router.local().advertised_subnet(address).is_some()
            || uptime < SHORTEST_MEMORY;
        context.send(Outgoing::to(asker, Message::private(&Traced { address, has_source })));
        let Some(trail) = trail.filter(|trail| !trail.is_traced) else { return false };
        trail.is_traced = true;
        for source in trail.sources.clone() {
            self.ask(context, source, trace.clone());
        }
        true
    }

    /// Whether a neighbor that gave us a reply has just admitted that it had no ground for it.
    pub fn is_admission(&mut self, now: Instant, sender: Ipv4Addr, traced: &Traced) -> bool {
        self.awaited.expire(now);
        self.awaited.remove(&(sender, traced.address)).is_some() && !traced.has_source
    }

    fn ask(&mut self, context: &mut Context, source: NeighborId, trace: Trace) {
        let timeout = context.router.parameters().net_traversal_time();
        self.awaited.insert((source.address, trace.address), (), context.now + timeout);
        context.send(Outgoing::to(source, Message::private(&trace)));
    }
}
