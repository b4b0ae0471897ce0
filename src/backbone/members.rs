//! The duties of a head, a vice and a capable node.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::hierarchy::Seat;
use super::records::Record;
use super::{Backbone, Turn};
use crate::wire::backbone::{Appointment, BackboneRecord, Beacon, Charge, Role};
use crate::wire::keyed::PublicKey;

/// A head gives up on its vice sooner than the vice on its head. If the two have only moved apart,
/// the vice thus hears of its dismissal by another path, and the cluster keeps its head.
const HEAD_PATIENCE: Duration = Duration::from_millis(2400);
const VICE_PATIENCE: Duration = Duration::from_millis(3600);
/// Lets the beacons show what the last change of seats has covered.
const COVERAGE_SETTLING: Duration = Duration::from_millis(600);
/// Members of a lower level wait this much longer each, so that trust stays high.
const RECRUITING_STAGGER: Duration = Duration::from_millis(150);
const SPARE_FOR: Duration = Duration::from_secs(20);
/// The distance in metres at which a candidate's worth is halved.
const FAR_M: f64 = 250.0;

#[derive(Clone, Copy)]
pub struct Candidate {
    node: Ipv4Addr,
    key: PublicKey,
    mtv: f64,
}

impl Candidate {
    pub fn appointment(self, role: Role, cluster: Ipv4Addr, term: u32) -> Appointment {
        Appointment { node: self.node, key: self.key, role, cluster, term, mtv: self.mtv.into() }
    }
}

impl Backbone {
    pub(super) fn act_as_member(&mut self, turn: &mut Turn, seat: Seat) {
        self.judge_neighbors(turn);
        match seat.role {
            Role::Head => self.keep_a_vice(turn, seat),
            Role::Vice => self.stand_in_if_needed(turn, seat),
            _ => self.resign_if_spare(turn, seat),
        }
        self.recruit(turn, seat);
    }

    fn keep_a_vice(&mut self, turn: &mut Turn, head: Seat) {
        if let Some(vice) = self.hierarchy.holder(head.cluster, Role::Vice).copied() {
            let power = self.neighborhood.get(vice.node).map(|known| known.beacon.power);
            if self.partner_silence(turn.now()) < HEAD_PATIENCE
                && !power.is_some_and(|power| self.settings.is_low(power))
            {
                return;
            }
            self.appoint(turn, reappointment(&vice, Role::Capable));
        }
        // A member is sought more than a regular node, since the backbone should stay small.
        let now = turn.now();
        let candidate = self.best_candidate(turn, &head, |(node, _)| {
            let is_fresh = self.neighborhood.silence_of(now, node) < HEAD_PATIENCE;
            is_fresh.then_some(if self.hierarchy.is_monitor(node) { 1.1 } else { 1.0 })
        });
        if let Some(candidate) = candidate {
            self.appoint(turn, candidate.appointment(Role::Vice, head.cluster, head.term));
        }
    }

    /// The vice takes the role and not the address, which would break its own connections.
    fn stand_in_if_needed(&mut self, turn: &mut Turn, vice: Seat) {
        let head = vice.appointer;
        let is_drained = self
            .neighborhood
            .get(head)
            .is_some_and(|known| self.settings.is_low(known.beacon.power));
        if self.partner_silence(turn.now()) >= VICE_PATIENCE
            || is_drained && !self.settings.is_low(self.readings.power)
        {
            let term = vice.term.saturating_add(1);
            self.appoint(turn, Appointment { term, ..reappointment(&vice, Role::Head) });
        }
    }

    fn resign_if_spare(&mut self, turn: &mut Turn, seat: Seat) {
        let now = turn.now();
        // Each of them keeps two other monitors, so that two who resign at once leave no gap.
        let is_spare = self.neighborhood.monitors(&self.hierarchy) >= 2
            && self
                .neighborhood
                .iter()
                .all(|(node, known)| known.beacon.monitors >= 3 || self.hierarchy.is_monitor(node));
        let stagger = turn.context.random.random_range(0.5..1.5);
        self.resigns_at =
            is_spare.then(|| self.resigns_at.unwrap_or(now + SPARE_FOR.mul_f32(stagger)));
        if self.resigns_at.take_if(|at| *at <= now).is_some()
            || self.settings.is_low(self.readings.power)
        {
            self.state(turn, BackboneRecord::Resignation(seat.id));
        }
    }

