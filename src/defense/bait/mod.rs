//! `bait`: the bait request (Kolade, Zuhairi, Dao and Khan), first mechanism.
//!
//! A neighbor that offers a route for another node is tested with ordinary requests of TTL 1.
//! [`hook`] decides whether its answers can be innocent; this file decides when to test and which
//! replies wait for the result.

mod address;
mod hook;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use rand::RngExt;
use serde::Deserialize;

use self::address::Kind;
use self::hook::{Hook, Outcome};
use super::{Context, Defense, Event};
use crate::observe::Observation;
use crate::routing::{Command, Direction, Received};
use crate::support::{
    Backoff, Discard, Instant, Invalid, TimedMap, TokenBucket, check_count, check_span, earliest,
};
use crate::trust::{Finding, Severity, Verdict};
use crate::wire::extension::Unrequested;
use crate::wire::keyed::RouteSignature;
use crate::wire::{Body, Reply, SequenceNumber};

pub const NAME: &str = "bait";

const MAX_ENTRIES: usize = 256;
const MAX_HELD: usize = 64;
/// A neighbor that has got traffic gets a second bait, so that one lost broadcast does not acquit.
const SECOND_BAIT_AFTER: Duration = Duration::from_millis(300);
/// Lets copies of the last answer pass before the same address is asked for again.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(15);
/// Even if the rate limit keeps the test back.
const LONGEST_HOLD: Duration = Duration::from_millis(500);
/// A suspect is avoided, so no further reply of its will set off a test. If a bait or its answer is
/// lost, only another chase keeps the case from being dropped.
const CHASE_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// How long a forged answer counts toward a conviction.
const FORGERIES_KEPT: Duration = Duration::from_secs(60);
const SUBNETS_KEPT: Duration = Duration::from_secs(3600);
/// A neighbor that claims to be the router for more subnets than this is making them up.
const MOST_SUBNETS: usize = 8;
const MOST_RETEST_INTERVALS: u32 = 16;
/// A relay that gets data after this long without any is tested, however it got the route.
const RELAY_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// For how many addresses a neighbor must forge a route before it is blacklisted.
    pub addresses_to_convict: u32,
    /// How long a suspect reply waits for an answer to the bait.
    #[serde(with = "humantime_serde")]
    pub hold_time: Duration,
    /// The shortest time between two tests of one neighbor.
    #[serde(with = "humantime_serde")]
    pub retest_interval: Duration,
    /// A reply from next to its destination is suspect if its number is this far beyond ours.
    pub suspect_excess: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            addresses_to_convict: 3,
            hold_time: Duration::from_millis(40),
            retest_interval: Duration::from_secs(1),
            suspect_excess: 1 << 16,
        }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        check_count("defense.bait", "addresses_to_convict", self.addresses_to_convict, 2..=32)?;
        check_span("defense.bait", "hold_time", self.hold_time)?;
        check_span("defense.bait", "retest_interval", self.retest_interval)
    }
}

/// A request that is yet to be sent. The order is that of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Cast {
    /// For a hook that was answered, with a number beyond the answer's.
    Again(Ipv4Addr),
    /// A new address for a neighbor that has answered one of this kind.
    Chase(Kind),
    /// A new address, on behalf of a neighbor that is due for a test.
    Test(Kind, Ipv4Addr),
}

struct Held {
    received: Received,
    /// It goes on at this time, which moves as the test proceeds.
    release_at: Instant,
    latest: Instant,
}

/// What one neighbor has forged so far.
struct Case {
    addresses: BTreeSet<Ipv4Addr>,
    /// Of the latest. An attacker may answer only one kind.
    kind: Kind,
}

