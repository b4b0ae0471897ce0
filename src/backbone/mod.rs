//! `backbone`: the mobile backbone of Ibrahim, Omar and William. `docs/backbone.md` explains it.
//!
//! Whatever the backbone decides is a signed record that the [`replicator`] copies to every node,
//! and the [`hierarchy`] follows from the records. At each review a node compares them with what it
//! sees, and originates what is missing. So lost messages, restarts and healed partitions need no
//! handling of their own. This file only hands each input to the part that it concerns.

mod appointer;
mod budgets;
mod clocks;
mod context;
mod database;
mod equations;
mod examination;
mod hierarchy;
pub(crate) mod leasing;
mod member;
mod mtv_history;
mod neighborhood;
mod replicator;
mod restricted;
mod roster;
mod schedule;
mod seed;
mod settings;
mod verdicts;
pub mod view;

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use self::appointer::Appointer;
use self::context::{KeyedContext, Own};
use self::examination::Examiner;
use self::hierarchy::RoleAssignment;
use self::leasing::{Exchange, Outline};
use self::member::MemberDuties;
use self::neighborhood::Neighborhood;
use self::restricted::Tracer;
use self::roster::Roster;
use self::schedule::Schedule;
use self::seed::SeedDuties;
pub use self::settings::Settings;
use self::verdicts::Verdicts;
use self::view::View;
use crate::auth::Verified;
use crate::defense::{Context, Defense, Event, Readings, Status};
use crate::routing::{self, Received};
use crate::support::{Discard, Instant, Outcome, earliest};
use crate::trust::{Finding, Severity, Verdict};
use crate::wire::Body;
use crate::wire::backbone::{Beacon, Charge, Role, Traced};
use crate::wire::statement::Gossip;

pub const NAME: &str = "backbone";

const REVIEW_OF_MEMBERS: Duration = Duration::from_millis(200);
const REVIEW_OF_OTHERS: Duration = Duration::from_secs(1);
/// Lets a burst of records end before it is acted on.
const REVIEW_DELAY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Backbone {
    settings: Settings,
    readings: Readings,
    started: Instant,
    roster: Roster,
    neighborhood: Neighborhood,
    examiner: Examiner,
    tracer: Tracer,
    verdicts: Verdicts,
    member: MemberDuties,
    seed: SeedDuties,
    schedule: Schedule,
    leasing: Rc<Exchange>,
    /// `None` in a mesh without a seed, where the backbone does nothing at all.
    next_review: Option<Instant>,
}

impl Backbone {
    pub(crate) fn new(settings: Settings, leasing: Rc<Exchange>) -> Self {
        Self {
            settings,
            started: Instant::NEVER,
            leasing,
            next_review: Some(Instant::ORIGIN),
            ..Self::default()
        }
    }

    fn keyed<'a, 'b>(&self, inner: &'a mut Context<'b>) -> Option<KeyedContext<'a, 'b>> {
        let (keyring, &Self { settings, readings, started, .. }) = (inner.keyring?, self);
        let own = Own::new(inner.router.address(), keyring);
        Some(KeyedContext { inner, keyring, own, settings, readings, started })
    }

    fn review(&mut self, context: &mut KeyedContext) {
        let (now, own) = (context.now, context.own);
        self.next_review = None;
        if context.router.local().interfaces.is_empty() {
            // An interface that comes up brings a review. The wait for the neighbors starts then.
            self.started = Instant::NEVER;
            return;
        }
        self.started = self.started.min(now);
        context.started = self.started;
        self.neighborhood.expire(now);
        self.roster.start_clock(now, self.leasing.seed_clock.get());
        self.roster.expire(context);
        self.follow_hierarchy(context);
        if !own.address.is_unspecified() && (own.is_seed || !self.roster.hierarchy().is_empty()) {
            self.do_duties(context);
            self.follow_hierarchy(context);
            let pause = self.roster.own().map_or(REVIEW_OF_OTHERS, |_| REVIEW_OF_MEMBERS);
            self.next_review = Some(self.schedule.next_beacon().min(now + pause));
        }
        if let Some(date) = own.is_seed.then(|| self.roster.date(context)).flatten() {
            self.leasing.seed_clock.set(date);
        }
        let (hierarchy, branch) = (Rc::clone(self.roster.hierarchy()), self.neighborhood.branch());
        self.leasing.outline.set(Some(Outline { hierarchy, branch }));
    }

