//! What the answers to a round of a test come to.

use super::{Alarm, ForwardingTest, Outcome, PACKETS_PER_ROUND};
use crate::defense::watchdog::circumstances::Circumstances;
use crate::defense::watchdog::evidence::Evidence;
use crate::defense::watchdog::round::{Answer, ProbeRound, listed};
use crate::defense::watchdog::{Flow, NAME, Settings};
use crate::defense::{Context, Event};
use crate::observe::SentPacket;
use crate::routing::Command;
use crate::support::Proportion;
use crate::trust::{Finding, Severity};
use crate::wire::audit::Receipts;
use crate::wire::extension::Avoided;

/// One chance in 20 that the link is to blame, which is enough to avoid a node. The other causes
/// are weighed at every alarm, and so need more.
const SUSPICIOUS: f64 = 3.0;
const WORTH_ECHOES: f64 = 6.0;
/// The loss at which a path is left although the link or the load explains it.
const INTOLERABLE: f64 = 0.25;
/// The share that must vanish if this node carries much data, as its radio then misses much.
const NEXT_TO_ALL: f64 = 0.9;
/// Rounds with losses that a conviction needs, so that one outage is not enough.
const FEWEST_ROUNDS: u32 = 2;
/// Another node may forge altered forwards. With this many, we would have heard a true one too.
const FEWEST_ALTERED: u32 = 20;

impl ForwardingTest {
    /// `None` if the test goes on: with echoes that are to show whether the link is to blame, or
    /// because the neighbor is a suspect.
    pub(super) fn weigh_alarm(
        &mut self,
        context: &mut Context,
        settings: &Settings,
    ) -> Option<Outcome> {
        let (round, mut evidence) = (&self.round, Evidence::default());
        round.add_to(&mut evidence);
        let (vanished, destination) = (evidence.vanished(), self.key.destination);
        let is_unsure = round.from_destination == Some(Answer::Unsure);
        if let Alarm::UnknownNextHop(receiver) = self.alarm {
            let is_borne_out = listed(&round.from_destination).map_or(!is_unsure, |seen| {
                !round.packets.iter().take(4).any(|sent| seen.contains(&sent.digest))
            });
            if !is_borne_out {
                return Some(Outcome::Cleared(0.0));
            }
            self.suspect(context, format!("it sends packets for {destination} to {receiver}, which no node is known to have, and they do not arrive"));
            return Some(Outcome::Undecided);
        }
        if self.alarm == Alarm::Overheard {
            return Some(self.weigh_admission(context));
        }
        let is_confirmed = listed(&round.from_destination).is_some();
        let most_missed = match self.circumstances.is_heavy && !is_confirmed {
            true => NEXT_TO_ALL,
            false => settings.max_miss_rate,
        };
        // Unless the packets that were overheard are lost as well, somewhere further on.
        let is_mostly_missed = vanished.rate() > most_missed && evidence.overheard.rate() < 0.5;
        if evidence.overhear_miss_rate() > settings.max_miss_rate
            || is_unsure
                && vanished.rate() > settings.max_miss_rate
                && listed(&round.from_neighbor).is_some()
                && round.claims_forwarded()
        {
            return Some(Outcome::OutOfEarshot);
        }
        if let Alarm::TotalLoss(_) = self.alarm {
            let missed = round.packets.iter().take_while(|sent| !sent.is_forwarded());
            let has_arrived = |sent: &SentPacket| {
                round.delivered().is_some_and(|seen| seen.contains(&sent.digest))
            };
            if missed.map(has_arrived).collect::<Proportion>().rate() > 0.5 {
                return Some(Outcome::Cleared(evidence.overhear_miss_rate()));
            }
            self.suspect_total_loss(context);
            return self.is_explained().then_some(Outcome::Undecided);
        }
        if is_unsure && round.delivered().is_none() && !is_mostly_missed {
            // Nobody can say whether they arrived, and a radio may well miss this many.
            return Some(Outcome::Cleared(vanished.rate()));
        }
        let has_echoes = !round.echoes.is_empty();
        let needed = if has_echoes { SUSPICIOUS } else { WORTH_ECHOES };
        if evidence.neg_log_p(settings, true) < needed && !is_mostly_missed {
            return Some(Outcome::Cleared(evidence.overhear_miss_rate() + evidence.echoes.rate()));
        }
        let intolerable = match (is_confirmed, self.circumstances.is_link_lossy) {
            (true, _) => INTOLERABLE,
            (false, true) => NEXT_TO_ALL,
            (false, false) => most_missed,
        };
        if self.is_explained() && vanished.rate() < intolerable {
            return Some(Outcome::Undecided);
        }
        if !has_echoes && !self.is_explained() {
            self.round = ProbeRound::new(context, PACKETS_PER_ROUND);
            return None;
        }
        let Proportion { hits, trials } = vanished;
        self.suspect(context, format!("{hits} of the last {trials} packets that it was handed for {destination} were neither overheard nor confirmed to have arrived"));
        self.is_explained().then_some(Outcome::Undecided)
    }