    /// Appoints the neighbor that would cover the most nodes which nobody covers yet.
    fn recruit(&mut self, turn: &mut Turn, seat: Seat) {
        let now = turn.now();
        let gain = |(node, beacon): (Ipv4Addr, &Beacon)| {
            (beacon.uncovered > 0 && self.hierarchy.seat(node).is_none())
                .then(|| f64::from(beacon.uncovered))
        };
        let Some(candidate) = self.best_candidate(turn, &seat, gain).filter(|_| seat.can_appoint())
        else {
            self.recruits_at = None;
            return;
        };
        let turns = f32::from(seat.standing.level - 2) + turn.context.random.random::<f32>();
        let due = *self.recruits_at.get_or_insert(now + RECRUITING_STAGGER.mul_f32(turns));
        if due <= now && self.seats_changed + COVERAGE_SETTLING <= now {
            self.recruits_at = None;
            self.appoint(turn, candidate.appointment(Role::Capable, seat.cluster, seat.term));
        }
    }

    /// Renews the appointments that this node has made, and takes back those that it regrets.
    pub(super) fn tend_appointees(&mut self, turn: &mut Turn) {
        let (now, own) = (turn.now(), turn.address());
        let mut changes = Vec::new();
        for entry in self.acts.book.by(&turn.key()) {
            let BackboneRecord::Appointment(appointment) = entry.says() else { continue };
            let (node, seat) = (appointment.node, self.hierarchy.seat(appointment.node));
            if node == own || appointment.role == Role::Regular {
                continue;
            }
            if self.hierarchy.is_reported(node) || turn.context.router.is_blacklisted(node) {
                changes.push(Appointment { role: Role::Regular, ..appointment.clone() });
            } else if let Some(seat) =
                seat.filter(|seat| seat.id == entry.id && seat.role != Role::Head)
                && entry.is_aging(now)
                && self.neighborhood.get(node).is_some()
            {
                changes.push(reappointment(seat, seat.role));
            }
        }
        for appointment in changes {
            if appointment.role == Role::Regular && turn.is_seed() {
                // The reports of those whom it has appointed fall with it.
                self.testify(turn, appointment.node, appointment.key, Charge::Unfit);
            }
            self.appoint(turn, appointment);
        }
    }

    /// By MTV, closeness and power, among the neighbors to which `need` gives a weight.
    pub(super) fn best_candidate(
        &self,
        turn: &Turn,
        appointer: &Seat,
        need: impl Fn((Ipv4Addr, &Beacon)) -> Option<f64>,
    ) -> Option<Candidate> {
        let (now, context) = (turn.now(), &turn.context);
        let candidates = self.neighborhood.iter().filter_map(|(node, known)| {
            let need = need((node, &known.beacon))?;
            let Record { lasting: mtv, assured, .. } = self.records.get(now, node)?;
            let is_free = self.hierarchy.seat(node).is_none_or(|seat| {
                seat.cluster == appointer.cluster && matches!(seat.role, Role::Capable | Role::Vice)
            });
            let is_fit = mtv.min(assured) >= self.settings.appointment_threshold
                && !self.settings.is_low(known.beacon.power)
                && !self.hierarchy.is_reported(node)
                && !self.examiner.has_failed(now, node)
                && !context.router.is_blacklisted(node)
                && context.ledger.avoided_until(crate::trust::Subject::Node(node)).is_none();
            let distance = self
                .readings
                .position
                .zip(known.beacon.position)
                .map(|(here, there)| here.distance_to(there));
            let closeness = distance.map_or(known.quality, |metres| FAR_M / (FAR_M + metres));
            let worth = need * mtv * closeness * f64::from(known.beacon.power.min(100));
            let key = turn.keyring.neighbor_key(node)?;
            (is_free && is_fit).then_some((worth, Candidate { node, key, mtv }))
        });
        candidates.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, candidate)| candidate)
    }

    /// A newcomer to the backbone must first have passed an examination, so this may only start
    /// one. The duty is then done at a later review.
    pub(super) fn appoint(&mut self, turn: &mut Turn, appointment: Appointment) {
        let is_newcomer =
            appointment.role != Role::Regular && self.hierarchy.seat(appointment.node).is_none();
        if !is_newcomer || self.examiner.is_up_to_date(turn.now()) {
            self.state(turn, BackboneRecord::Appointment(appointment));
        }
    }
}

fn reappointment(seat: &Seat, role: Role) -> Appointment {
    let Seat { node, key, cluster, term, mtv, .. } = *seat;
    Appointment { node, key, role, cluster, term, mtv: mtv.into() }
}
