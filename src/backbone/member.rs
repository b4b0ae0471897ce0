//! The duties of a head, a vice and a capable node.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;

use super::hierarchy::Hierarchy;
use super::{Appointer, KeyedContext, Neighborhood, RoleAssignment, Roster};
use crate::support::Instant;
use crate::wire::backbone::{Appointment, BackboneRecord, Role};

/// A head gives up on its vice sooner than the vice on its head. If the two have only moved apart,
/// the vice thus hears of its dismissal by another path, and the cluster keeps its head.
const HEAD_TIMEOUT: Duration = Duration::from_millis(2400);
const VICE_TIMEOUT: Duration = Duration::from_millis(3600);
/// Lets the beacons show what the last change of roles has covered.
const COVERAGE_SETTLING: Duration = Duration::from_millis(600);
/// Members of a lower level wait this much longer each, so that trust stays high.
const RECRUITING_STAGGER: Duration = Duration::from_millis(150);
const SPARE_FOR: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct MemberDuties {
    /// The vice of a head or the head of a vice, and when it was last heard.
    partner: Option<(Ipv4Addr, Instant)>,
    seen: Rc<Hierarchy>,
    /// When a neighbor, or this node, last joined or left the monitors.
    coverage_changed: Instant,
    recruits_at: Option<Instant>,
    resigns_at: Option<Instant>,
}

impl MemberDuties {
    pub fn hear(&mut self, now: Instant, sender: Ipv4Addr) {
        if self.partner.is_some_and(|(partner, _)| partner == sender) {
            self.partner = Some((sender, now));
        }
    }

    /// Catches up with a change in the hierarchy.
    pub fn follow(&mut self, context: &KeyedContext, roster: &Roster, neighborhood: &Neighborhood) {
        let hierarchy = roster.hierarchy();
        let mut nearby = neighborhood.iter().map(|(node, _)| node).chain([context.own.address]);
        if nearby.any(|node| hierarchy.is_monitor(node) != self.seen.is_monitor(node)) {
            self.coverage_changed = context.now;
        }
        self.seen = Rc::clone(hierarchy);
        let partner = roster.own().and_then(|own| match own.role {
            Role::Head => Some(hierarchy.holder(own.cluster, Role::Vice)?.node),
            role => (role == Role::Vice).then_some(own.appointer),
        });
        if partner != self.partner.map(|(node, _)| node) {
            self.partner = partner.map(|node| (node, context.now));
        }
    }

    pub fn act(&mut self, node: &mut Appointer, own: RoleAssignment) {
        node.verdicts.judge_neighbors(node.context, node.roster);
        self.follow(node.context, node.roster, node.neighborhood);
        let silence = self.partner.map_or(Duration::ZERO, |(_, heard)| node.context.now - heard);
        let is_drained = (self.partner.and_then(|(partner, _)| node.neighborhood.get(partner)))
            .is_some_and(|partner| node.context.settings.is_low(partner.beacon.power));
        let is_low = node.context.settings.is_low(node.context.readings.power);
        match own.role {
            Role::Head => keep_a_vice(node, own, silence >= HEAD_TIMEOUT || is_drained),
            // The vice takes the role and not the address, which would break its own connections.
            Role::Vice if silence >= VICE_TIMEOUT || is_drained && !is_low => {
                let term = own.term.saturating_add(1);
                node.appoint(Appointment { term, ..own.reappointment(Role::Head) });
            }
            Role::Capable if self.has_been_spare(node) || is_low => {
                node.roster.originate(node.context, BackboneRecord::Resignation(own.id));
            }
            _ => {}
        }
        self.follow(node.context, node.roster, node.neighborhood);
        self.recruit(node, own);
    }

    fn has_been_spare(&mut self, node: &mut Appointer) -> bool {
        let (now, hierarchy) = (node.context.now, node.roster.hierarchy());
        // Each neighbor keeps two other monitors, so that two who resign at once leave no gap.
        let is_spare = node.neighborhood.monitors(hierarchy) >= 2
            && (node.neighborhood.iter())
                .all(|(other, known)| known.beacon.monitors >= 3 || hierarchy.is_monitor(other));
        let wait = SPARE_FOR.mul_f32(node.context.random.random_range(0.5..1.5));
        self.resigns_at = is_spare.then(|| self.resigns_at.unwrap_or(now + wait));
        self.resigns_at.take_if(|at| *at <= now).is_some()
    }

    /// Appoints the neighbor that would cover the most nodes which nobody covers yet.
    fn recruit(&mut self, node: &mut Appointer, own: RoleAssignment) {
        let best = node.best_candidate(&own, Role::Capable, |other, known| {
            let gain = known.beacon.uncovered;
            (gain > 0 && node.roster.hierarchy().member(other).is_none()).then_some(gain.into())
        });
        let Some(best) = best.filter(|_| own.can_appoint()) else {
            self.recruits_at = None;
            return;
        };
        let now = node.context.now;
        let turns = f32::from(own.standing.level - 2) + node.context.random.random::<f32>();
        let due = *self.recruits_at.get_or_insert(now + RECRUITING_STAGGER.mul_f32(turns));
        if due <= now && self.coverage_changed + COVERAGE_SETTLING <= now {
            self.recruits_at = None;
            node.appoint(best);
        }
    }
}

fn keep_a_vice(node: &mut Appointer, head: RoleAssignment, has_failed: bool) {
    match node.roster.hierarchy().holder(head.cluster, Role::Vice) {
        Some(vice) if has_failed => node.appoint(vice.reappointment(Role::Capable)),
        Some(_) => return,
        None => {}
    }
    // A member is preferred to a regular node, since the backbone should stay small.
    let best = node.best_candidate(&head, Role::Vice, |other, known| {
        let need = if node.roster.hierarchy().is_monitor(other) { 1.1 } else { 1.0 };
        (node.context.now - known.heard < HEAD_TIMEOUT).then_some(need)
    });
    if let Some(best) = best {
        node.appoint(best);
    }
}
