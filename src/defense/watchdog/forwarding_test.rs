//! A test of what one neighbor does with one flow.
//!
//! The first round asks the destination about the packets that raised the alarm, and decides
//! whether to avoid the neighbor. Traffic then leaves it, so the later rounds hand it copies of
//! the packets that it dropped, each with an echo request beside it. Only those can convict.
//! Where the link or the load explains the loss, the neighbor is bypassed and nothing more.

mod verdict;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::circumstances::Circumstances;
use super::evidence::Evidence;
use super::round::{Answer, Echo, MOST_ASKED_ABOUT, ProbeRound};
use super::{Flow, Settings};
use crate::defense::Context;
use crate::observe::{Fate, FlowKey, PacketLog, SentPacket};
use crate::routing::{Command, Neighbor, Outgoing, unicast_time};
use crate::support::Instant;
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
const TIME_TO_CLAIM: Duration = Duration::from_millis(60);
const TIME_TO_CONFIRM_CLAIM: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    /// It answers echoes, and has forwarded none of this many packets.
    TotalLoss(u32),
    /// It misses more than its link explains.
    PartialLoss,
    /// Its forwards go to a station that may not exist.
    UnknownNextHop(Mac),
    /// Others hand it packets, and it is heard to forward none.
    Overheard,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// This share of its forwards is missed for innocent reasons.
    Cleared(f64),
    /// It forwards this flow where we cannot hear it, such as on another radio.
    OutOfEarshot,
    Undecided,
    Convicted,
}

pub struct ForwardingTest {
    pub key: FlowKey,
    pub alarm: Alarm,
    may_copy: bool,
    circumstances: Circumstances,
    /// Loss with an excuse is let pass once, since the first moments of a route are often rough.
    /// Only what was handed over since then counts.
    pub forgiven_at: Option<Instant>,
    copy_rounds: u32,
    pub round: ProbeRound,
    step_at: Instant,
    suspect_at: Option<Instant>,
    evidence: Evidence,
    /// In how many rounds more copies vanished than echoes were lost.
    lossy_rounds: u32,
    altered: u32,
    is_impersonated: bool,
}

