//! The part of the nodes on and beside a route: monitor, query, and the DRI table.
//!
//! Both messages go from hop to hop in step with the data, so each node counts the same packets.
//! Each hop sends one of each onward and one report back, whatever the length of the route.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::defense::Context;
use crate::observe::count;
use crate::routing::{NeighborId, Outgoing};
use crate::support::{Instant, TimedMap, TokenBucket};
use crate::wire::audit::{Case, Count, Monitor, Query, Report};
use crate::wire::frame::Packet;
use crate::wire::{Message, RouteError};

const MAX_ENTRIES: usize = 128;
const KEPT_FOR: Duration = Duration::from_secs(30);
/// A bystander misses frames at random, so only a larger shortfall than this makes it speak.
const BYSTANDER_TOLERANCE: f64 = 0.1;
const BYSTANDER_NEG_LOG_P: f64 = 3.0;

/// One row of the paper's DRI table, on this node itself or on a neighbor.
#[derive(Default)]
struct Entry {
    nonce: u64,
    began: Instant,
    next: Option<NeighborId>,
    received: Count,
    forwarded: Count,
    /// The next hop has sent a RERR. What we then could not forward is laid to that link.
    was_refused: bool,
    last_round: Option<u8>,
}

#[derive(Default)]
pub struct PathQueries {
    /// By source, destination and the node that is counted.
    entries: TimedMap<[Ipv4Addr; 3], Entry, MAX_ENTRIES>,
    messages: TokenBucket<100, 20>,
}

/// To the next hop by unicast, which a radio repeats, and by broadcast for the bystanders.
pub fn send_onward(context: &mut Context, next: NeighborId, message: Message) {
    context.send(Outgoing::to(next, message.clone()));
    context.send(Outgoing::broadcast(1, message));
}

impl PathQueries {
    /// Counts a packet that went from one node to another, where they are known.
    pub fn count(&mut self, [from, to]: [Option<Ipv4Addr>; 2], packet: &Packet, more: Count) {
        let key = |node| [packet.source, packet.destination, node];
        if let Some(entry) = from.and_then(|from| self.entries.get_mut(&key(from))) {
            count::add(&mut entry.forwarded, more);
        }
        if let Some(entry) = to.and_then(|to| self.entries.get_mut(&key(to))) {
            count::add(&mut entry.received, more);
        }
    }

    pub fn add_uncertainty(&mut self, frames: u64) {
        for (_, entry) in self.entries.iter_mut() {
            count::add_uncertainty(&mut entry.received, frames);
            count::add_uncertainty(&mut entry.forwarded, frames);
        }
    }

    pub fn handle_route_error(&mut self, sender: NeighborId, error: &RouteError) {
        for ([_, destination, _], entry) in self.entries.iter_mut() {
            entry.was_refused |= entry.next == Some(sender)
                && error.unreachable.iter().any(|named| named.destination == *destination);
        }
    }

    pub fn handle_monitor(&mut self, context: &mut Context, monitor: Monitor) {
        let (now, router, Monitor { case, next: subject }) = (context.now, context.router, monitor);
        self.entries.expire(now);
        let key = [case.source, case.destination, subject];
        let is_us = router.local().is_own(subject);
        let can_be_overheard = subject != case.destination
            && router.neighbors().iter().any(|(hop, _)| hop.address == subject);
        if self.entries.get(&key).is_some_and(|entry| entry.nonce == case.nonce)
            || !(is_us || can_be_overheard && !self.entries.is_full())
            || !router.local().is_peer(case.source)
            || !self.messages.take(now)
            || !self.make_room_for(&key)
        {
            return;
        }
        // A route that is under repair still names the hop that lost it.
        let route = router.entry_for(case.destination).map(|(_, route)| route).filter(|_| is_us);
        let next = route.map(|route| route.next_hop).filter(|next| *next != NeighborId::NONE);
        let was_refused = route.is_some_and(|route| !route.valid);
        let entry = Entry { nonce: case.nonce, began: now, next, was_refused, ..Entry::default() };
        self.entries.insert(key, entry, now + KEPT_FOR);
        if let Some(next) = next {
            send_onward(context, next, Message::private(&Monitor { case, next: next.address }));
        }
    }

    /// Made-up cases count no packets, so they push out only each other.
    fn make_room_for(&mut self, key: &[Ipv4Addr; 3]) -> bool {
        if !self.entries.is_full() || self.entries.contains(key) {
            return true;
        }
        let idle = self.entries.by_deadline().find(|(_, entry)| entry.received.packets == 0);
        idle.map(|(key, _)| *key).and_then(|key| self.entries.remove(&key)).is_some()
    }

    pub fn handle_query(&mut self, context: &mut Context, query: Query) {
        let (now, Query { case, round, next: subject, .. }) = (context.now, query);
        let Case { source, destination, nonce } = case;
        let key = [source, destination, subject];
        let Some(entry) = self.entries.get_mut(&key) else { return };
        if entry.nonce != nonce || entry.last_round >= Some(round) || !self.messages.take(now) {
            return;
        }
        entry.last_round = Some(round);
        let Entry { began, next, received, .. } = *entry;
        let forwarded = if entry.was_refused { received } else { entry.forwarded };
        self.entries.reschedule(&key, now + KEPT_FOR);
        if let Some(next) = next {
            let query = Query { case, round, next: next.address };
            send_onward(context, next, Message::private(&query));
        }
        let lost = count::loss(received, forwarded);
        if context.router.local().is_own(subject)
            || lost.surprise_above(BYSTANDER_TOLERANCE) >= BYSTANDER_NEG_LOG_P
        {
            let next = next.map_or(Ipv4Addr::UNSPECIFIED, |next| next.address);
            let report =
                Report { case, round, subject, next, received, forwarded, elapsed: now - began };
            context.send_end_to_end(source, Message::private(&report));
        }
    }
}
