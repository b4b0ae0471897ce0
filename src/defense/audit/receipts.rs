//! Asking one destination for receipts, and sending again what they show to be lost.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::locate::MOST_LISTED;
use crate::defense::{Action, Context};
use crate::observe::{Conditions, Delivery, OwnPacket, PathLoss, TagKey};
use crate::routing::{Command, Priority};
use crate::support::{Instant, TimedMap, TokenBucket};
use crate::wire::Message;
use crate::wire::audit::Prelude;
use crate::wire::content::Content;
use crate::wire::packet::{Part, with_id};
use crate::wire::receipts::{Inquiry, Question, Receipt, SenderTag};

/// The pause before a question triples from the first to the second while all is well.
const SHORTEST_PAUSE: Duration = Duration::from_millis(120);
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
/// The longest pause where links break or queues fill, and the channel has least to spare.
const TROUBLED_PAUSE: Duration = Duration::from_secs(4);
/// A busy flow asks sooner: after this long, once it has sent so many packets or held the channel for
/// twenty times as long as a question and its answer do.
const BUSY_PAUSE: Duration = Duration::from_millis(650);
const BUSY_PACKETS: usize = 16;
const BUSY_AIRTIME: Duration = Duration::from_millis(45);
/// Waiting for airtime must not become a way to escape the audit.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
const MAX_LOST: usize = 512;
/// An older packet is of no use to anybody.
const LOST_KEPT: Duration = Duration::from_secs(5);
const MOST_COPIES: u8 = 16;
/// TCP makes up for a loss itself. These few only spare a stalled connection its long timeouts.
const TCP_COPIES: usize = 2;
const QUESTIONS_TO_SILENCE: u8 = 2;

/// Why a path is looked into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    Silence,
    Stall,
    Leak,
}

#[derive(Default)]
pub struct Receipts {
    delivery: Delivery,
    loss: PathLoss,
    /// What the present path has lost, and what earlier ones have that is yet to be sent again.
    lost: VecDeque<OwnPacket>,
    /// How often each packet that was sent again had been lost, by digest.
    copies: TimedMap<u64, u8, MAX_LOST>,
    /// Enough for a leak, and too few to fill a channel.
    copies_on_the_same_path: TokenBucket<16, 200>,
    /// When the latest receipt showed that something had arrived, and that nothing is stuck.
    pub was_sound_at: Instant,
    path_taken_at: Instant,
    /// What left before this is not held against the path.
    judged_since: Instant,
    pause: Duration,
    /// When the latest question is given up.
    awaited_until: Option<Instant>,
    unanswered: u8,
    /// The longest that a receipt has lately taken.
    pub round_trip: Option<Duration>,
    /// What the latest has taken.
    pub last_round_trip: Option<Duration>,
}

impl Receipts {
    pub fn handle_packet(&mut self, mut own: OwnPacket) {
        own.losses = self.copies.remove(&own.content.digest).unwrap_or(0);
        if own.content.opens_connection {
            self.pause = self.pause.min(BUSY_PAUSE);
        }
        self.delivery.push(own);
    }

    pub fn judge_afresh(&mut self, now: Instant) {
        (self.loss, self.judged_since) = (PathLoss::default(), now);
        self.start_over();
    }

    /// A leak goes on being measured, or a relay could hide one behind short silences.
    pub fn forget_stall(&mut self, now: Instant) {
        self.loss.forget_stalls();
        self.judged_since = now;
        self.start_over();
    }

    /// Sends what is known to be lost by a path that has just been found. If no receipt has told
    /// which that is, one packet goes all the same, as the new path may be silent too.
    pub fn try_new_path(&mut self, context: &mut Context) {
        if self.unanswered >= QUESTIONS_TO_SILENCE && self.lost.len() < MAX_LOST {
            self.lost.extend(self.delivery.give_up_one());
        }
        self.path_taken_at = context.now;
        self.judge_afresh(context.now);
        self.resend(context, false);
    }

    /// Sees by one copy whether a stall lasts: a stalled connection sends ever more rarely.
    pub fn try_same_path(&mut self, context: &mut Context) {
        if self.unanswered >= QUESTIONS_TO_SILENCE && self.lost.len() < MAX_LOST {
            self.lost.extend(self.delivery.give_up_one());
        }
        self.forget_stall(context.now);
        let latest =
            self.lost.iter_mut().rev().find_map(|own| Some((own.bytes.take()?, own.clone())));
        if let Some((bytes, own)) = latest.filter(|(_, own)| own.losses < MOST_COPIES) {
            let copy = self.copy(context, &own, &bytes);
            context.command(Command::SendAgain(vec![copy]));
        }
    }

