//! `bait`: the bait request (Kolade, Zuhairi, Dao and Khan), first mechanism.
//!
//! A neighbor that offers a route for another node is tested by the prober. This file decides when
//! to test, and which replies wait for the result.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Context, Defense, Event, Probe, ProbeEvent, ProbeKind as Kind};
use crate::auth::Verified;
use crate::observe::Observation;
use crate::routing::Direction;
use crate::support::{
    Backoff, Discard, Instant, TimedMap, TokenBucket, check_count, check_span, earliest, settings,
};
use crate::trust::Verdict;
use crate::wire::Reply;
use crate::wire::extension::Unrequested;

pub const NAME: &str = "bait";

const MAX_ENTRIES: usize = 256;
const MAX_HELD: usize = 64;
/// A neighbor that has got traffic gets a second bait, so that one lost broadcast does not acquit.
const SECOND_BAIT_AFTER: Duration = Duration::from_millis(300);
/// Even if the rate limit keeps the test back.
const LONGEST_HOLD: Duration = Duration::from_millis(500);
const MOST_RETEST_INTERVALS: u32 = 16;
/// A relay that gets data after this long without any is tested, however it got the route.
const RELAY_PAUSE: Duration = Duration::from_secs(10);

settings! {
    pub struct Settings in "defense.bait" {
        /// For how many addresses a neighbor must forge a route before it is blacklisted.
        pub addresses_to_convict: u32 = 3 => check_count(2..=32),
        /// How long a suspect reply waits for an answer to the bait.
        #[serde(with = "humantime_serde")]
        pub hold_time: Duration = Duration::from_millis(40) => check_span(),
        /// The shortest time between two tests of one neighbor.
        #[serde(with = "humantime_serde")]
        pub retest_interval: Duration = Duration::from_secs(1) => check_span(),
        /// A reply from next to its destination is suspect if its number is this far beyond ours.
        pub suspect_excess: u32 = 1 << 16,
    }
}

struct Held {
    received: Verified,
    /// It goes on at this time, which moves as the test proceeds.
    release_at: Instant,
    latest: Instant,
}

#[derive(Default)]
pub struct Bait {
    settings: Settings,
    planned: TimedMap<(Kind, Ipv4Addr), (), MAX_ENTRIES>,
    /// The tests that the prober has been asked for and has yet to send.
    requested: BTreeSet<(Kind, Ipv4Addr)>,
    /// By neighbor: one that keeps passing is tested ever more rarely.
    tested: Backoff<Ipv4Addr, MAX_ENTRIES>,
    /// For tests without a ground. One bait tests every neighbor that hears it.
    routine: TokenBucket<3, 3000>,
    /// The same for bait with a real address, which honest neighbors answer too.
    known: TokenBucket<2, 20000>,
    /// Next hops, while we keep handing them data.
    relays: TimedMap<Ipv4Addr, (), MAX_ENTRIES>,
    held: Vec<Held>,
}

impl Bait {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    fn plan(&mut self, kind: Kind, neighbor: Ipv4Addr, at: Instant) {
        let at = self.planned.deadline_of(&(kind, neighbor)).map_or(at, |planned| planned.min(at));
        self.planned.insert((kind, neighbor), (), at);
    }

    fn plan_test(&mut self, neighbor: Ipv4Addr, at: Instant) {
        self.plan(Kind::Unused, neighbor, at);
        self.plan(Kind::Known, neighbor, at + SECOND_BAIT_AFTER);
    }

    /// A neighbor that was tested lately is tested again once that is over, as it may have turned.
    fn plan_routine_test(&mut self, now: Instant, neighbor: Ipv4Addr) {
        let at = self.tested.free_at(&neighbor).max(self.routine.free_at()).max(now);
        self.plan(Kind::Unused, neighbor, at);
        if self.known.free_at() <= at {
            self.plan(Kind::Known, neighbor, at + SECOND_BAIT_AFTER);
        }
    }

    fn is_suspect(&self, context: &Context, reply: &Reply, sender: Ipv4Addr) -> bool {
        let excess = reply.excess_over(context.router.expected_sequence(reply));
        reply.hop_count <= 1 && excess >= self.settings.suspect_excess
            || !context.ledger.findings_on(sender).is_empty()
    }

    fn test_new_relay(&mut self, context: &Context, data: &Observation) {
        let route = context.router.route_to(data.packet.destination);
        let Some((_, route)) =
            route.filter(|(_, route)| data.direction == Direction::Sent && route.hops > 1)
        else {
            return;
        };
        let (now, relay) = (context.now, route.next_hop.address);
        let is_recent =
            |until: Option<Instant>| until.is_some_and(|until| now - until < RELAY_PAUSE);
        if !is_recent(self.relays.deadline_of(&relay))
            && !is_recent(Some(self.tested.free_at(&relay)).filter(|at| *at > Instant::ORIGIN))
        {
            self.plan_routine_test(now, relay);
        }
        self.relays.insert(relay, (), now);
    }