    fn do_duties(&mut self, context: &mut KeyedContext) {
        let Self { roster, neighborhood, examiner, verdicts, schedule, .. } = self;
        let Own { address, key, is_seed } = context.own;
        neighborhood.regroup(address, context.readings.position, roster.hierarchy());
        let held = if is_seed { Some(RoleAssignment::of_seed(address, key)) } else { roster.own() };
        if held.is_some_and(|held| matches!(held.role, Role::Seed | Role::Head)) {
            schedule::send_heartbeat_if_due(context, roster, neighborhood, self.leasing.pool.get());
            if let Some(address) = schedule.bait_if_due(context, roster.hierarchy()) {
                self.tracer.send_bait(context, address);
            }
        }
        let appointer = &mut Appointer { context, roster, neighborhood, examiner, verdicts };
        match held {
            Some(seed) if seed.role == Role::Seed => self.seed.act(appointer, seed),
            Some(held) => self.member.act(appointer, held),
            None => {}
        }
        appointer.tend_appointees();
        schedule.send_beacon_if_due(context, roster, neighborhood);
    }

    fn review_soon(&mut self, now: Instant) {
        self.next_review = earliest([self.next_review, Some(now + REVIEW_DELAY)]);
    }

    fn follow_hierarchy(&mut self, context: &mut KeyedContext) {
        if self.roster.take_change() {
            self.member.follow(context, &self.roster, &self.neighborhood);
            let accused = self.verdicts.weigh_reports(context, self.roster.hierarchy());
            let is_near = accused.iter().any(|node| self.neighborhood.get(*node).is_some());
            if is_near && self.roster.hierarchy().is_monitor(context.own.address) {
                self.examiner.examine(context.now);
            }
            self.review_soon(context.now);
        }
    }

    /// `None` if the message is not one of the backbone's.
    fn handle_private(
        &mut self,
        context: &mut KeyedContext,
        received: &Received,
    ) -> Option<Outcome> {
        let (now, sender, message) = (context.now, received.sender, &received.message);
        Some(if let Some(beacon) = message.open() {
            beacon.map(|beacon| self.handle_beacon(context, sender.address, beacon))
        } else if let Some(record) = message.open::<Gossip<_>>() {
            record.and_then(|record| {
                // If we missed its flood others may have too, and will see that from our digest.
                let was_missed = !record.is_news;
                self.roster.handle_record(context, sender.address, record)?;
                if was_missed {
                    self.schedule.hurry(now);
                }
                Ok(())
            })
        } else if let Some(inventory) = message.open() {
            inventory
                .and_then(|asked| self.roster.handle_inventory(context, sender.address, &asked))
        } else if let Some(trace) = message.open() {
            trace.map(|trace| {
                if self.tracer.follow(context, sender, &trace, now - self.started) {
                    self.examiner.examine(now);
                }
            })
        } else {
            message.open()?.map(|traced| self.handle_traced(context, sender.address, &traced))
        })
    }

    fn handle_beacon(&mut self, context: &mut KeyedContext, sender: Ipv4Addr, beacon: Beacon) {
        let (now, is_behind) = (context.now, beacon.digest == 0);
        self.roster.handle_digest(context, sender, beacon.digest);
        let is_new = self.neighborhood.hear(now, sender, beacon);
        if is_new && self.neighborhood.iter().count() == 1 || is_behind {
            self.schedule.hurry(now);
        }
        if !self.roster.hierarchy().is_empty() && (is_new || is_behind) {
            self.review_soon(now);
        }
    }