pub struct Bait {
    settings: Settings,
    casts: TimedMap<Cast, ()>,
    hooks: TimedMap<Ipv4Addr, Hook>,
    /// By neighbor: one that keeps passing is tested ever more rarely.
    tested: Backoff<Ipv4Addr>,
    /// For tests without a ground. One bait tests every neighbor that hears it.
    routine: TokenBucket,
    /// The same for bait with a real address, which honest neighbors answer too.
    known: TokenBucket,
    cases: TimedMap<Ipv4Addr, Case>,
    /// The subnets for which each neighbor has answered as only their router may.
    subnets: TimedMap<Ipv4Addr, BTreeSet<Ipv4Net>>,
    /// Next hops, while we keep handing them data.
    relays: TimedMap<Ipv4Addr, ()>,
    held: Vec<Held>,
    /// The rate limit's word, as of the last tick.
    can_cast_at: Instant,
}

impl Bait {
    pub fn new(settings: Settings) -> Self {
        Self {
            tested: Backoff::new(
                MAX_ENTRIES,
                settings.retest_interval,
                MOST_RETEST_INTERVALS * settings.retest_interval,
            ),
            settings,
            casts: TimedMap::new(MAX_ENTRIES),
            hooks: TimedMap::new(MAX_ENTRIES),
            routine: TokenBucket::new(3, Duration::from_secs(3)),
            known: TokenBucket::new(2, Duration::from_secs(20)),
            cases: TimedMap::new(MAX_ENTRIES),
            subnets: TimedMap::new(MAX_ENTRIES),
            relays: TimedMap::new(MAX_ENTRIES),
            held: Vec::new(),
            can_cast_at: Instant::ORIGIN,
        }
    }

    fn plan(&mut self, cast: Cast, at: Instant) {
        let at = self.casts.deadline_of(&cast).map_or(at, |planned| planned.min(at));
        self.casts.insert(cast, (), at);
    }

    fn plan_test(&mut self, neighbor: Ipv4Addr, at: Instant) {
        self.plan(Cast::Test(Kind::Fresh, neighbor), at);
        self.plan(Cast::Test(Kind::Known, neighbor), at + SECOND_BAIT_AFTER);
    }

    /// A neighbor that was tested lately is tested again once that is over, as it may have turned.
    fn plan_routine_test(&mut self, now: Instant, neighbor: Ipv4Addr) {
        let at = self.tested.free_at(&neighbor).max(self.routine.free_at()).max(now);
        self.plan(Cast::Test(Kind::Fresh, neighbor), at);
        if self.known.free_at() <= at {
            self.plan(Cast::Test(Kind::Known, neighbor), at + SECOND_BAIT_AFTER);
        }
    }

    fn is_suspect(&self, context: &Context, reply: &Reply, sender: Ipv4Addr) -> bool {
        let excess = reply.excess_over(context.router.expected_sequence(reply));
        reply.hop_count <= 1 && excess >= self.settings.suspect_excess
            || !context.ledger.findings_on(sender).is_empty()
    }

    /// The hook that a reply answers, unless a real search for the address has begun since.
    fn hook_for(&mut self, context: &Context, reply: &Reply) -> Option<&mut Hook> {
        self.hooks.expire(context.now);
        if context.router.may_get_relayed_replies(context.now, reply.destination) {
            self.hooks.remove(&reply.destination);
        }
        self.hooks.get_mut(&reply.destination)
    }

    fn take_answer(&mut self, context: &mut Context, sender: Ipv4Addr, reply: &Reply) {
        let (now, address) = (context.now, reply.destination);
        let Some(hook) = self.hooks.get_mut(&address) else { return };
        let (kind, is_opening) = (hook.kind, hook.is_opening());
        match hook.answered(now, sender, reply.destination_sequence) {
            Outcome::Repeat => {}
            Outcome::Unclear => {
                self.plan(Cast::Again(address), now + ASK_AGAIN_AFTER);
                if is_opening && kind == Kind::Fresh && reply.prefix_size == 0 {
                    // There is no case yet that would make up for the loss of this hook.
                    self.plan(Cast::Chase(kind), now + SECOND_BAIT_AFTER);
                }
                let until = self.can_cast_at.max(now + ASK_AGAIN_AFTER) + self.settings.hold_time;
                for held in
                    self.held.iter_mut().filter(|held| held.received.sender.address == sender)
                {
                    held.release_at = until.min(held.latest);
                }
            }
            Outcome::Forged if self.may_be_subnet_router(context, sender, reply) => {
                let reason =
                    format!("it answered bait twice, as the router for {}", reply.network());
                context.report(Finding::new(sender, NAME, Severity::Suspicion, reason));
            }
            Outcome::Forged => self.count_forgery(context, sender, address, kind),
        }
    }

