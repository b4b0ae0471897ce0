//! Detection by MTV, the suspicious-node list, and removal.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::equations::combined_trust;
use super::hierarchy::{Hierarchy, RoleAssignment, VerifiedReport};
use super::mtv_history::{MtvHistory, MtvRecord};
use super::roster::{REPORT_LIFETIME, Roster};
use super::{KeyedContext, NAME};
use crate::defense::Action;
use crate::observe::Rating;
use crate::support::{Instant, TimedMap};
use crate::trust::{Finding, Severity};
use crate::wire::backbone::{BackboneRecord, Charge, Report, Role};
use crate::wire::keyed::PublicKey;
use crate::wire::statement::{StatementId, Topic};

const MAX_WEIGHED: usize = 4096;
const ROUNDING: f64 = 0.001;
/// A figure older than this has been judged already, or says little of the present.
const FRESH: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Verdicts {
    history: MtvHistory,
    /// The reports that have been acted on.
    weighed: TimedMap<StatementId, (), MAX_WEIGHED>,
}

impl Verdicts {
    pub fn note_rating(&mut self, context: &KeyedContext, node: Ipv4Addr, rating: Rating) {
        self.history.note(context.now, node, rating, context.settings.demotion_threshold);
    }

    pub fn mtv_of(&self, now: Instant, node: Ipv4Addr) -> Option<MtvRecord> {
        self.history.get(now, node)
    }

    pub fn judge_neighbors(&self, context: &mut KeyedContext, roster: &mut Roster) {
        let (now, threshold) = (context.now, context.settings.suspicion_threshold);
        for node in context.inner.router.neighbors().iter().map(|(neighbor, _)| neighbor.address) {
            let record = self.mtv_of(now, node).filter(|record| now - record.at < FRESH);
            let Some((MtvRecord { mtv, .. }, key)) = record.zip(context.keyring.neighbor_key(node))
            else {
                continue;
            };
            let member = roster.hierarchy().member(node).filter(|held| held.role != Role::Seed);
            if mtv >= threshold {
                if is_unfit(context, member, mtv) {
                    self.report(context, roster, node, key, Charge::Unfit);
                }
            } else if self.report(context, roster, node, key, Charge::Suspicious) {
                let reason =
                    format!("its MTV is {mtv:.2}, below the suspicion threshold of {threshold}");
                context.report(Finding::new(node, NAME, Severity::Suspicion, reason));
            }
        }
    }

    /// Reports a neighbor if this node is a member and has not said as much. Says whether it did.
    pub fn report(
        &self,
        context: &mut KeyedContext,
        roster: &mut Roster,
        node: Ipv4Addr,
        key: PublicKey,
        charge: Charge,
    ) -> bool {
        let mtv = self.mtv_of(context.now, node).map(|record| record.mtv.into());
        let report = BackboneRecord::Report(Report { node, key, charge, mtv });
        let earlier = roster.db().get(&context.own.key, report.subject()).map(|entry| entry.says());
        let is_new = !matches!(earlier, Some(BackboneRecord::Report(said)) if said.charge >= charge)
            && roster.hierarchy().member(context.own.address).is_some();
        if is_new {
            roster.originate(context, report);
        }
        is_new
    }

    /// Acts once on each accusation. Returns the nodes against which there are new ones.
    pub fn weigh_reports(
        &mut self,
        context: &mut KeyedContext,
        hierarchy: &Hierarchy,
    ) -> Vec<Ipv4Addr> {
        let (now, own, mut accused) = (context.now, context.own.address, Vec::new());
        self.weighed.expire(now);
        for (node, mut reports) in hierarchy.accused().filter(|(node, _)| *node != own) {
            // The address may have passed to another key since.
            let holder = context.keyring.neighbor_key(node);
            reports.retain(|said| holder.is_none_or(|key| key == said.report.key));
            let new: Vec<_> =
                reports.iter().filter(|said| !self.weighed.contains(&said.id)).collect();
            let Some(first) = new.first() else { continue };
            accused.push(node);
            new.iter().for_each(|said| self.weighed.insert(said.id, (), now + REPORT_LIFETIME));
            let by_seed = new.iter().find(|said| {
                (said.witness.role, said.report.charge) == (Role::Seed, Charge::Convicted)
            });
            let (key, severity, reason) = match by_seed.filter(|said| said.witness.node != own) {
                Some(said) => {
                    let seed = said.witness.node;
                    let reason = format!("the seed {seed} has convicted it on evidence of its own");
                    (said.report.key, Severity::SeedConviction, reason)
                }
                None => match quorum(&reports, context.settings.removal_threshold) {
                    Some(reason) => (first.report.key, Severity::Quorum, reason),
                    None => continue,
                },
            };
            // Bind the key only for a finding that blacklists; else accusers could move a
            // blacklisted key's entry onto this address.
            if context.ledger.convicts_on(severity) && !context.router.is_blacklisted(node) {
                context.actions.push(Action::Identify(node, key));
            }
            context.report(Finding::new(node, NAME, severity, reason));
        }
        accused
    }
}

/// Whether a member's MTV is too low for it to keep its role. Traffic leaves a node that we
/// suspect, so its MTV stops falling. It must then not have fallen at all since its appointment.
pub fn is_unfit(context: &KeyedContext, member: Option<&RoleAssignment>, mtv: f64) -> bool {
    let Some(member) = member else { return false };
    let mut findings = context.ledger.findings_on(member.node).iter();
    match findings.any(|record| {
        record.finding.severity == Severity::Suspicion && context.now - record.at < FRESH
    }) {
        true => mtv < context.settings.appointment_threshold.max(member.mtv - ROUNDING),
        false => mtv < context.settings.demotion_threshold,
    }
}

pub fn trust_of(reports: &[&VerifiedReport]) -> f64 {
    combined_trust(reports.iter().map(|said| said.witness.standing.trust))
}

/// The reason, if the witnesses make a quorum. One never does, nor one with its own appointee.
fn quorum(reports: &[&VerifiedReport], threshold: f64) -> Option<String> {
    let witnesses: Vec<_> = reports.iter().map(|said| said.witness).collect();
    let are_independent = match witnesses[..] {
        [] | [_] => false,
        [one, other] => one.appointer != other.node && other.appointer != one.node,
        _ => true,
    };
    let trust = trust_of(reports);
    (are_independent && trust > threshold).then(|| {
        let names: Vec<String> = witnesses.iter().map(|witness| witness.node.to_string()).collect();
        format!(
            "the backbone nodes {} have reported it, with a combined trust of {trust:.2} against a removal threshold of {threshold}",
            names.join(", "),
        )
    })
}