    /// A bystander knows neither of the two links, so only the neighbor's own word will do.
    fn weigh_admission(&mut self, context: &mut Context) -> Outcome {
        let round = &self.round;
        let Some(Answer::Seen(listed)) = &round.from_neighbor else { return Outcome::OutOfEarshot };
        let is_kept = |sent: &&SentPacket| {
            !listed.contains(&sent.digest) && !listed.contains(&Receipts::denial(sent.digest))
        };
        if round.packets.iter().filter(is_kept).count() * 2 <= round.packets.len() {
            return Outcome::OutOfEarshot;
        }
        let destination = self.key.destination;
        let reason = format!(
            "others hand it packets for {destination}, and it is heard to forward few of them"
        );
        self.suspect(context, reason);
        Outcome::Undecided
    }

    /// Whether the link or the load may have done it, by our measure or by the neighbor's word.
    fn is_explained(&self) -> bool {
        let Circumstances { is_queued, is_link_lossy, .. } = self.circumstances;
        is_queued || is_link_lossy || self.round.from_neighbor == Some(Answer::Unsure)
    }

    /// `None` if another round may decide.
    pub(super) fn weigh_copies(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        flow: &Flow,
    ) -> Option<Outcome> {
        let (round, neighbor) = (&self.round, self.key.neighbor);
        let heard_at = context.router.neighbors().get(neighbor).map(|known| known.heard_at);
        // A kernel answers echoes after its daemon has died and its routes have gone.
        let is_alive =
            round.from_neighbor.is_some() || heard_at.is_some_and(|at| at >= round.asked_at);
        // A neighbor's own word is not enough where the packets may have left by another network.
        let is_in_doubt =
            round.claims_forwarded() || round.from_destination == Some(Answer::Unsure);
        let Some(delivered) = round.delivered().filter(|_| !is_in_doubt) else {
            return Some(Outcome::Undecided);
        };
        // It may be cutting off a node that it has blacklisted.
        let ends = [self.key.source, self.key.destination];
        if ends.iter().any(|end| {
            context.ledger.has_heard(neighbor.address, *end) || context.router.is_blacklisted(*end)
        }) {
            return Some(Outcome::Undecided);
        }
        let is_excused = flow.state.excused_until > round.began
            || flow.state.in_doubt_until >= Some(round.began);
        // One that answers has told us of any queue, its own or ours, that lost the copies.
        if round.from_neighbor.is_none() && round.is_overtaken_by_echoes(flow) {
            return Some(Outcome::Undecided);
        }
        if !is_alive || is_excused || round.shows_congestion() || self.circumstances.is_queued {
            return (self.copy_rounds > FEWEST_ROUNDS && self.evidence.echoes.trials == 0)
                .then_some(Outcome::Undecided);
        }
        let mut latest = Evidence::default();
        round.add_to(&mut latest);
        round.add_to(&mut self.evidence);
        self.lossy_rounds += u32::from(latest.kept().rate() > latest.echoes.rate());
        for sent in round.packets.iter().filter(|sent| sent.seems_altered) {
            self.is_impersonated |= sent.is_forwarded() || delivered.contains(&sent.digest);
            self.altered += 1;
        }
        let (vanished, echoes) = (self.evidence.vanished(), self.evidence.echoes);
        // A packet that the link lost has no true forward that could give a forged one away.
        let kept = self.evidence.kept();
        let is_link_sound = kept.surprise_beside(echoes) >= settings.conviction_threshold();
        if self.altered >= FEWEST_ALTERED && !self.is_impersonated && is_link_sound {
            for _ in 0..std::mem::take(&mut self.altered) {
                context
                    .publish(Event::Mismatch { neighbor: neighbor.address, what: "a data packet" });
            }
        }

        if echoes.trials < u64::from(FEWEST_ROUNDS) * PACKETS_PER_ROUND && vanished.hits > 0 {
            return None;
        }
        if vanished.rate() <= echoes.rate() + settings.tolerated_loss {
            return Some(Outcome::Cleared(self.evidence.overhear_miss_rate() + echoes.rate()));
        }
        if kept.hits == 0 {
            return Some(Outcome::Undecided);
        }
        let has_admitted = round.from_neighbor.is_some();
        let neg_log_p =
            self.evidence.neg_log_p(settings, self.circumstances.can_hear || has_admitted);
        (self.lossy_rounds >= FEWEST_ROUNDS && neg_log_p >= settings.conviction_threshold()).then(|| {
            let reason = format!(
                "of {} test packets for {}, {} were neither overheard nor delivered as they were, while it answered {} of {} echoes of the same size",
                vanished.trials, self.key.destination, vanished.hits, echoes.trials - echoes.hits, echoes.trials,
            );
            context.report(Finding::new(neighbor.address, NAME, Severity::Evidence, reason));
            Outcome::Convicted
        })
    }

    pub(super) fn suspect_total_loss(&mut self, context: &mut Context) {
        if let (Some(_), Alarm::TotalLoss(run)) = (self.suspect_at.take(), self.alarm) {
            let reason =
                format!("it answers echoes, but was not heard to forward {run} packets in a row");
            self.suspect(context, reason);
        }
    }

    fn suspect(&mut self, context: &mut Context, reason: String) {
        let neighbor = self.key.neighbor.address;
        match self.is_explained() {
            true if self.forgiven_at.is_none() => self.forgiven_at = Some(context.now),
            true => context.command(Command::Bypass(Avoided::Node(neighbor))),
            false => context.report(Finding::new(neighbor, NAME, Severity::Suspicion, reason)),
        }
    }
}
