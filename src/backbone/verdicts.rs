//! Detection by MTV, the suspicious-node list, and removal.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::equations::combined_trust;
use super::hierarchy::Testimony;
use super::{Backbone, NAME, Turn};
use crate::defense::Action;
use crate::trust::{Finding, Severity};
use crate::wire::backbone::{BackboneRecord, Charge, Report, Role};
use crate::wire::keyed::PublicKey;
use crate::wire::statement::Topic;

pub const REPORT_LIFETIME: Duration = Duration::from_secs(600);
const ROUNDING: f64 = 0.001;
/// A figure older than this has been judged already, or says little of the present.
const FRESH: Duration = Duration::from_secs(60);

impl Backbone {
    pub(super) fn judge_neighbors(&mut self, turn: &mut Turn) {
        let now = turn.now();
        let neighbors: Vec<Ipv4Addr> =
            turn.context.router.neighbors().map(|(hop, _)| hop.address).collect();
        for node in neighbors {
            let record = self.records.get(now, node).filter(|record| now - record.at < FRESH);
            let (Some(record), Some(key)) = (record, turn.keyring.neighbor_key(node)) else {
                continue;
            };
            let (mtv, threshold) = (record.mtv, self.settings.suspicion_threshold);
            if mtv < threshold {
                if self.testify(turn, node, key, Charge::Suspicious) {
                    let reason = format!(
                        "its MTV is {mtv:.2}, below the suspicion threshold of {threshold}"
                    );
                    turn.context.report(Finding::new(node, NAME, Severity::Suspicion, reason));
                }
            } else if mtv < self.least_mtv_for_a_seat(turn, node)
                && !matches!(self.hierarchy.role(node), Role::Regular | Role::Seed)
            {
                self.testify(turn, node, key, Charge::Unfit);
            }
        }
    }

    /// Traffic leaves a node that we suspect, so its MTV stops falling. It must then not have
    /// fallen at all since its appointment.
    pub(super) fn least_mtv_for_a_seat(&self, turn: &Turn, node: Ipv4Addr) -> f64 {
        let mut notes = turn.context.ledger.findings_on(node).iter();
        match notes.any(|note| {
            note.finding.severity == Severity::Suspicion && turn.now() - note.at < FRESH
        }) {
            true => self
                .hierarchy
                .seat(node)
                .map_or(0.0, |seat| seat.mtv - ROUNDING)
                .max(self.settings.appointment_threshold),
            false => self.settings.demotion_threshold,
        }
    }

    /// Reports a neighbor if this node is a member and has not said as much. Says whether it did.
    pub(super) fn testify(
        &mut self,
        turn: &mut Turn,
        node: Ipv4Addr,
        key: PublicKey,
        charge: Charge,
    ) -> bool {
        let mtv = self.records.get(turn.now(), node).map(|record| record.mtv.into());
        let report = BackboneRecord::Report(Report { node, key, charge, mtv });
        let earlier = self.acts.book.get(&turn.key(), report.subject());
        let is_said = earlier.is_some_and(
            |entry| matches!(entry.says(), BackboneRecord::Report(said) if said.charge >= charge),
        );
        let is_news = !is_said && self.hierarchy.seat(turn.address()).is_some();
        if is_news {
            self.state(turn, report);
        }
        is_news
    }

    /// Acts once on each report, all of which have been checked back to a seed.
    pub(super) fn weigh_reports(&mut self, turn: &mut Turn) {
        let (now, own) = (turn.now(), turn.address());
        self.weighed.expire(now);
        for (node, testimonies) in self.hierarchy.accused().filter(|(node, _)| *node != own) {
            // The address may have passed to another key since.
            let holder = turn.keyring.neighbor_key(node);
            let accusations: Vec<&Testimony> = accusations(testimonies)
                .filter(|testimony| holder.is_none_or(|key| key == testimony.report.key))
                .collect();
            let news: Vec<&Testimony> = accusations
                .iter()
                .copied()
                .filter(|testimony| !self.weighed.contains(&testimony.id))
                .collect();
            if news.is_empty() {
                continue;
            }
            for testimony in &news {
                self.weighed.insert(testimony.id, (), now + REPORT_LIFETIME);
            }
            let by_seed = news.iter().find(|testimony| {
                testimony.witness.role == Role::Seed && testimony.report.charge == Charge::Convicted
            });
            let finding = match by_seed.filter(|testimony| testimony.witness.node != own) {
                Some(&&Testimony { witness, ref report, .. }) => {
                    let seed = witness.node;
                    let reason = format!("the seed {seed} has convicted it on evidence of its own");
                    Some((report.key, Severity::SeedConviction, reason))
                }
                None => quorum(&accusations, self.settings.removal_threshold)
                    .map(|reason| (news[0].report.key, Severity::Quorum, reason)),
            };
            if let Some((key, severity, reason)) = finding {
                // So that a sentence ends when the address goes to a new key. Witnesses who may not
                // convict may not name the key either, as that could bring a convict's sentence.
                if turn.context.ledger.convicts_on(severity)
                    && !turn.context.router.is_blacklisted(node)
                {
                    turn.context.actions.push(Action::Identify(node, key));
                }
                turn.context.report(Finding::new(node, NAME, severity, reason));
            }
            if self.hierarchy.is_monitor(own) && self.neighborhood.get(node).is_some() {
                self.examiner.examine(now);
            }
        }
    }
}

pub fn accusations(testimonies: &[Testimony]) -> impl Iterator<Item = &Testimony> {
    testimonies.iter().filter(|testimony| testimony.report.charge != Charge::Unfit)
}

/// The reason, if the witnesses make a quorum. One never does, nor one with its own appointee.
fn quorum(accusations: &[&Testimony], threshold: f64) -> Option<String> {
    let witnesses: Vec<_> = accusations.iter().map(|testimony| testimony.witness).collect();
    let are_independent = match witnesses[..] {
        [] | [_] => false,
        [one, other] => one.appointer != other.node && other.appointer != one.node,
        _ => true,
    };
    let trust = combined_trust(witnesses.iter().map(|witness| witness.standing.trust));
    (are_independent && trust > threshold).then(|| {
        let names: Vec<String> = witnesses.iter().map(|witness| witness.node.to_string()).collect();
        format!(
            "the backbone nodes {} have reported it, with a combined trust of {trust:.2} against a removal threshold of {threshold}",
            names.join(", "),
        )
    })
}