    pub fn start_over(&mut self) {
        (self.pause, self.awaited_until, self.unanswered) = (SHORTEST_PAUSE, None, 0);
    }

    /// Call it after each receipt.
    pub fn limit_pause(&mut self, is_troubled: bool) {
        self.pause = self.pause.min(if is_troubled { TROUBLED_PAUSE } else { LONGEST_PAUSE });
    }

    pub fn deadline(&self) -> Option<Instant> {
        let oldest = self.delivery.pending().next()?.at;
        let pause = match self.delivery.pending().len() {
            Question::MOST_TAGS.. => Duration::ZERO,
            BUSY_PACKETS.. => self.pause.min(BUSY_PAUSE),
            _ if self.delivery.airtime() >= BUSY_AIRTIME => self.pause.min(BUSY_PAUSE),
            _ => self.pause,
        };
        Some(self.awaited_until.unwrap_or(oldest + pause.max(self.grace())))
    }

    /// Call it when the deadline has come. `hops` is `None` while there is no route for the data.
    pub fn ask(&mut self, context: &mut Context, exit: Ipv4Addr, hops: Option<u8>) {
        let (now, router) = (context.now, context.router);
        self.delivery.expire(now);
        let Some(oldest) = self.delivery.pending().next().map(|own| own.at) else {
            return self.start_over();
        };
        let has_airtime =
            router.airtime().allows(now, Priority::Test) || now - oldest >= LONGEST_WAIT;
        // The audit is no reason for a route discovery: the flow may have ended.
        let Some(hops) = hops.filter(|_| has_airtime) else {
            (self.awaited_until, self.unanswered) = (Some(now + SHORTEST_PAUSE), 0);
            return;
        };
        let nonce = context.random.random();
        let key = TagKey::new(context.keyring, exit, nonce);
        let Some(question) = self.delivery.ask(now, nonce, key) else { return };
        let mut message = Message::private(&Prelude { nonce }).with(&question);
        // A signature also brings our certificate, which the destination may have forgotten.
        if self.round_trip.is_some() && self.unanswered == 0 {
            message.extensions.set(&SenderTag::default());
        }
        context.send_end_to_end(exit, message);
        let discovery = if router.route_to(exit).is_some() {
            Duration::ZERO
        } else {
            router.parameters().ring_traversal_time(hops)
        };
        let wait =
            self.hop_time(hops) * hops.into() * (1 << self.unanswered.saturating_sub(1).min(4));
        self.awaited_until = Some(now + discovery + wait.min(LONGEST_WAIT));
        self.unanswered = self.unanswered.saturating_add(1);
    }

    pub fn expects(&self, nonce: u64) -> bool {
        self.delivery.expects(nonce)
    }

    /// Returns whether the receipt answers for all of its packets.
    pub fn handle_receipt(
        &mut self,
        context: &mut Context,
        nonce: u64,
        receipt: &Receipt,
        conditions: Conditions,
        tolerated: f64,
    ) -> bool {
        let now = context.now;
        let Some(settled) = self.delivery.settle(now, nonce, receipt, self.grace()) else {
            return true;
        };
        self.round_trip = Some(settled.round_trip.max(self.round_trip.unwrap_or_default() * 3 / 4));
        (self.awaited_until, self.unanswered, self.last_round_trip) =
            (None, 0, Some(settled.round_trip));
        context.actions.extend(settled.sampled.into_iter().map(Action::SampleAs));
        self.loss.expire(now.minus(LOST_KEPT));
        self.lost.retain(|own| now - own.at < LOST_KEPT);
        let (mut is_stuck, mut has_delivered) = (false, false);
        for (own, has_arrived) in settled.packets {
            if own.at >= self.judged_since {
                self.loss.add(&own, has_arrived, conditions, tolerated);
            }
            (is_stuck, has_delivered) = (!has_arrived, has_delivered || has_arrived);
            if !has_arrived && self.lost.len() < MAX_LOST {
                self.lost.push_back(own);
            }
        }
        if has_delivered && !self.loss.is_stalled(conditions) {
            self.was_sound_at = now;
        }
        let is_urgent = is_stuck && conditions != Conditions::Loaded;
        self.pause = if is_urgent { SHORTEST_PAUSE } else { self.pause.max(SHORTEST_PAUSE) * 3 };
        !settled.is_incomplete
    }

