//! The prober: it asks the neighbors for a route with TTL 1, and convicts those that make one up.
//!
//! `bait`, `peak` and the backbone decide when to ask. There is one
//! rule of conviction: a neighbor is blacklisted once it has forged a route to `addresses_to_convict` addresses.
//! [`answers`] decides whether the answers for one address are forged.

mod address;
mod answers;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use rand::RngExt;

use self::answers::{BaitProbe, Outcome};
use super::{Context, Defense, Event, Probe, ProbeEvent, ProbeKind as Kind};
use crate::auth::Verified;
use crate::routing::{Command, ProbeRreq};
use crate::support::{Discard, Instant, TimedMap};
use crate::trust::{Finding, Severity};
use crate::wire::{Body, Reply};

pub const NAME: &str = "prober";

const MAX_ENTRIES: usize = 256;
/// Lets copies of the last answer pass before the same address is asked for again.
const REPEAT_AFTER: Duration = Duration::from_millis(15);
const FIRST_FOLLOW_UP: Duration = Duration::from_millis(300);
/// A suspect is avoided, so no further reply of its will set off a test. Only these follow-ups
/// make up for a probe or an answer that is lost.
const FOLLOW_UP_INTERVAL: Duration = Duration::from_secs(1);
/// How long a forged answer counts toward a conviction.
const FORGERIES_KEPT: Duration = Duration::from_secs(60);
const SUBNETS_KEPT: Duration = Duration::from_secs(3600);
/// A neighbor that claims to be the router for more subnets than this is making them up.
const MOST_SUBNETS: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub addresses_to_convict: u32,
    /// The defense that findings name. Without one, they name the one that asked for the probe.
    pub detector: Option<&'static str>,
}

/// A request that is yet to be sent. The order is that of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Pending {
    /// For an address that was answered, with a number beyond the answer's.
    Repeat(Ipv4Addr),
    /// A new address, for a neighbor that has answered one of this kind.
    FollowUp(Kind),
    First(Kind),
}

/// What one neighbor has forged so far.
struct Forgeries {
    addresses: BTreeSet<Ipv4Addr>,
    /// Of the latest. An attacker may answer only one kind.
    kind: Kind,
    detector: &'static str,
}

#[derive(Default)]
pub struct Prober {
    settings: Settings,
    /// With the defense that asked.
    pending: TimedMap<Pending, &'static str, MAX_ENTRIES>,
    /// Neighbors under test, whose own addresses would test nothing.
    suspects: BTreeSet<Ipv4Addr>,
    probes: TimedMap<Ipv4Addr, (BaitProbe, &'static str), MAX_ENTRIES>,
    forgeries: TimedMap<Ipv4Addr, Forgeries, MAX_ENTRIES>,
    /// The subnets for which each neighbor has answered as only their router may.
    subnets: TimedMap<Ipv4Addr, BTreeSet<Ipv4Net>, MAX_ENTRIES>,
    /// The earliest time at which the RREQ rate limit allows a probe, as of the last tick.
    next_probe_at: Instant,
}

impl Prober {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    fn plan(&mut self, pending: Pending, detector: &'static str, at: Instant) {
        let at = self.pending.deadline_of(&pending).map_or(at, |planned| planned.min(at));
        self.pending.insert(pending, detector, at);
    }

