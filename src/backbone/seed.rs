//! A seed's duties: appoint a head, sleep, and wake to check on it.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Appointer, RoleAssignment};
use crate::support::{Instant, TimedMap};
use crate::wire::backbone::{Appointment, Charge, Role};

/// Time to learn from the neighbors what the seed itself has originated before a restart.
pub const WAKING: Duration = Duration::from_secs(3);
/// Time for a new head to be heard from.
const FIRST_HEARTBEAT: Duration = Duration::from_secs(10);
/// Time for a new head to appoint somebody. One that only hands packets to their destinations sees
/// nobody relay, and never will.
const FIRST_APPOINTMENT: Duration = Duration::from_secs(6);
/// Where no candidate does better, this keeps the role from rotating among them.
const PASSED_OVER_FOR: Duration = Duration::from_secs(600);
const MAX_LONE_HEADS: usize = 256;

#[derive(Default)]
pub struct SeedDuties {
    wakes_at: Instant,
    /// The heads that lately found nobody to appoint.
    lone_heads: TimedMap<Ipv4Addr, (), MAX_LONE_HEADS>,
}

impl SeedDuties {
    pub fn wake(&mut self, now: Instant) {
        self.wakes_at = now;
    }

    pub fn act(&mut self, node: &mut Appointer, seed: RoleAssignment) {
        let now = node.context.now;
        let head = node.roster.hierarchy().holder(seed.cluster, Role::Head).copied();
        if head.is_none() || self.wakes_at <= now {
            self.wakes_at = now + node.context.settings.sleep_time;
            node.verdicts.judge_neighbors(node.context, node.roster);
        }
        match head {
            _ if now < node.context.started + WAKING => {}
            Some(head) => self.check_on_head(node, seed, head),
            None => appoint_head(node, seed, |_| true),
        }
    }

    /// These checks need no watching, so they go on in sleep.
    fn check_on_head(&mut self, node: &mut Appointer, seed: RoleAssignment, head: RoleAssignment) {
        let (now, hierarchy) = (node.context.now, node.roster.hierarchy());
        let Some(entry) = node.roster.db().iter().find(|entry| entry.id == head.id) else { return };
        let is_alone = !hierarchy.members().any(|member| member.is_junior_in(head.cluster));
        if hierarchy.is_reported(head.node) {
            // One member's report is enough, as another head is easily found.
            node.verdicts.report(node.context, node.roster, head.node, head.key, Charge::Unfit);
        } else if head.heartbeat.is_none() {
            if now - entry.came > FIRST_HEARTBEAT {
                appoint_head(node, seed, |_| true);
            }
        } else if head.appointer != seed.node || node.roster.is_due(node.context, entry) {
            // A vice that has taken over then no longer depends on its predecessor's appointment.
            node.appoint(head.reappointment(Role::Head));
        } else if is_alone && now - entry.came > FIRST_APPOINTMENT {
            self.lone_heads.expire(now);
            self.lone_heads.insert(head.node, (), now + PASSED_OVER_FOR);
            appoint_head(node, seed, |other| !self.lone_heads.contains(&other));
        }
    }
}

fn appoint_head(node: &mut Appointer, seed: RoleAssignment, may_be: impl Fn(Ipv4Addr) -> bool) {
    let term = node.roster.hierarchy().latest_term(seed.cluster).saturating_add(1);
    if let Some(best) =
        node.best_candidate(&seed, Role::Head, |other, _| may_be(other).then_some(1.0))
    {
        node.appoint(Appointment { term, ..best });
    }
}
