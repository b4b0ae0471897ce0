//! `backbone`: the mobile backbone of Ibrahim, Omar and William. `docs/backbone.md` explains it.
//!
//! Whatever the backbone decides is a signed statement in a [`book`] that [`gossip`] keeps the
//! same on every node, and the [`hierarchy`] follows from the book. No duty has a state machine of
//! its own: at each review a node compares the book with what it sees, and states what is missing.
//! So lost messages, restarts and healed partitions need no handling of their own.

mod book;
mod equations;
mod examination;
mod gossip;
mod hierarchy;
mod inputs;
mod leasing;
mod members;
mod neighborhood;
mod records;
mod restricted;
mod schedule;
mod seed;
mod settings;
mod verdicts;
pub mod view;

use std::net::Ipv4Addr;
use std::time::Duration;

use self::examination::Examiner;
use self::gossip::Spreader;
use self::hierarchy::{Hierarchy, Seat};
use self::leasing::Leasing;
use self::neighborhood::Neighborhood;
use self::records::Records;
use self::restricted::Tracer;
use self::schedule::Schedule;
pub use self::settings::Settings;
use crate::defense::{Context, Event, Readings};
use crate::support::{Instant, TimedMap, earliest};
use crate::trust::keys::Keyring;
use crate::wire::backbone::{BackboneRecord, Role};
use crate::wire::keyed::{CertificateBody, PublicKey};
use crate::wire::statement::StatementId;

pub const NAME: &str = "backbone";

const MAX_WEIGHED: usize = 4096;
const MAX_LONE_HEADS: usize = 256;
const REVIEW_OF_MEMBERS: Duration = Duration::from_millis(200);
const REVIEW_OF_OTHERS: Duration = Duration::from_secs(1);
/// Lets a burst of statements end before it is acted on.
const REVIEW_DELAY: Duration = Duration::from_millis(10);
/// A head's and a vice's appointment last this many times as long as a capable node's, since the
/// cluster depends on them while its seed is away.
const LONG_TERM: u32 = 6;

pub struct Backbone {
    settings: Settings,
    started: Instant,
    readings: Readings,
    acts: Spreader<BackboneRecord>,
    hierarchy: Hierarchy,
    /// When a neighbor, or this node, last got or lost a seat.
    seats_changed: Instant,
    /// This node's own, as last announced.
    seat: Option<Seat>,
    /// The vice of a head or the head of a vice, and when it was last heard.
    partner: Option<(Ipv4Addr, Instant)>,
    neighborhood: Neighborhood,
    records: Records,
    examiner: Examiner,
    tracer: Tracer,
    leasing: Leasing,
    /// The reports that have been acted on.
    weighed: TimedMap<StatementId, ()>,
    /// A seed's heads that lately found nobody to appoint.
    lone_heads: TimedMap<Ipv4Addr, ()>,
    schedule: Schedule,
    /// `None` in a mesh without a seed, where the backbone does nothing at all.
    next_review: Option<Instant>,
    wakes_at: Instant,
    recruits_at: Option<Instant>,
    resigns_at: Option<Instant>,
}

/// A [`Context`] in keyed mode.
struct Turn<'turn, 'context> {
    context: &'turn mut Context<'context>,
    keyring: &'context Keyring,
}

impl<'turn, 'context> Turn<'turn, 'context> {
    fn new(context: &'turn mut Context<'context>) -> Option<Self> {
        Some(Self { keyring: context.keyring?, context })
    }

    fn now(&self) -> Instant {
        self.context.now
    }

    /// Unspecified until the node has one.
    fn address(&self) -> Ipv4Addr {
        self.context.router.address()
    }

    fn body(&self) -> &'context CertificateBody {
        &self.keyring.certificate().body
    }

    fn key(&self) -> PublicKey {
        self.body().key
    }

    fn is_seed(&self) -> bool {
        self.body().has(CertificateBody::SEED)
            && self.body().fixed_address() == Some(self.address())
    }
}

