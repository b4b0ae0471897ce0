//! A closer look at what one neighbor does with one flow.
//!
//! The first round asks the destination about the packets that raised the alarm, and decides
//! whether to avoid the neighbor. Traffic then leaves it, so the later rounds hand it copies of
//! the packets that it swallowed, each with an echo request beside it. Only those can convict.
//! Where the link or the load explains the loss, the neighbor is bypassed and nothing more.

mod verdict;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::circumstances::Circumstances;
use super::evidence::Evidence;
use super::round::{Answer, Echo, MOST_ASKED_ABOUT, Round};
use super::watch::{Fate, Handover, Key, Watch};
use super::{Settings, book};
use crate::defense::Context;
use crate::routing::{Command, Neighbor, Outgoing, unicast_time};
use crate::support::{Instant, earliest};
use crate::wire::audit::Receipts;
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
            if !context.router.local().is_peer(destination) || !self.key.is_first_hand {
                round.from_destination = Some(Answer::Unsure);
            }
            if self.number > 0 {
                context.command(Command::RequestRrepAck(neighbor));
            }
        }
        let mut digests: Vec<u64> = round.packets.iter().map(|handover| handover.digest).collect();
        if round.asks_about_echoes() {
            digests.extend(round.echoes.iter().map(|echo| echo.digest));
        }
        let age = round.packets.last().map_or(Duration::ZERO, |first| now - first.at);
        let (kind, nonce) = (Receipts::QUESTION, round.nonce);
        let question =
            Message::private(&Receipts { kind, nonce, source, destination, age, digests });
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
                context.send_end_to_end(neighbor.address, question.clone());
            }
            // A flood of routed messages must not be able to silence its objection.
            if is_current || round.questions > 0 && context.is_authenticated() {
                context.send(Outgoing::to(neighbor, question.clone()));
            }
            if round.questions > 0 && self.number > 0 {
                context.command(Command::RequestRrepAck(neighbor));
            }
        }
        if asks_destination {
            context.send_end_to_end(destination, question);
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
}
