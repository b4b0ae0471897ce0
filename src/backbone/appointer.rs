//! Choosing, appointing and dismissing, which a seed and the other members do alike.

use std::net::Ipv4Addr;

use super::hierarchy::RoleAssignment;
use super::neighborhood::Neighbor;
use super::{Examiner, KeyedContext, Neighborhood, Roster, Verdicts};
use crate::trust::Subject;
use crate::wire::backbone::{Appointment, BackboneRecord, Charge, Role};

/// The distance in metres at which a candidate's worth is halved.
const FAR_M: f64 = 250.0;

/// The parts that a node's duties work with, lent for one review.
pub struct Appointer<'a, 'b, 'c> {
    pub context: &'a mut KeyedContext<'b, 'c>,
    pub roster: &'a mut Roster,
    pub neighborhood: &'a Neighborhood,
    pub examiner: &'a mut Examiner,
    pub verdicts: &'a Verdicts,
}

impl Appointer<'_, '_, '_> {
    /// By MTV, closeness and power, among the neighbors to which `need` gives a weight.
    pub fn best_candidate(
        &self,
        own: &RoleAssignment,
        role: Role,
        need: impl Fn(Ipv4Addr, &Neighbor) -> Option<f64>,
    ) -> Option<Appointment> {
        let (context, hierarchy) = (&self.context, self.roster.hierarchy());
        let candidates = self.neighborhood.iter().filter_map(|(node, known)| {
            let (need, record) = (need(node, known)?, self.verdicts.mtv_of(context.now, node)?);
            let (mtv, key) = (record.lasting, context.keyring.neighbor_key(node)?);
            let is_fit = mtv.min(record.assured) >= context.settings.appointment_threshold
                && hierarchy.member(node).is_none_or(|held| held.is_junior_in(own.cluster))
                && !context.settings.is_low(known.beacon.power)
                && !hierarchy.is_reported(node)
                && !self.examiner.has_failed(context.now, node)
                && !context.router.is_blacklisted(node)
                && context.ledger.avoided_until(Subject::Node(node)).is_none();
            let closeness = match (context.readings.position, known.beacon.position) {
                (Some(here), Some(there)) => FAR_M / (FAR_M + here.distance_to(there)),
                _ => known.quality,
            };
            let worth = need * mtv * closeness * f64::from(known.beacon.power.min(100));
            is_fit.then(|| {
                (worth, Appointment { node, key, mtv: mtv.into(), ..own.reappointment(role) })
            })
        });
        candidates.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, best)| best)
    }

    /// A newcomer to the backbone must first have passed an examination, so this may only start
    /// one. The duty is then done at a later review.
    pub fn appoint(&mut self, appointment: Appointment) {
        let is_member = self.roster.hierarchy().member(appointment.node).is_some();
        if is_member
            || appointment.role == Role::Regular
            || self.examiner.is_up_to_date(self.context.now)
        {
            self.roster.originate(self.context, BackboneRecord::Appointment(appointment));
        }
    }

    /// Renews this node's appointments, and withdraws those of reported or blacklisted nodes.
    pub fn tend_appointees(&mut self) {
        let (own, hierarchy) = (self.context.own, self.roster.hierarchy());
        let mut changes = Vec::new();
        for entry in self.roster.db().by(&own.key) {
            let BackboneRecord::Appointment(appointment) = entry.says() else { continue };
            let node = appointment.node;
            if node == own.address || appointment.role == Role::Regular {
                continue;
            }
            if hierarchy.is_reported(node) || self.context.router.is_blacklisted(node) {
                changes.push(Appointment { role: Role::Regular, ..appointment.clone() });
            } else if let Some(held) = hierarchy.member(node).filter(|held| held.id == entry.id)
                && held.role != Role::Head
                && self.roster.is_due(self.context, entry)
                && self.neighborhood.get(node).is_some()
            {
                changes.push(held.reappointment(held.role));
            }
        }
        for change in changes {
            if change.role == Role::Regular && own.is_seed {
                // Its appointees lose their roles with it, which voids their reports against it.
                self.verdicts.report(
                    self.context,
                    self.roster,
                    change.node,
                    change.key,
                    Charge::Unfit,
                );
            }
            self.appoint(change);
        }
    }
}
