//! `peak`: R-AODV (Jhaveri, Patel and Jinwala, 2012).
//!
//! PEAK is the highest number that a reply can plausibly carry. An honest number can exceed it,
//! because an old node's number is large and a newcomer has no baseline. So the neighbor that sent
//! such a reply is probed with the D flag and TTL 1. An honest one may neither answer nor
//! forward that. One that answers makes its replies up, and is their author.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Context, Defense, Event, Probe, ProbeEvent, ProbeKind};
use crate::auth::Verified;
use crate::routing::{Command, Outgoing, ProbeRreq};
use crate::support::{Discard, Instant, TimedMap, check_span, settings};
use crate::trust::{Finding, Severity};
use crate::wire::extension::MaliciousNodeList;
use crate::wire::private::DoNotConsider;
use crate::wire::{Body, Message, Reply};

pub const NAME: &str = "peak";

const MAX_CHECKS: usize = 64;
const MAX_HELD_PER_CHECK: usize = 8;
const MAX_LISTED: usize = 8;
/// Requests sent and replies received count toward PEAK for this long.
const ACTIVITY_WINDOW: Duration = Duration::from_secs(10);
const MAX_ACTIVITY: usize = 1024;
/// How long an answer to a check is awaited, and how long the rate limit may keep a check back.
const CHECK_TIME: Duration = Duration::from_secs(1);
/// More than a day of the busiest searching adds to a number.
const FAR_ABOVE: u32 = 1 << 20;

settings! {
    pub struct Settings in "defense.peak" {
        /// Added to PEAK, for the requests of a destination that this node did not hear.
        pub margin: u32 = 12,
        /// How long a reply above PEAK waits for its sender to give itself away.
        #[serde(with = "humantime_serde")]
        pub hold_time: Duration = Duration::from_millis(30) => check_span(),
        /// How long a reply far above PEAK waits for the destination's answer by another path.
        #[serde(with = "humantime_serde")]
        pub confirm_time: Duration = Duration::from_millis(300) => check_span(),
    }
}

/// The examination of one neighbor's reply about one destination.
struct Check {
    reply: Reply,
    excess: u32,
    held: Vec<Verified>,
    /// How long to hold them once the neighbor has been asked.
    hold_time: Duration,
    wants_second_opinion: bool,
    /// What the prober has been asked for.
    probe: Option<ProbeKind>,
    asked_at: Option<Instant>,
    gives_up_at: Instant,
}

impl Check {
    /// Returns when the next step is due.
    fn start_hold(&mut self, now: Instant, settings: &Settings) -> Instant {
        self.asked_at = Some(now);
        now + self.hold_time.min(settings.hold_time)
    }
}

pub struct Peak {
    settings: Settings,
    activity: VecDeque<Instant>,
    /// By neighbor and destination.
    checks: TimedMap<(Ipv4Addr, Ipv4Addr), Check, MAX_CHECKS>,
}

impl Peak {
    pub fn new(settings: Settings) -> Self {
        Self { settings, activity: VecDeque::new(), checks: TimedMap::default() }
    }

    fn count_activity(&mut self, now: Instant) {
        self.activity.push_back(now);
        while self.activity.len() > MAX_ACTIVITY
            || self.activity.front().is_some_and(|at| now - *at > ACTIVITY_WINDOW)
        {
            self.activity.pop_front();
        }
    }

    /// PEAK is the stored number, plus requests sent, plus replies received, plus the margin.
    fn excess_over_peak(&self, context: &Context, reply: &Reply) -> u32 {
        let allowance = self.settings.margin.saturating_add(self.activity.len() as u32);
        reply.excess_over(context.router.expected_sequence(reply)).saturating_sub(allowance)
    }

