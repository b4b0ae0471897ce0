//! A closer look at what one neighbor does with one flow.
//!
//! The first round asks the destination about the packets that raised the alarm, and decides
//! whether to avoid the neighbor. Traffic then leaves it, so the later rounds hand it copies of
//! the packets that it swallowed, each with an echo request beside it. Only those can convict.
//! Where the link or the load explains the loss, the neighbor is bypassed and nothing more.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::circumstances::Circumstances;
use super::evidence::Evidence;
use super::round::{Answer, Echo, MOST_ASKED_ABOUT, Round};
use super::watch::{Fate, Handover, Key, Watch};
use super::{NAME, Settings, book};
use crate::defense::{Context, Event};
use crate::routing::{Command, Neighbor, Outgoing, unicast_time};
use crate::support::{Instant, Share, earliest};
use crate::trust::{Finding, Weight};
use crate::wire::audit::Receipts;
use crate::wire::extension::Avoided;
use crate::wire::frame::{Mac, Packet};
use crate::wire::{Message, packet};

const PACKETS_PER_ROUND: u64 = 24;
const SPACING: Duration = Duration::from_millis(15);
/// A copy and its echo hold the channel for about two round trips, and leave it free for the rest.
const ROUND_TRIPS_PER_PACKET: u32 = 5;
/// With this, a round is over well before the destination has forgotten its first packets.
const LONGEST_SPACING: Duration = Duration::from_millis(100);
/// For the last packet of a round to arrive.
const SETTLING: Duration = Duration::from_millis(250);
const QUESTION_SPACING: Duration = Duration::from_millis(100);
/// The neighbor need not answer, but has this many chances.
const QUESTIONS_TO_NEIGHBOR: u32 = 3;
/// With ever longer pauses, which leaves time to find a way around the neighbor.
const QUESTIONS_TO_DESTINATION: u32 = 6;
/// One chance in 20 that the link is to blame, which is enough to avoid a node. The other causes
/// are weighed at every look, and so need more.
const SUSPICIOUS: f64 = 3.0;
const WORTH_ECHOES: f64 = 6.0;
/// The loss at which a path is left although the link or the load explains it.
const INTOLERABLE: f64 = 0.25;
/// Missed by a node that carries much data, and whose radio therefore misses much.
const NEXT_TO_ALL: f64 = 0.9;
/// With losses, so that one outage, such as a local repair, is not enough.
const FEWEST_ROUNDS: u32 = 2;
/// Another node may forge altered forwards. With this many, we would have heard a true one too.
const FEWEST_ALTERED: u32 = 20;
/// For a neighbor that has stopped forwarding to say that it forwards out of our earshot.
const TIME_TO_OBJECT: Duration = Duration::from_millis(60);
const TIME_TO_BACK_AN_OBJECTION: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    /// It answers echoes, and has forwarded none of this many packets.
    Stall(u32),
    Drift,
    /// Its forwards go to a station that may not exist.
    Strays(Mac),
    /// Others hand it packets, and it is heard to forward none.
    Overheard,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// This share of its forwards is missed for innocent reasons.
    Cleared {
        miss_rate: f64,
    },
    /// It forwards this flow where we cannot hear it, such as on another radio.
    OutOfEarshot,
    Undecided,
    Convicted,
}

pub struct Trial {
    pub key: Key,
    pub alarm: Alarm,
    may_copy: bool,
    circumstances: Circumstances,
    /// Loss with an excuse is let pass once, since the first moments of a route are often rough.
    /// Only what was handed over since then counts.
    pub forgiven_at: Option<Instant>,
    /// Rounds of copies so far.
    number: u32,
    round: Round,
    step_at: Instant,
    suspect_at: Option<Instant>,
    evidence: Evidence,
    /// In how many rounds more copies vanished than echoes were lost.
    lossy_rounds: u32,
    altered: u32,
    is_impersonated: bool,
}