    /// `None` if the reply answers no probe, as when a real discovery has begun since.
    fn handle_answer(
        &mut self,
        context: &mut Context,
        neighbor: Ipv4Addr,
        reply: &Reply,
    ) -> Option<Kind> {
        let (now, address) = (context.now, reply.destination);
        self.probes.expire(now);
        if context.router.may_get_relayed_replies(now, address) {
            self.probes.remove(&address);
        }
        let (probe, detector) = self.probes.get_mut(&address)?;
        let (kind, detector, is_first) = (probe.kind, *detector, probe.is_opening());
        match probe.answered(now, neighbor, reply.destination_sequence) {
            Outcome::Repeat => {}
            Outcome::Unclear => {
                // With the D flag one answer is enough for a suspicion, which is all that R-AODV asks.
                if matches!(kind, Kind::Unused | Kind::Known) {
                    self.plan(Pending::Repeat(address), detector, now + REPEAT_AFTER);
                }
                if is_first && kind == Kind::Unused && reply.prefix_size == 0 {
                    // No forgery is recorded yet, so nothing else retries if this probe is lost.
                    self.plan(Pending::FollowUp(kind), detector, now + FIRST_FOLLOW_UP);
                }
                let asks_again_at = self.next_probe_at.max(now + REPEAT_AFTER);
                context.publish(Event::Probe(ProbeEvent::Answered {
                    neighbor,
                    kind,
                    asks_again_at,
                }));
            }
            Outcome::Forged if self.may_be_subnet_router(context, neighbor, reply) => {
                let reason =
                    format!("it answered bait twice, as the router for {}", reply.network());
                context.report(Finding::new(neighbor, detector, Severity::Suspicion, reason));
            }
            Outcome::Forged => self.count_forgery(context, neighbor, address, kind, detector),
        }
        Some(kind)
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

    fn count_forgery(
        &mut self,
        context: &mut Context,
        forger: Ipv4Addr,
        address: Ipv4Addr,
        kind: Kind,
        detector: &'static str,
    ) {
        context.publish(Event::Probe(ProbeEvent::Forged(forger)));
        self.forgeries.expire(context.now);
        let kept = self.forgeries.deadline_of(&forger).unwrap_or(context.now + FORGERIES_KEPT);
        let mut addresses =
            self.forgeries.remove(&forger).map(|known| known.addresses).unwrap_or_default();
        addresses.insert(address);
        let list = addresses.iter().map(Ipv4Addr::to_string).collect::<Vec<_>>().join(", ");
        let reason = format!(
            "it answered {} bait address(es) ({list}), each of them again when asked for a newer \
             route than it had just offered",
            addresses.len(),
        );
        if addresses.len() >= self.settings.addresses_to_convict as usize {
            self.pending.remove(&Pending::FollowUp(kind));
            return context.report(Finding::new(forger, detector, Severity::Evidence, reason));
        }
        context.report(Finding::new(forger, detector, Severity::Suspicion, reason));
        self.forgeries.insert(forger, Forgeries { addresses, kind, detector }, kept);
        self.plan(Pending::FollowUp(kind), detector, context.now);
    }

    fn send(
        &mut self,
        context: &mut Context,
        pending: Pending,
        detector: &'static str,
    ) -> Option<()> {
        let (kind, destination, sequence) = match pending {
            Pending::Repeat(address) => {
                let (probe, _) = self.probes.get_mut(&address)?;
                (probe.kind, address, Some(probe.ask_again(context.random.random_range(2..=6))?))
            }
            Pending::FollowUp(kind) | Pending::First(kind) => {
                // A probe is a broadcast, so it serves everybody who has asked for its kind.
                self.pending.remove(&Pending::First(kind));
                context.publish(Event::Probe(ProbeEvent::Sent(kind)));
                self.probes.expire(context.now);
                let suspects = std::mem::take(&mut self.suspects);
                let is_free = |address| self.is_free(address) && !suspects.contains(&address);
                let (kind, address, sequence) = address::pick(context, kind, is_free)?;
                let answers_end = context.now + context.router.parameters().path_discovery_time();
                let probe = BaitProbe::new(context.now, kind);
                self.probes.insert(address, (probe, detector), answers_end);
                (kind, address, sequence)
            }
        };
        let destination_only = matches!(kind, Kind::DestinationOnly(_));
        let probe = ProbeRreq { sequence, destination_only, ..ProbeRreq::new(destination, 1) };
        context.command(Command::ProbeRreq(probe));
        Some(())
    }

    fn is_free(&self, address: Ipv4Addr) -> bool {
        let mut forgeries = self.forgeries.iter();
        !self.probes.contains(&address)
            && !forgeries
                .any(|(forger, known)| *forger == address || known.addresses.contains(&address))
    }
}

impl Defense for Prober {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let sender = received.sender.address;
        if let Some(answer) = received.answer_to(context.router.address()) {
            match self.handle_answer(context, sender, answer) {
                Some(Kind::DestinationOnly(_)) => return context.discard(Discard::AbovePeak),
                Some(_) => return context.discard(Discard::BaitAnswer),
                None => {}
            }
        }
        if let (Body::Reply(_), None, Some((probe, _))) =
            (&received.message.body, received.reply_for_another(), self.probes.get_mut(&sender))
        {
            probe.owner_answered();
        }
        Some(received)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        if let Event::Probe(ProbeEvent::Wanted(Probe { detector, kind, suspect })) = *event {
            self.plan(
                Pending::First(kind),
                self.settings.detector.unwrap_or(detector),
                context.now,
            );
            self.suspects.extend(suspect.filter(|_| self.suspects.len() < MAX_ENTRIES));
        }
    }

    /// One request at a time, so that each sees the rate limit as the last one left it.
    fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        self.next_probe_at = context.router.next_probe_at();
        let due = self.pending.keys_where(|key, _| self.pending.deadline_of(key) <= Some(now));
        let Some(&pending) = due.first().filter(|_| self.next_probe_at <= now) else { return };
        if let Some(detector) = self.pending.remove(&pending) {
            self.send(context, pending, detector);
        }
        self.forgeries.expire(now);
        let open: Vec<_> =
            self.forgeries.iter().map(|(_, known)| (known.kind, known.detector)).collect();
        for (kind, detector) in open {
            self.plan(Pending::FollowUp(kind), detector, now + FOLLOW_UP_INTERVAL);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.pending.next_deadline().map(|due| due.max(self.next_probe_at))
    }
}