    fn screen_reply(
        &mut self,
        context: &mut Context,
        reply: Reply,
        received: Verified,
    ) -> Option<Verified> {
        let sender = received.sender.address;
        self.compare_with_held(context, &reply, sender);
        self.count_activity(context.now);
        // A node knows its own number best.
        let excess =
            received.reply_for_another().map_or(0, |_| self.excess_over_peak(context, &reply));
        let key = (sender, reply.destination);
        if excess > 0 && !self.checks.contains(&key) && !self.checks.is_full() {
            let check = self.new_check(context.now, reply, excess);
            self.checks.insert(key, check, context.now);
        }
        let Some(check) = self.checks.get_mut(&key).filter(|_| excess > 0) else {
            return Some(received);
        };
        let is_over = check.asked_at.is_some_and(|asked| asked + check.hold_time <= context.now);
        if is_over || check.hold_time.is_zero() {
            return Some(received);
        }
        if check.held.len() >= MAX_HELD_PER_CHECK {
            return context.discard(Discard::AbovePeak);
        }
        check.held.push(received);
        None
    }

    /// Every relay of an old node's honest reply finds it above PEAK. If all of them held it, the
    /// delays would add up. So it waits only where it claims to have just been made, as a black
    /// hole's does, or where its number is out of all proportion.
    fn new_check(&self, now: Instant, reply: Reply, excess: u32) -> Check {
        let (is_near, is_far_above) = (reply.hop_count <= 1, excess >= FAR_ABOVE);
        let is_first_doubt =
            !self.checks.iter().any(|((_, destination), _)| *destination == reply.destination);
        Check {
            reply,
            excess,
            held: Vec::new(),
            hold_time: match (is_near, is_far_above) {
                (true, true) => self.settings.confirm_time,
                (false, false) => Duration::ZERO,
                _ => self.settings.hold_time,
            },
            wants_second_opinion: is_near && is_far_above && is_first_doubt,
            probe: None,
            asked_at: None,
            gives_up_at: now + CHECK_TIME,
        }
    }

    /// A reply by another path with a far lower number gives the lie to one that is being held.
    fn compare_with_held(&mut self, context: &mut Context, reply: &Reply, sender: Ipv4Addr) {
        for key in self.checks.keys_where(|(neighbor, destination), check| {
            *destination == reply.destination
                && *neighbor != sender
                && !check.held.is_empty()
                && check.excess >= FAR_ABOVE
                && self.excess_over_peak(context, reply) < FAR_ABOVE
                && check
                    .reply
                    .destination_sequence
                    .ahead_of(reply.destination_sequence)
                    .unsigned_abs()
                    >= FAR_ABOVE
        }) {
            let ground = format!("{sender} brought the number {}", reply.destination_sequence);
            self.reject(context, key, &ground);
        }
    }

    fn reject(&mut self, context: &mut Context, key: (Ipv4Addr, Ipv4Addr), ground: &str) {
        let Some(check) = self.checks.remove(&key) else { return };
        let (author, destination) = key;
        let Reply { destination_sequence, originator, .. } = check.reply;
        let reason = format!(
            "its reply for {destination} had sequence number {destination_sequence}, {} above \
             PEAK, and {ground}",
            check.excess,
        );
        context.report(Finding::new(author, NAME, Severity::Suspicion, reason));
        for _ in check.held {
            context.discard::<()>(Discard::AbovePeak);
        }
        let witness = context.router.address();
        let mark = DoNotConsider { witness, author, destination, destination_sequence, originator };
        let ttl = context.router.parameters().net_diameter;
        send_toward_originator(context, &mark, Message::private(&mark), ttl);
    }

    /// Does what is due, and returns when more will be.
    fn advance(
        &mut self,
        context: &mut Context,
        neighbor: Ipv4Addr,
        check: &mut Check,
    ) -> Option<Instant> {
        let (now, destination) = (context.now, check.reply.destination);
        let Some(asked_at) = check.asked_at else {
            if check.probe.is_none() && context.router.next_probe_at() < check.gives_up_at {
                // A reply to us may be to a discovery from before a restart, and more may follow.
                let may_name_it = !check.wants_second_opinion
                    && check.reply.originator != context.router.address();
                let kind = ProbeKind::DestinationOnly(may_name_it.then_some(destination));
                check.probe = Some(kind);
                context.probe(Probe { detector: NAME, kind, suspect: Some(neighbor) });
                return Some(check.gives_up_at);
            }
            return Some(check.start_hold(now, &self.settings));
        };
        if std::mem::take(&mut check.wants_second_opinion) {
            let router = context.router;
            context.command(Command::ProbeRreq(ProbeRreq {
                destination,
                sequence: router.entry_for(destination).and_then(|(_, route)| route.sequence),
                destination_only: true,
                ttl: router.parameters().net_diameter,
                without: Some(neighbor),
            }));
        }
        let release_at = asked_at + check.hold_time;
        if now < release_at {
            return Some(release_at);
        }
        check.held.drain(..).for_each(|received| context.pass(received));
        Some(asked_at + CHECK_TIME).filter(|end| *end > now)
    }
}