    fn request(&mut self, context: &mut Context, kind: Kind, neighbor: Ipv4Addr) {
        let is_routine = context.ledger.findings_on(neighbor).is_empty() && self.held.is_empty();
        // Every neighbor answers bait for a real address, so a keyed mesh uses it only with cause.
        let is_spared = kind == Kind::Known
            && (!relays_our_data(context, neighbor)
                || is_routine
                    && (context.is_authenticated() || self.known.free_at() > context.now));
        if !is_spared
            && !context.router.is_blacklisted(neighbor)
            && self.requested.len() < MAX_ENTRIES
        {
            self.requested.insert((kind, neighbor));
            context.probe(Probe { detector: NAME, kind, suspect: Some(neighbor) });
        }
    }

    fn follow_probe(&mut self, context: &mut Context, event: ProbeEvent) {
        let (now, hold_time) = (context.now, self.settings.hold_time);
        let is_from = |held: &Held, neighbor| held.received.sender.address == neighbor;
        match event {
            ProbeEvent::Sent(kind) => {
                let tests: Vec<_> =
                    self.requested.iter().copied().filter(|test| test.0 == kind).collect();
                if !tests.is_empty() {
                    _ = if kind == Kind::Unused {
                        self.routine.take(now)
                    } else {
                        self.known.take(now)
                    };
                }
                for (kind, neighbor) in tests {
                    self.requested.remove(&(kind, neighbor));
                    if kind == Kind::Unused {
                        self.tested.take(
                            now,
                            neighbor,
                            self.settings.retest_interval,
                            MOST_RETEST_INTERVALS,
                        );
                    }
                    for held in self.held.iter_mut().filter(|held| is_from(held, neighbor)) {
                        held.release_at = held.release_at.min(now + hold_time);
                    }
                }
            }
            ProbeEvent::Answered { neighbor, asks_again_at, .. } => {
                for held in self.held.iter_mut().filter(|held| is_from(held, neighbor)) {
                    held.release_at = held.latest.min(asks_again_at + hold_time);
                }
            }
            ProbeEvent::Forged(forger) => {
                for _ in self.held.extract_if(.., |held| is_from(held, forger)) {
                    context.discard::<()>(Discard::FailedTest);
                }
            }
            ProbeEvent::Wanted(_) => {}
        }
    }
}

fn relays_our_data(context: &Context, neighbor: Ipv4Addr) -> bool {
    context.router.routes().any(|(_, route, _)| {
        route.next_hop.address == neighbor
            && route.hops > 1
            && context.router.is_in_use(context.now, route)
    })
}

impl Defense for Bait {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let (now, sender) = (context.now, received.sender.address);
        let Some(reply) = received.reply_for_another() else { return Some(received) };
        // The answers to a bait set off gratuitous replies, and tests of those would never end.
        if received.message.extensions.has::<Unrequested>() {
            return Some(received);
        }
        let is_suspect = self.is_suspect(context, reply, sender) && self.held.len() < MAX_HELD;
        let is_signed = context.is_authenticated() && received.has_signed_route();
        if is_suspect {
            self.plan_test(sender, now);
        } else if !is_signed {
            self.plan_routine_test(now, sender);
        }
        if !is_suspect {
            return Some(received);
        }
        let latest = now + LONGEST_HOLD.max(self.settings.hold_time);
        self.held.push(Held { received, release_at: latest, latest });
        None
    }

    fn watches_data(&self) -> bool {
        true
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        match event {
            Event::Data(data) => self.test_new_relay(context, data),
            Event::Probe(event) => self.follow_probe(context, *event),
            _ => {}
        }
        if let Event::Verdict(Verdict::Suspected(finding)) = event
            && let Some(node) = finding.subject.node().filter(|_| finding.detector != NAME)
            && context.router.neighbors().iter().any(|(hop, _)| hop.address == node)
        {
            self.tested.shorten(&node, self.settings.retest_interval);
            self.plan_test(node, self.tested.free_at(&node).max(context.now));
        }
    }

    fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        for held in self.held.extract_if(.., |held| held.release_at <= now) {
            context.pass(held.received);
        }
        while let Some(((kind, neighbor), ())) = self.planned.pop_due(now) {
            self.request(context, kind, neighbor);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.planned.next_deadline(), self.held.iter().map(|held| held.release_at).min()])
    }
}