    /// Another implementation's subnet router answers every time, as it must.
    fn may_be_subnet_router(
        &mut self,
        context: &Context,
        neighbor: Ipv4Addr,
        reply: &Reply,
    ) -> bool {
        if reply.prefix_size == 0 || !context.router.local().is_routable(reply.network()) {
            return false;
        }
        self.subnets.expire(context.now);
        let mut claimed = self.subnets.remove(&neighbor).unwrap_or_default();
        if claimed.len() < MOST_SUBNETS {
            claimed.insert(reply.network());
        }
        let is_plausible = claimed.contains(&reply.network());
        self.subnets.insert(neighbor, claimed, context.now + SUBNETS_KEPT);
        is_plausible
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

    fn count_forgery(
        &mut self,
        context: &mut Context,
        forger: Ipv4Addr,
        address: Ipv4Addr,
        kind: Kind,
    ) {
        for _ in self.held.extract_if(.., |held| held.received.sender.address == forger) {
            context.discard::<()>(Discard::FailedTest);
        }
        self.cases.expire(context.now);
        let kept_until = self.cases.deadline_of(&forger).unwrap_or(context.now + FORGERIES_KEPT);
        let mut addresses =
            self.cases.remove(&forger).map(|case| case.addresses).unwrap_or_default();
        addresses.insert(address);
        let list = addresses.iter().map(Ipv4Addr::to_string).collect::<Vec<_>>().join(", ");
        let reason = format!(
            "it answered {} bait address(es) ({list}), each of them again when asked for a newer \
             route than it had just offered",
            addresses.len(),
        );
        if addresses.len() >= self.settings.addresses_to_convict as usize {
            self.casts.remove(&Cast::Chase(kind));
            return context.report(Finding::new(forger, NAME, Severity::Evidence, reason));
        }
        context.report(Finding::new(forger, NAME, Severity::Suspicion, reason));
        self.cases.insert(forger, Case { addresses, kind }, kept_until);
        self.plan(Cast::Chase(kind), context.now);
    }

    fn cast(&mut self, context: &mut Context, cast: Cast) {
        let (destination, sequence) = match cast {
            Cast::Again(address) => {
                let raise = context.random.random_range(2..=6);
                let Some(hook) = self.hooks.get_mut(&address) else { return };
                let Some(sequence) = hook.ask_again(raise) else { return };
                (address, Some(sequence))
            }
            Cast::Test(_, neighbor) if context.router.is_blacklisted(neighbor) => return,
            Cast::Test(Kind::Known, neighbor) if !relays_our_data(context, neighbor) => return,
            Cast::Chase(kind) | Cast::Test(kind, _) => {
                if let Cast::Test(_, neighbor) = cast {
                    let budget =
                        if kind == Kind::Fresh { &mut self.routine } else { &mut self.known };
                    let is_routine =
                        context.ledger.findings_on(neighbor).is_empty() && self.held.is_empty();
                    if !budget.take(context.now) && is_routine && kind == Kind::Known {
                        return;
                    }
                }
                let Some(opening) = self.open_hook(context, kind) else { return };
                opening
            }
        };
        context.command(Command::Ask { destination, sequence, destination_only: false });
    }

    /// A bait is a broadcast, so it serves every test of its kind that is due.
    fn open_hook(
        &mut self,
        context: &mut Context,
        kind: Kind,
    ) -> Option<(Ipv4Addr, Option<SequenceNumber>)> {
        let now = context.now;
        let under_test = |held: &Held| Cast::Test(kind, held.received.sender.address);
        for held in self.held.iter_mut().filter(|held| self.casts.contains(&under_test(held))) {
            held.release_at = held.release_at.min(now + self.settings.hold_time);
        }
        let mut suspects = Vec::new();
        for cast in self.due_casts(now) {
            if let Cast::Test(wanted, neighbor) = cast
                && wanted == kind
            {
                self.casts.remove(&cast);
                suspects.push(neighbor);
                if kind == Kind::Fresh {
                    self.tested.take(now, neighbor);
                }
            }
        }
        self.hooks.expire(now);
        let is_free = |address: Ipv4Addr| {
            !self.hooks.contains(&address)
                && !suspects.contains(&address)
                && !self
                    .cases
                    .iter()
                    .any(|(forger, case)| *forger == address || case.addresses.contains(&address))
        };
        let (kind, address, sequence) = address::pick(context, kind, is_free)?;
        let answers_end = now + context.router.parameters().path_discovery_time();
        self.hooks.insert(address, Hook::new(now, kind), answers_end);
        Some((address, sequence))
    }

    fn due_casts(&self, now: Instant) -> Vec<Cast> {
        self.casts.keys_where(|cast, ()| self.casts.deadline_of(cast).is_some_and(|at| at <= now))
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
    fn screen(&mut self, context: &mut Context, received: Received) -> Option<Received> {
        let (now, sender) = (context.now, received.sender.address);
        if let Some(&answer) = received.answer_to(context.router.address())
            && self.hook_for(context, &answer).is_some()
        {
            self.take_answer(context, sender, &answer);
            return context.discard(Discard::BaitAnswer);
        }
        let Some(reply) = received.reply_for_another() else {
            if let (Body::Reply(_), Some(hook)) =
                (&received.message.body, self.hooks.get_mut(&sender))
            {
                hook.owner_answered();
            }
            return Some(received);
        };
        // The answers to a bait set off gratuitous replies, and tests of those would never end.
        if received.message.extensions.has::<Unrequested>() {
            return Some(received);
        }
        let is_suspect = self.is_suspect(context, reply, sender) && self.held.len() < MAX_HELD;
        // A reply that bears its destination's signature was not made up.
        let is_signed =
            context.is_authenticated() && received.message.extensions.has::<RouteSignature>();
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
        if let Event::Data(data) = event {
            self.test_new_relay(context, data);
        }
        if let Event::Verdict(Verdict::Suspected(finding)) = event
            && let Some(node) = finding.subject.node().filter(|_| finding.detector != NAME)
            && context.router.neighbors().any(|(hop, _)| hop.address == node)
        {
            self.tested.shorten(&node);
            self.plan_test(node, self.tested.free_at(&node).max(context.now));
        }
    }

    fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        for held in self.held.extract_if(.., |held| held.release_at <= now) {
            context.pass(held.received);
        }
        // One at a time, so that each sees the rate limit as the last one left it.
        self.can_cast_at = context.router.next_probe_at();
        if self.can_cast_at <= context.now
            && let Some(cast) = self.due_casts(context.now).first().copied()
        {
            self.cast(context, cast);
            self.casts.remove(&cast);
            self.cases.expire(now);
            let kinds: BTreeSet<Kind> = self.cases.iter().map(|(_, case)| case.kind).collect();
            for kind in kinds {
                self.plan(Cast::Chase(kind), now + CHASE_AGAIN_AFTER);
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let cast = self.casts.next_deadline().map(|due| due.max(self.can_cast_at));
        earliest([cast, self.held.iter().map(|held| held.release_at).min()])
    }
}
