//! The source's side of monitor and query, from a failed block to the place at fault.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::Settings;
use super::blame::{Chain, Fault, Place};
use super::path_queries::send_onward;
use crate::defense::Context;
use crate::observe::BlockOutcome;
use crate::routing::NeighborId;
use crate::support::Instant;
use crate::wire::Message;
use crate::wire::audit::{Case, Count, Monitor, Query, Report};

const MAX_REPORTS: usize = 64;
/// Queries in a row that must end at the same place for silence to count.
const SILENCES: u8 = 3;
/// The counts run on, so each round can show a smaller loss than the one before.
const MOST_ROUNDS: u8 = 8;
/// Blocks in a row whose delivery ends an investigation.
const BLOCKS_TO_CLEAR: u8 = 2;

pub struct Investigation {
    pub case: Case,
    pub first_hop: NeighborId,
    pub sent: Count,
    /// When the round's reports are read.
    pub judge_at: Option<Instant>,
    /// The link or the load may be the cause, so what is found is bypassed and not accused.
    pub is_explained: bool,
    pub answer_time: Duration,
    began: Instant,
    /// What the source would report of itself in the latest round.
    own: Option<Report>,
    reports: BTreeMap<Ipv4Addr, Report>,
    silence: Option<(Place, u8)>,
    faults: Vec<Fault>,
    /// A link that broke and was replaced also shows as a loss, but the next block is sound.
    is_loss_lasting: bool,
    sound_blocks: u8,
}

impl Investigation {
    pub fn open(
        context: &mut Context,
        destination: Ipv4Addr,
        answer_time: Duration,
        is_explained: bool,
    ) -> Option<Self> {
        let first_hop = context.router.route_to(destination)?.1.next_hop;
        let case =
            Case { source: context.router.address(), destination, nonce: context.random.random() };
        let monitor = Monitor { case, next: first_hop.address };
        send_onward(context, first_hop, Message::private(&monitor));
        Some(Self {
            case,
            first_hop,
            sent: Count::default(),
            judge_at: None,
            is_explained,
            answer_time,
            began: context.now,
            own: None,
            reports: BTreeMap::new(),
            silence: None,
            faults: Vec::new(),
            is_loss_lasting: false,
            sound_blocks: 0,
        })
    }

    /// Call it after counting a packet.
    pub fn query_if_due(&mut self, context: &mut Context, settings: &Settings) {
        let (packets, since) = self
            .own
            .as_ref()
            .map_or((0, self.began), |own| (own.forwarded.packets, self.began + own.elapsed));
        let is_due = settings.is_block(self.sent.packets - packets, context.now - since);
        if is_due && self.judge_at.is_none() && self.faults.is_empty() {
            self.query(context);
        }
    }

    pub fn handle_report(&mut self, now: Instant, report: Report) {
        let Some(own) = self.own.as_ref().filter(|own| own.round == report.round) else { return };
        if self.judge_at.is_some() && self.reports.len() < MAX_REPORTS {
            self.reports.entry(report.subject).or_insert(report);
            if Chain::new(own, &self.reports).gap().is_none() {
                self.judge_at = Some(now);
            }
        }
    }

    pub fn handle_block(&mut self, outcome: BlockOutcome) {
        self.is_loss_lasting = outcome != BlockOutcome::Delivered;
        self.sound_blocks = if self.is_loss_lasting { 0 } else { self.sound_blocks + 1 };
    }

    /// Call it when `judge_at` has come.
    pub fn judge(&mut self, context: &mut Context, settings: &Settings) {
        self.judge_at = None;
        let Some(own) = &self.own else { return };
        let chain = Chain::new(own, &self.reports);
        self.faults = chain.losses(settings.tolerated_loss);
        let Some(gap) = chain.gap().filter(|_| self.faults.is_empty()) else {
            self.silence = None;
            if self.faults.is_empty() && own.round > 0 {
                self.faults
                    .extend(chain.delay().or_else(|| chain.vague_loss(settings.tolerated_loss)));
            }
            return;
        };
        let earlier = self.silence.filter(|(place, _)| *place == gap.place);
        let times = earlier.map_or(1, |(_, times)| times + 1);
        self.silence = Some((gap.place, times));
        if times >= SILENCES {
            self.faults.push(gap);
        } else if own.round + 1 < MOST_ROUNDS {
            self.query(context);
        }
    }

    /// The faults, once it is over. There may be none.
    pub fn conclusion(&self) -> Option<&[Fault]> {
        let is_spent = self.judge_at.is_none()
            && self.own.as_ref().is_some_and(|own| own.round + 1 >= MOST_ROUNDS);
        if !self.faults.is_empty() && self.is_loss_lasting {
            return Some(&self.faults);
        }
        (self.sound_blocks >= BLOCKS_TO_CLEAR || is_spent && self.faults.is_empty()).then_some(&[])
    }

    fn query(&mut self, context: &mut Context) {
        let (case, next) = (self.case, self.first_hop.address);
        let round = self.own.as_ref().map_or(0, |own| own.round + 1);
        let (subject, received, forwarded) = (case.source, self.sent, self.sent);
        let elapsed = context.now - self.began;
        self.own = Some(Report { case, round, subject, next, received, forwarded, elapsed });
        self.reports.clear();
        self.judge_at = Some(context.now + self.answer_time);
        send_onward(context, self.first_hop, Message::private(&Query { case, round, next }));
    }
}