impl ForwardingTest {
    pub fn open(
        context: &mut Context,
        key: FlowKey,
        alarm: Alarm,
        may_copy: bool,
        circumstances: Circumstances,
        forgiven_at: Option<Instant>,
    ) -> Self {
        let time_to_claim = TIME_TO_CLAIM + 4 * circumstances.round_trip;
        Self {
            key,
            alarm,
            may_copy,
            circumstances,
            forgiven_at,
            copy_rounds: 0,
            round: ProbeRound::new(context, 0),
            step_at: context.now,
            suspect_at: matches!(alarm, Alarm::TotalLoss(_)).then(|| context.now + time_to_claim),
            evidence: Evidence::default(),
            lossy_rounds: 0,
            altered: 0,
            is_impersonated: false,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.step_at.min(self.suspect_at.unwrap_or(Instant::NEVER))
    }

    pub fn has_sent_copies(&self) -> bool {
        self.copy_rounds > 0
    }

    pub fn is_sending(&self) -> bool {
        self.round.to_send > 0 && !self.round.echoes.is_empty()
    }

    pub fn handle_answer(&mut self, context: &Context, sender: Ipv4Addr, receipts: &Receipts) {
        if receipts.nonce != self.round.nonce || self.round.questions == 0 {
            return;
        }
        // A packet that the other node has forgotten would read as one that never came.
        let oldest = self.round.packets.last();
        let is_forgotten = oldest.is_some_and(|sent| context.now - sent.at >= PacketLog::KEPT_FOR);
        let answer = match receipts.kind {
            Receipts::ANSWER if !is_forgotten => {
                Answer::Seen(receipts.digests.iter().copied().collect())
            }
            _ => Answer::Unsure,
        };
        if sender == self.key.neighbor.address {
            self.round.from_neighbor.get_or_insert(answer);
            if self.round.claims_forwarded() && self.suspect_at.is_some() {
                let wait = TIME_TO_CONFIRM_CLAIM + 8 * self.circumstances.round_trip;
                self.suspect_at = Some(self.round.began + wait);
            }
        } else if context.speaks_for(sender, self.key.destination) {
            self.round.from_destination.get_or_insert(answer);
        }
        if self.round.from_neighbor.is_some() && self.round.from_destination.is_some() {
            self.step_at = context.now;
        }
    }

    /// That node runs another implementation, and cannot answer.
    pub fn handle_closed_port(&mut self, node: Ipv4Addr) {
        if node == self.key.destination {
            self.round.from_destination.get_or_insert(Answer::Unsure);
        }
    }

    /// Call it at the deadline.
    pub fn advance(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        flow: &mut Flow,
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
                false => self.suspect_total_loss(context),
            }
        }
        if context.now < self.step_at {
            return None;
        }
        if self.round.to_send > 0 {
            return self.send_next(context, flow).is_none().then_some(Outcome::Undecided);
        }
        if self.ask(context, flow) {
            return None;
        }
        let outcome = match self.copy_rounds {
            0 => self.weigh_alarm(context, settings),
            _ => self.weigh_copies(context, settings, flow),
        };
        if outcome.is_some() || self.round.to_send > 0 {
            return outcome;
        }
        if !self.may_copy || self.copy_rounds >= settings.trial_rounds {
            return Some(Outcome::Undecided);
        }
        self.copy_rounds += 1;
        self.round = ProbeRound::new(context, PACKETS_PER_ROUND);
        None
    }

    fn send_next(&mut self, context: &mut Context, flow: &mut Flow) -> Option<()> {
        let (now, neighbor, round) = (context.now, self.key.neighbor, &mut self.round);
        let mut model = flow.packets.iter().rfind(|sent| !sent.is_forwarded())?.packet;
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
        if self.copy_rounds > 0 {
            let missed = flow.missed_packets.pop_front()?;
            // Under a new ID, so that the destination can tell which copy it got.
            let copy = packet::renumbered(&missed, context.random.random_range(1..=u16::MAX));
            flow.missed_packets.push_back(missed);
            model = Packet::parse(&copy)?;
            flow.add(SentPacket { is_copy: true, ..SentPacket::new(now, model, &copy, 1) });
            context.hand_over(neighbor, &copy);
        }
        // Second, so that a queue with room for one of the two loses the echo.
        let tag = round.next_echo_tag();
        let echo = packet::echo_like(&model, context.router.address(), neighbor.address, tag);
        context.hand_over(neighbor, &echo);
        let digest = packet::digest(&echo);
        round.echoes.push(Echo { tag, digest, sent_at: now, round_trip: None });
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
    fn ask(&mut self, context: &mut Context, flow: &Flow) -> bool {
        let (now, round) = (context.now, &mut self.round);
        let FlowKey { neighbor, source, destination, .. } = self.key;
        if round.questions == 0 {
            let belongs = |sent: &&SentPacket| match self.copy_rounds {
                0 => {
                    sent.fate != Fate::Pending
                        && now - sent.at < PacketLog::KEPT_FOR / 2
                        && Some(sent.at) >= self.forgiven_at
                }
                _ => sent.is_copy && sent.at >= round.began,
            };
            let latest = flow.packets.iter().rev().filter(belongs).take(MOST_ASKED_ABOUT);
            (round.packets, round.asked_at) = (latest.cloned().collect(), now);
            // A bystander would first have to search for the destination.
            if !context.router.local().is_peer(destination) || !self.key.is_first_hand {
                round.from_destination = Some(Answer::Unsure);
            }
            if self.copy_rounds > 0 {
                context.command(Command::RequestRrepAck(neighbor));
            }
        }
        let mut digests: Vec<u64> = round.packets.iter().map(|sent| sent.digest).collect();
        if round.asks_about_echoes() {
            digests.extend(round.echoes.iter().map(|echo| echo.digest));
        }
        let age = round.packets.last().map_or(Duration::ZERO, |first| now - first.at);
        let (kind, nonce) = (Receipts::QUESTION, round.nonce);
        let question =
            Message::private(&Receipts { kind, nonce, source, destination, age, digests });
        let asks_neighbor =
            round.from_neighbor.is_none() && round.questions < QUESTIONS_TO_NEIGHBOR;
        let most = round.delivered().map_or(QUESTIONS_TO_DESTINATION, |_| QUESTIONS_TO_NEIGHBOR);
        let asks_destination = round.from_destination.is_none() && round.questions < most;
        if asks_neighbor {
            // An earlier release takes a direct question only if it is authenticated.
            let is_current =
                context.router.neighbors().get(neighbor).is_some_and(Neighbor::sends_link_reports);
            if !is_current {
                context.send_end_to_end(neighbor.address, question.clone());
            }
            // A flood of routed messages must not be able to silence its answer.
            if is_current || round.questions > 0 && context.is_authenticated() {
                context.send(Outgoing::to(neighbor, question.clone()));
            }
            if round.questions > 0 && self.copy_rounds > 0 {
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