impl Trial {
    pub fn open(
        context: &mut Context,
        key: Key,
        alarm: Alarm,
        may_copy: bool,
        circumstances: Circumstances,
        forgiven_at: Option<Instant>,
    ) -> Self {
        let time_to_object = TIME_TO_OBJECT + 4 * circumstances.round_trip;
        Self {
            key,
            alarm,
            may_copy,
            circumstances,
            forgiven_at,
            number: 0,
            round: Round::new(context, 0),
            step_at: context.now,
            suspect_at: matches!(alarm, Alarm::Stall(_)).then(|| context.now + time_to_object),
            evidence: Evidence::default(),
            lossy_rounds: 0,
            altered: 0,
            is_impersonated: false,
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest([self.suspect_at, Some(self.step_at)]).unwrap_or(self.step_at)
    }

    pub fn has_sent_copies(&self) -> bool {
        self.number > 0
    }

    pub fn is_sending(&self) -> bool {
        self.round.to_send > 0 && !self.round.echoes.is_empty()
    }

    pub fn echo_answered(&mut self, now: Instant, tag: u32) -> Option<Duration> {
        self.round.take_echo_reply(now, tag)
    }

    pub fn take_answer(&mut self, context: &Context, sender: Ipv4Addr, receipts: &Receipts) {
        if receipts.nonce != self.round.nonce || self.round.questions == 0 {
            return;
        }
        // A packet that the other node has forgotten would read as one that never came.
        let is_forgotten =
            self.round.packets.last().is_some_and(|first| context.now - first.at >= book::KEPT_FOR);
        let answer = match receipts.kind {
            Receipts::ANSWER if !is_forgotten => {
                Answer::Seen(receipts.digests.iter().copied().collect())
            }
            _ => Answer::Unsure,
        };
        if sender == self.key.neighbor.address {
            self.round.from_neighbor.get_or_insert(answer);
            if self.round.has_objection() && self.suspect_at.is_some() {
                self.suspect_at = Some(
                    self.round.began
                        + TIME_TO_BACK_AN_OBJECTION
                        + 8 * self.circumstances.round_trip,
                );
            }
        } else if context.speaks_for(sender, self.key.destination) {
            self.round.from_destination.get_or_insert(answer);
        }
        if self.round.from_neighbor.is_some() && self.round.from_destination.is_some() {
            self.step_at = context.now;
        }
    }

    /// The destination runs another implementation.
    pub fn destination_cannot_answer(&mut self) {
        self.round.from_destination.get_or_insert(Answer::Unsure);
    }

    /// Call it at the deadline.
    pub fn advance(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        watch: &mut Watch,
        circumstances: Circumstances,
    ) -> Option<Outcome> {
        self.circumstances = circumstances;
        if circumstances.is_overloaded() && self.round.to_send > 0 {
            return Some(Outcome::Undecided);
        }
        if self.suspect_at.is_some_and(|at| at <= context.now) {
            // Where it may be nobody's fault, the destination gets all the time that it needs.
            match circumstances.is_queued || circumstances.is_link_lossy {
                true => self.suspect_at = Some(Instant::NEVER),
                false => self.suspect_stall(context),
            }
        }
        if context.now < self.step_at {
            return None;
        }
        if self.round.to_send > 0 {
            return self.send_next(context, watch).is_none().then_some(Outcome::Undecided);
        }
        if self.ask(context, watch) {
            return None;
        }
        let outcome = match self.number {
            0 => self.weigh_alarm(context, settings),
            _ => self.weigh_copies(context, settings, watch),
        };
        if outcome.is_some() || self.round.to_send > 0 {
            return outcome;
        }
        if !self.may_copy || self.number >= settings.trial_rounds {
            return Some(Outcome::Undecided);
        }
        self.number += 1;
        self.round = Round::new(context, PACKETS_PER_ROUND);
        None
    }

    fn send_next(&mut self, context: &mut Context, watch: &mut Watch) -> Option<()> {
        let (now, neighbor, round) = (context.now, self.key.neighbor, &mut self.round);
        let mut model = watch.handovers.iter().rfind(|handover| !handover.is_forwarded())?.packet;
        if round.echoes.is_empty() {
            let airtime = unicast_time(model.length.into()) * 2 * PACKETS_PER_ROUND as u32;
            self.step_at = context.router.airtime().free_for_test_at(airtime);
            if self.circumstances.must_wait {
                self.step_at = self.step_at.max(now + SETTLING);
            }
            if self.step_at > now {
                return Some(());
            }
            round.began = now;
        }
        if self.number > 0 {
            let exhibit = watch.exhibits.pop_front()?;
            // Under a new ID, so that the destination can tell which copy it got.
            let copy = packet::renumbered(&exhibit, context.random.random_range(1..=u16::MAX));
            watch.exhibits.push_back(exhibit);
            model = Packet::parse(&copy)?;
            watch.add(Handover { is_copy: true, ..Handover::new(now, model, &copy, 1) });
            context.hand_over(neighbor, &copy);
        }
        // Second, so that a queue with room for one of the two loses the echo.
        let tag = round.next_echo_tag();
        let echo = packet::echo_like(&model, context.router.address(), neighbor.address, tag);
        context.hand_over(neighbor, &echo);
        round.echoes.push(Echo {
            tag,
            digest: packet::digest(&echo),
            sent_at: now,
            round_trip: None,
        });
        round.to_send -= 1;
        let round_trip = self.circumstances.round_trip;
        self.step_at = now
            + match round.to_send {
                0 => SETTLING + 4 * round_trip.min(SETTLING),
                _ => (ROUND_TRIPS_PER_PACKET * round_trip).clamp(SPACING, LONGEST_SPACING),
            };
        Some(())
    }

    /// Returns whether there is an answer to wait for.
    fn ask(&mut self, context: &mut Context, watch: &Watch) -> bool {
        let (now, round) = (context.now, &mut self.round);
        let Key { neighbor, source, destination, .. } = self.key;
        if round.questions == 0 {
            let belongs = |handover: &&Handover| match self.number {
                0 => {
                    handover.fate != Fate::Pending
                        && now - handover.at < book::KEPT_FOR / 2
                        && Some(handover.at) >= self.forgiven_at
                }
                _ => handover.is_copy && handover.at >= round.began,
            };
            let latest = watch.handovers.iter().rev().filter(belongs).take(MOST_ASKED_ABOUT);
            (round.packets, round.asked_at) = (latest.cloned().collect(), now);
            // A bystander would first have to search for the destination.
            if !context.router.attachment().is_peer(destination) || !self.key.is_first_hand {
                round.from_destination = Some(Answer::Unsure);
            }
            if self.number > 0 {
                context.command(Command::Challenge(neighbor));
            }
        }
        let mut digests: Vec<u64> = round.packets.iter().map(|handover| handover.digest).collect();
        if round.asks_about_echoes() {
            digests.extend(round.echoes.iter().map(|echo| echo.digest));
        }
        let age = round.packets.last().map_or(Duration::ZERO, |first| now - first.at);
        let (kind, nonce) = (Receipts::QUESTION, round.nonce);
        let question =
            Message::notice(&Receipts { kind, nonce, source, destination, age, digests });
        let asks_neighbor =
            round.from_neighbor.is_none() && round.questions < QUESTIONS_TO_NEIGHBOR;
        let most = if round.delivered().is_some() {
            QUESTIONS_TO_NEIGHBOR
        } else {
            QUESTIONS_TO_DESTINATION
        };
        let asks_destination = round.from_destination.is_none() && round.questions < most;
        if asks_neighbor {
            // An earlier release takes a direct question only under a seal.
            let is_current =
                context.router.neighbor(neighbor).is_some_and(Neighbor::sends_link_reports);
            if !is_current {
                context.send_routed(neighbor.address, question.clone());
            }
            // A flood of routed messages must not be able to silence its objection.
            if is_current || round.questions > 0 && context.is_authenticated() {
                context.send(Outgoing::to(neighbor, question.clone()));
            }
            if round.questions > 0 && self.number > 0 {
                context.command(Command::Challenge(neighbor));
            }
        }
        if asks_destination {
            context.send_routed(destination, question);
        }
        round.questions += 1;
        let is_waiting = asks_neighbor || asks_destination;
        if is_waiting {
            self.step_at = now
                + (QUESTION_SPACING + 4 * self.circumstances.round_trip.min(SETTLING))
                    * (1 << round.questions.saturating_sub(QUESTIONS_TO_NEIGHBOR));
        }
        is_waiting
    }

    /// `None` if the trial goes on: with echoes that are to show whether the link is to blame, or
    /// because the neighbor is a suspect.
    fn weigh_alarm(&mut self, context: &mut Context, settings: &Settings) -> Option<Outcome> {
        let (round, mut evidence) = (&self.round, Evidence::default());
        round.add_to(&mut evidence, round.delivered());
        let (vanished, destination) = (evidence.vanished(), self.key.destination);
        let is_unsure = matches!(round.from_destination, Some(Answer::Unsure));
        if let Alarm::Strays(receiver) = self.alarm {
            let is_borne_out = match &round.from_destination {
                Some(Answer::Seen(seen)) => {
                    !round.packets.iter().take(4).any(|handover| seen.contains(&handover.digest))
                }
                _ => !is_unsure,
            };
            if !is_borne_out {
                return Some(Outcome::Cleared { miss_rate: 0.0 });
            }
            self.suspect(context, format!("it sends packets for {destination} to {receiver}, which no node is known to have, and they do not arrive"));
            return Some(Outcome::Undecided);
        }
        if self.alarm == Alarm::Overheard {
            return Some(self.weigh_confession(context));
        }
        let is_confirmed = matches!(round.from_destination, Some(Answer::Seen(_)));
        let most_missed = match self.circumstances.is_heavy && !is_confirmed {
            true => NEXT_TO_ALL,
            false => settings.max_miss_rate,
        };
        // Unless the packets that were overheard are lost as well, somewhere further on.
        let is_mostly_missed = vanished.rate() > most_missed && evidence.overheard.rate() < 0.5;
        if evidence.deafness() > settings.max_miss_rate
            || is_unsure
                && vanished.rate() > settings.max_miss_rate
                && matches!(round.from_neighbor, Some(Answer::Seen(_)))
                && round.has_objection()
        {
            return Some(Outcome::OutOfEarshot);
        }
        if let Alarm::Stall(_) = self.alarm {
            let missed = round.packets.iter().take_while(|handover| !handover.is_forwarded());
            let has_arrived = |handover: &Handover| {
                round.delivered().is_some_and(|seen| seen.contains(&handover.digest))
            };
            if missed.clone().filter(|handover| has_arrived(handover)).count() * 2 > missed.count()
            {
                return Some(Outcome::Cleared { miss_rate: evidence.deafness() });
            }
            self.suspect_stall(context);
            return self.is_explained().then_some(Outcome::Undecided);
        }
        if is_unsure && round.delivered().is_none() && !is_mostly_missed {
            // Nobody can say whether they arrived, and a radio may well miss this many.
            return Some(Outcome::Cleared { miss_rate: vanished.rate() });
        }
        let has_echoes = !round.echoes.is_empty();
        let needed = if has_echoes { SUSPICIOUS } else { WORTH_ECHOES };
        if evidence.surprise(settings, true) < needed && !is_mostly_missed {
            return Some(Outcome::Cleared {
                miss_rate: evidence.deafness() + evidence.echoes.rate(),
            });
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
            self.round = Round::new(context, PACKETS_PER_ROUND);
            return None;
        }
        let Share { hits, trials } = vanished;
        self.suspect(context, format!("{hits} of the last {trials} packets that it was handed for {destination} were neither overheard nor confirmed to have arrived"));
        self.is_explained().then_some(Outcome::Undecided)
    }

    /// A bystander knows neither of the two links, so only the neighbor's own word will do.
    fn weigh_confession(&mut self, context: &mut Context) -> Outcome {
        let round = &self.round;
        let Some(Answer::Seen(listed)) = &round.from_neighbor else { return Outcome::OutOfEarshot };
        let is_kept = |handover: &&Handover| {
            ![handover.digest, Receipts::denial(handover.digest)]
                .iter()
                .any(|digest| listed.contains(digest))
        };
        if round.packets.iter().filter(is_kept).count() * 2 <= round.packets.len() {
            return Outcome::OutOfEarshot;
        }
        let destination = self.key.destination;
        self.suspect(
            context,
            format!(
                "others hand it packets for {destination}, and it is heard to forward few of them"
            ),
        );
        Outcome::Undecided
    }

    /// Whether the link or the load may have done it, by our measure or by the neighbor's word.
    fn is_explained(&self) -> bool {
        let Circumstances { is_queued, is_link_lossy, .. } = self.circumstances;
        is_queued || is_link_lossy || matches!(self.round.from_neighbor, Some(Answer::Unsure))
    }

    /// `None` if another round may decide.
    fn weigh_copies(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        watch: &Watch,
    ) -> Option<Outcome> {
        let (round, neighbor) = (&self.round, self.key.neighbor);
        let heard_at = context.router.neighbor(neighbor).map(|known| known.heard_at);
        // A kernel answers echoes after its daemon has died and its routes have gone.
        let is_alive =
            round.from_neighbor.is_some() || heard_at.is_some_and(|at| at >= round.asked_at);
        // A neighbor's own word is not enough where the packets may have left by another network.
        let is_in_doubt =
            round.has_objection() || matches!(round.from_destination, Some(Answer::Unsure));
        let Some(delivered) = round.delivered().filter(|_| !is_in_doubt) else {
            return Some(Outcome::Undecided);
        };
        // It may be cutting off a node that it has blacklisted.
        let ends = [self.key.source, self.key.destination];
        if ends.iter().any(|end| {
            context.ledger.has_heard(neighbor.address, *end) || context.router.is_banned(*end)
        }) {
            return Some(Outcome::Undecided);
        }
        let is_excused =
            watch.excused_until > round.began || watch.in_doubt_until >= Some(round.began);
        // One that answers has told us of any queue, its own or ours, that lost the copies.
        if round.from_neighbor.is_none() && round.is_overtaken_by_echoes(watch) {
            return Some(Outcome::Undecided);
        }
        if !is_alive || is_excused || round.shows_congestion() || self.circumstances.is_queued {
            return (self.number > FEWEST_ROUNDS && self.evidence.echoes.trials == 0)
                .then_some(Outcome::Undecided);
        }
        let mut latest = Evidence::default();
        round.add_to(&mut latest, Some(delivered));
        round.add_to(&mut self.evidence, Some(delivered));
        self.lossy_rounds += u32::from(latest.kept().rate() > latest.echoes.rate());
        for handover in round.packets.iter().filter(|handover| handover.seems_altered) {
            self.is_impersonated |= handover.is_forwarded() || delivered.contains(&handover.digest);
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
            return Some(Outcome::Cleared { miss_rate: self.evidence.deafness() + echoes.rate() });
        }
        if kept.hits == 0 {
            return Some(Outcome::Undecided);
        }
        let has_confessed = round.from_neighbor.is_some();
        let surprise =
            self.evidence.surprise(settings, self.circumstances.can_hear || has_confessed);
        (self.lossy_rounds >= FEWEST_ROUNDS && surprise >= settings.conviction_threshold()).then(|| {
            let reason = format!(
                "of {} test packets for {}, {} were neither overheard nor delivered as they were, while it answered {} of {} echoes of the same size",
                vanished.trials, self.key.destination, vanished.hits, echoes.trials - echoes.hits, echoes.trials,
            );
            context.report(Finding::new(neighbor.address, NAME, Weight::Evidence, reason));
            Outcome::Convicted
        })
    }

    fn suspect_stall(&mut self, context: &mut Context) {
        if let (Some(_), Alarm::Stall(run)) = (self.suspect_at.take(), self.alarm) {
            self.suspect(
                context,
                format!("it answers echoes, but was not heard to forward {run} packets in a row"),
            );
        }
    }

    fn suspect(&mut self, context: &mut Context, reason: String) {
        let neighbor = self.key.neighbor.address;
        match self.is_explained() {
            true if self.forgiven_at.is_none() => self.forgiven_at = Some(context.now),
            true => context.command(Command::Bypass(Avoided::Node(neighbor))),
            false => context.report(Finding::new(neighbor, NAME, Weight::Suspicion, reason)),
        }
    }
}