impl Defense for Peak {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        match &received.message.body {
            Body::Reply(reply) if !received.is_hello() => {
                self.screen_reply(context, *reply, received)
            }
            Body::Request(request) => {
                let list = received.message.extensions.get::<MaliciousNodeList>();
                for node in list.into_iter().flat_map(|list| list.nodes).take(MAX_LISTED) {
                    context.report_hearsay(NAME, request.originator, node, "has caught this node");
                }
                Some(received)
            }
            _ => match received.message.open::<DoNotConsider>() {
                None => Some(received),
                Some(Err(reason)) => context.discard(reason),
                Some(Ok(mark)) => {
                    let charge =
                        format!("got a forged reply for {} from this node", mark.destination);
                    context.report_hearsay(NAME, mark.witness, mark.author, &charge);
                    // As it came, with its witness's signature.
                    let ttl = received.ttl.saturating_sub(1);
                    send_toward_originator(context, &mark, received.into_inner().message, ttl);
                    None
                }
            },
        }
    }

    fn outgoing(&mut self, context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
        if let Body::Request(request) = &outgoing.message.body
            && request.originator == context.router.address()
        {
            self.count_activity(context.now);
            let nodes = malicious_nodes(context);
            if !nodes.is_empty() {
                outgoing.message.extensions.set(&MaliciousNodeList { nodes });
            }
        }
        Some(outgoing)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        match *event {
            Event::Probe(ProbeEvent::Sent(kind)) => {
                let waits = |check: &Check| check.probe == Some(kind) && check.asked_at.is_none();
                for key in self.checks.keys_where(|_, check| waits(check)) {
                    let Some(check) = self.checks.get_mut(&key) else { continue };
                    let next = check.start_hold(context.now, &self.settings);
                    self.checks.reschedule(&key, next);
                }
            }
            Event::Probe(ProbeEvent::Answered {
                neighbor,
                kind: ProbeKind::DestinationOnly(_),
                ..
            }) => {
                for key in self.checks.keys_where(|(sender, _), _| *sender == neighbor) {
                    let ground = "it answered a request that only the destination may answer";
                    self.reject(context, key, ground);
                }
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        if let Some((key, mut check)) = self.checks.pop_due(context.now)
            && let Some(next) = self.advance(context, key.0, &mut check)
        {
            self.checks.insert(key, check, next);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.checks.next_deadline()
    }
}

/// The nodes that this one has caught itself. It does not repeat what others say.
fn malicious_nodes(context: &Context) -> Vec<Ipv4Addr> {
    let ledger = context.ledger;
    let convicted = ledger.blacklist_entries().filter(|(_, entry, _)| entry.on_own_evidence);
    let marked = ledger.subjects().filter_map(|(subject, notes)| {
        let by_us =
            |finding: &Finding| finding.detector == NAME && finding.severity == Severity::Suspicion;
        let is_marked = notes.iter().any(|note| by_us(&note.finding));
        subject.node().filter(|_| is_marked && ledger.avoided_until(subject).is_some())
    });
    convicted.map(|(node, ..)| node).chain(marked).take(MAX_LISTED).collect()
}

fn send_toward_originator(context: &mut Context, mark: &DoNotConsider, message: Message, ttl: u8) {
    if let Some(neighbor) =
        context.router.reverse_next_hop(mark.originator, mark.destination).filter(|_| ttl > 0)
    {
        context.send(Outgoing { ttl, ..Outgoing::to(neighbor, message) });
    }
}