    fn handle_traced(&mut self, context: &mut KeyedContext, sender: Ipv4Addr, traced: &Traced) {
        if self.tracer.is_admission(context.now, sender, traced) {
            let reason = format!(
                "it sent a reply for the restricted address {}, and had it from nobody",
                traced.address
            );
            context.report(Finding::new(sender, NAME, Severity::Suspicion, reason));
            self.report_neighbor(context, sender, Charge::Suspicious);
        }
    }

    fn report_neighbor(&mut self, context: &mut KeyedContext, node: Ipv4Addr, charge: Charge) {
        if let Some(key) = context.keyring.neighbor_key(node) {
            self.verdicts.report(context, &mut self.roster, node, key, charge);
        }
    }

    fn handle_verdict(&mut self, context: &mut KeyedContext, verdict: &Verdict) {
        match verdict {
            Verdict::Suspected(finding) => {
                if finding.severity == Severity::Suspicion {
                    self.seed.wake(context.now);
                }
                // Every neighbor is a possible first-hand voter, whether or not it is a member.
                if finding.subject.node().and_then(|node| self.neighborhood.get(node)).is_some() {
                    self.examiner.examine(context.now);
                }
            }
            Verdict::Blacklisted { node, on_own_evidence, .. } => {
                // While anybody can speak in a neighbor's name, evidence may have been planted.
                if *on_own_evidence && !context.keyring.accepts_open() {
                    self.report_neighbor(context, *node, Charge::Convicted);
                }
                self.roster.rebuild(context);
            }
            Verdict::Released(_) => self.roster.rebuild(context),
            Verdict::Avoid(_) => {}
        }
    }
}

impl Defense for Backbone {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let (now, context) = (context.now, &mut self.keyed(context)?);
        self.member.hear(now, received.sender.address);
        match &received.message.body {
            Body::Request(request) => {
                let is_bait = self.roster.hierarchy().is_leader(request.originator);
                if !is_bait && (received.ttl > 1 || request.hop_count > 0) {
                    self.schedule.note_discovery(now);
                }
            }
            Body::Reply(_) => {
                if self.tracer.note_reply(context, &received) {
                    self.examiner.examine(now);
                }
                if self.tracer.is_bait_answer(context, &received) {
                    return context.discard(Discard::BaitAnswer);
                }
            }
            Body::Private(_) => {
                if let Some(outcome) = self.handle_private(context, &received) {
                    self.follow_hierarchy(context);
                    return context.discard(outcome.err()?);
                }
            }
            Body::Error(_) | Body::Acknowledgment => {}
        }
        Some(received)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        let (now, Some(context)) = (context.now, &mut self.keyed(context)) else { return };
        match event {
            Event::Attached => self.review_soon(now),
            Event::Probe(event) => self.examiner.handle_probe(now, *event),
            Event::Sensed(readings) => self.readings = *readings,
            &Event::Rated(neighbor, rating) => {
                self.schedule.note_data(now);
                self.verdicts.note_rating(context, neighbor, rating);
                if verdicts::is_unfit(context, self.roster.hierarchy().member(neighbor), rating.mtv)
                {
                    self.seed.wake(now);
                }
            }
            Event::Routing(routing::Event::DiscoveryStarted(_)) => {
                self.schedule.note_discovery(now)
            }
            Event::Verdict(verdict) => self.handle_verdict(context, verdict),
            _ => {}
        }
        self.follow_hierarchy(context);
    }

    fn tick(&mut self, context: &mut Context) {
        let Some(context) = &mut self.keyed(context) else { return };
        self.roster.tick(context);
        if self.next_review.is_some_and(|due| due <= context.now) {
            self.review(context);
        }
        self.examiner.tick(context);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.next_review, self.roster.deadline(), self.examiner.deadline()])
    }

    fn describe(&self, context: &mut Context, status: &mut Status) {
        let (own, hierarchy) = (context.router.address(), self.roster.hierarchy());
        status.add(View::of(own, hierarchy, &self.neighborhood, &self.settings));
    }
}