impl Backbone {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            started: Instant::NEVER,
            readings: Readings::default(),
            acts: Spreader::new(),
            hierarchy: Hierarchy::default(),
            seats_changed: Instant::ORIGIN,
            seat: None,
            partner: None,
            neighborhood: Neighborhood::new(),
            records: Records::new(),
            examiner: Examiner::new(),
            tracer: Tracer::new(),
            leasing: Leasing::new(),
            weighed: TimedMap::new(MAX_WEIGHED),
            lone_heads: TimedMap::new(MAX_LONE_HEADS),
            schedule: Schedule::default(),
            next_review: Some(Instant::ORIGIN),
            wakes_at: Instant::ORIGIN,
            recruits_at: None,
            resigns_at: None,
        }
    }

    fn review(&mut self, turn: &mut Turn) {
        let (now, own) = (turn.now(), turn.address());
        self.next_review = None;
        if turn.context.router.local().interfaces.is_empty() {
            // An interface that comes up brings a review. The wait for the neighbors starts then.
            self.started = Instant::NEVER;
            return self.review_own_lease(turn);
        }
        self.started = self.started.min(now);
        self.acts.book.expire(now);
        self.neighborhood.expire(now);
        self.digest_acts(turn);
        self.review_leases(turn);
        if !own.is_unspecified() && (turn.is_seed() || !self.hierarchy.is_empty()) {
            self.do_duties(turn);
            let pause = if self.seat.is_some() { REVIEW_OF_MEMBERS } else { REVIEW_OF_OTHERS };
            self.next_review = Some(self.schedule.next_beacon.min(now + pause));
        }
        self.next_review = earliest([self.next_review, self.leasing.next_review(now)]);
    }

    fn do_duties(&mut self, turn: &mut Turn) {
        let own = turn.address();
        self.neighborhood.regroup(own, self.readings.position, &self.hierarchy, &self.acts.book);
        let seat = if turn.is_seed() { Some(Seat::of_seed(own, turn.key())) } else { self.seat };
        if let Some(seat) = seat {
            if matches!(seat.role, Role::Seed | Role::Head) {
                self.send_pulse_if_due(turn, seat);
            }
            if self.hierarchy.leaders().any(|leader| leader.node == own) {
                self.bait_if_due(turn, seat);
            }
            match seat.role {
                Role::Seed => self.act_as_seed(turn, seat),
                _ => self.act_as_member(turn, seat),
            }
        }
        self.tend_appointees(turn);
        self.send_beacon_if_due(turn);
    }

    fn review_soon(&mut self, now: Instant) {
        self.next_review = earliest([self.next_review, Some(now + REVIEW_DELAY)]);
    }

    fn state(&mut self, turn: &mut Turn, act: BackboneRecord) {
        let lifetime = match &act {
            BackboneRecord::Appointment(appointment) if appointment.role == Role::Capable => {
                self.settings.appointment_time
            }
            BackboneRecord::Appointment(_) | BackboneRecord::Resignation(_) => {
                self.settings.appointment_time * LONG_TERM
            }
            BackboneRecord::Report(_) => verdicts::REPORT_LIFETIME,
            BackboneRecord::Heartbeat(_) => schedule::PULSE_LIFETIME,
        };
        if let Some(entry) = self.acts.sign(turn.now(), turn.keyring, act, lifetime) {
            gossip::flood(turn.context, &entry);
            self.digest_acts(turn);
        }
    }

    fn digest_acts(&mut self, turn: &mut Turn) {
        if self.acts.book.take_change() {
            self.rebuild_hierarchy(turn);
        }
    }

    fn rebuild_hierarchy(&mut self, turn: &mut Turn) {
        let (now, own, router) = (turn.now(), turn.address(), turn.context.router);
        let book = &mut self.acts.book;
        book.strike_where(|entry| turn.keyring.is_revoked(&entry.author().key));
        let hierarchy = Hierarchy::of(book, |node| router.is_blacklisted(node));
        book.strike_where(|entry| !hierarchy.allows(entry));
        book.take_change();

        let mut nearby = self.neighborhood.iter().map(|(node, _)| node).chain([own]);
        if nearby.any(|node| hierarchy.is_monitor(node) != self.hierarchy.is_monitor(node)) {
            self.seats_changed = now;
        }
        drop(nearby);
        self.hierarchy = hierarchy;
        let seat = self.hierarchy.seat(own).copied().filter(|seat| seat.key == turn.key());
        let office = |seat: Option<Seat>| seat.map(|seat| (seat.role, seat.cluster, seat.term));
        if office(seat) != office(self.seat) {
            let (role, cluster, term) =
                office(seat).unwrap_or((Role::Regular, Ipv4Addr::UNSPECIFIED, 0));
            turn.context.publish(Event::Seated { role, cluster, term });
        }
        self.seat = seat;
        let partner = seat.and_then(|seat| match seat.role {
            Role::Head => Some(self.hierarchy.holder(seat.cluster, Role::Vice)?.node),
            Role::Vice => Some(seat.appointer),
            _ => None,
        });
        if partner != self.partner.map(|(node, _)| node) {
            self.partner = partner.map(|node| (node, now));
        }
        self.weigh_reports(turn);
        self.review_soon(now);
    }

    fn partner_silence(&self, now: Instant) -> Duration {
        self.partner.map_or(Duration::ZERO, |(_, heard)| now - heard)
    }
}