    pub fn alarm(&self, now: Instant, conditions: Conditions) -> Option<Alarm> {
        let needed = QUESTIONS_TO_SILENCE + u8::from(conditions == Conditions::Loaded);
        if self.unanswered >= needed
            && self.awaited_until.is_some_and(|until| until <= now)
            && self.overdue(now).next().is_some()
        {
            Some(Alarm::Silence)
        } else if self.loss.is_stalled(conditions)
            && self.lost_on_this_path().any(|own| self.loss.is_stuck(own))
        {
            Some(Alarm::Stall)
        } else {
            let is_recent = self.lost_on_this_path().next().is_some();
            (is_recent && self.loss.is_leaking(conditions)).then_some(Alarm::Leak)
        }
    }

    /// The latest first.
    pub fn lost_on_this_path(&self) -> impl Iterator<Item = &OwnPacket> {
        self.lost.iter().rev().filter(|own| own.at >= self.judged_since)
    }

    /// What should have arrived by the present path, and has no receipt. The latest first.
    fn overdue(&self, now: Instant) -> impl Iterator<Item = &OwnPacket> {
        let on_this_path = self.delivery.pending().rev().filter(|own| own.at >= self.judged_since);
        on_this_path.filter(move |own| now - own.at >= self.grace())
    }

    /// It names the link beyond which most of the listed packets have not come.
    pub fn inquiry(
        &self,
        context: &mut Context,
        alarm: Alarm,
        destination: Ipv4Addr,
        hops: u8,
    ) -> Inquiry {
        let listed: Vec<_> = match alarm {
            Alarm::Silence => self.overdue(context.now).collect(),
            Alarm::Stall => {
                self.lost_on_this_path().filter(|own| self.loss.is_stuck(own)).collect()
            }
            Alarm::Leak => self.lost_on_this_path().collect(),
        };
        let digests: Vec<_> =
            listed.iter().take(MOST_LISTED).map(|own| own.content.digest).collect();
        let needed = digests.len() / 2 + 1;
        let (nonce, hop_time) = (context.random.random(), self.hop_time(hops));
        Inquiry {
            nonce,
            destination,
            hop_time,
            needed: needed.min(digests.len()) as u8,
            last_depth: u8::MAX,
            digests,
        }
    }

    /// `is_path_sound`: also what the present path has lost, and not only what an earlier one has.
    pub fn resend(&mut self, context: &mut Context, is_path_sound: bool) {
        self.copies.expire(context.now);
        let (mut tcp_copies, mut packets) = (0, Vec::new());
        for own in self.lost.iter_mut().rev() {
            let is_left_behind = own.at < self.path_taken_at;
            if !is_left_behind && !is_path_sound {
                continue;
            }
            let is_wanted = !own.content.is_tcp()
                || tcp_copies < TCP_COPIES && (is_left_behind || self.loss.is_stuck(own));
            if !is_wanted || own.losses >= MOST_COPIES {
                own.bytes = None;
            }
            let may_go =
                |_: &mut _| is_left_behind || self.copies_on_the_same_path.take(context.now);
            let Some(bytes) = own.bytes.take_if(may_go) else { continue };
            tcp_copies += usize::from(own.content.is_tcp());
            packets.push((own.clone(), bytes));
        }
        if !packets.is_empty() {
            let copies =
                packets.iter().rev().map(|(own, bytes)| self.copy(context, own, bytes)).collect();
            context.command(Command::SendAgain(copies));
        }
    }

    /// Under a new ID, or a relay's watchdog would take its arrival for that of the first.
    fn copy(&mut self, context: &mut Context, own: &OwnPacket, bytes: &[u8]) -> Vec<u8> {
        let copy = match own.packet.part {
            Part::Whole => with_id(bytes, context.random.random_range(1..=u16::MAX)),
            _ => bytes.to_vec(),
        };
        if let Some(content) = Content::of(&copy) {
            self.copies.insert(content.digest, own.losses + 1, context.now + LOST_KEPT);
        }
        copy
    }

    /// How long one hop there and back may take.
    fn hop_time(&self, hops: u8) -> Duration {
        const LEAST: Duration = Duration::from_millis(40);
        LEAST + 2 * self.round_trip.unwrap_or(LEAST) / hops.max(1).into()
    }

    /// How long a packet may be on its way.
    fn grace(&self) -> Duration {
        (2 * self.round_trip.unwrap_or_default()).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}
