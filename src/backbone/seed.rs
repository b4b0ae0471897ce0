//! A seed's duties: appoint a head, sleep, and wake to check on it.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::hierarchy::{Seat, pulse_of};
use super::members::Candidate;
use super::{Backbone, Turn};
use crate::wire::backbone::{Appointment, BackboneRecord, Beacon, Charge, Role};

/// Time to learn from the neighbors what the seed itself has stated before a restart.
pub const WAKING: Duration = Duration::from_secs(3);
/// Time for a new head to be heard from.
const FIRST_PULSE: Duration = Duration::from_secs(10);
/// Time for a new head to seat somebody. One that only hands packets to their destinations sees
/// nobody relay, and never will.
const FIRST_APPOINTMENT: Duration = Duration::from_secs(6);
/// Where no candidate does better, this keeps the office from going round and round.
const PASSED_OVER_FOR: Duration = Duration::from_secs(600);

impl Backbone {
    pub(super) fn act_as_seed(&mut self, turn: &mut Turn, seed: Seat) {
        let now = turn.now();
        let head = self.hierarchy.holder(seed.cluster, Role::Head).copied();
        if head.is_none() || self.wakes_at <= now {
            self.wakes_at = now + self.settings.sleep_time;
            self.judge_neighbors(turn);
        }
        match head {
            _ if now < self.started + WAKING => {}
            Some(head) => self.check_on_head(turn, seed, head),
            None => self.appoint_head(turn, seed),
        }
    }

    fn appoint_head(&mut self, turn: &mut Turn, seed: Seat) {
        if let Some(candidate) = self.best_candidate(turn, &seed, |_| Some(1.0)) {
            self.make_head(turn, seed, candidate);
        }
    }

    fn make_head(&mut self, turn: &mut Turn, seed: Seat, candidate: Candidate) {
        let term = self.hierarchy.latest_term(seed.cluster).saturating_add(1);
        self.appoint(turn, candidate.appointment(Role::Head, seed.cluster, term));
    }

    /// These checks need no watching, so they go on in sleep.
    fn check_on_head(&mut self, turn: &mut Turn, seed: Seat, head: Seat) {
        let now = turn.now();
        let Seat { node, key, cluster, term, mtv, .. } = head;
        let charter = Appointment { node, key, role: Role::Head, cluster, term, mtv: mtv.into() };
        let entry = self.acts.book.iter().find(|entry| entry.id == head.id);
        let Some((came, is_aging)) = entry.map(|entry| (entry.came, entry.is_aging(now))) else {
            return;
        };
        if self.hierarchy.is_reported(node) {
            // One member's word is enough, as another head is easily found.
            self.testify(turn, node, key, Charge::Unfit);
        } else if pulse_of(&self.acts.book, &head).is_none() {
            if now - came > FIRST_PULSE {
                self.appoint_head(turn, seed);
            }
        } else if head.appointer != seed.node || is_aging {
            // A vice that has taken over then no longer depends on its predecessor's appointment.
            self.state(turn, BackboneRecord::Appointment(charter));
        } else if now - came > FIRST_APPOINTMENT {
            self.replace_if_alone(turn, seed, head);
        }
    }

    fn replace_if_alone(&mut self, turn: &mut Turn, seed: Seat, head: Seat) {
        let now = turn.now();
        let is_junior = |seat: &Seat| {
            seat.cluster == head.cluster && matches!(seat.role, Role::Vice | Role::Capable)
        };
        if self.hierarchy.members().any(is_junior) {
            return;
        }
        self.lone_heads.expire(now);
        self.lone_heads.insert(head.node, (), now + PASSED_OVER_FOR);
        let need =
            |(node, _): (Ipv4Addr, &Beacon)| (!self.lone_heads.contains(&node)).then_some(1.0);
        if let Some(candidate) = self.best_candidate(turn, &seed, need) {
            self.make_head(turn, seed, candidate);
        }
    }
}
