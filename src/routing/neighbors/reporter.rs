//! When this node sends link reports.
//!
//! A link is measured when data first takes it, by a burst from each end. Links beside the routes
//! are measured only in a survey, which a source starts when its path has turned out poor. Between
//! bursts, a node on an active route reports ever more rarely, and any other node not at all.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::support::{Instant, TokenBucket};
use crate::wire::cost::LinkReport;

const BURST: u8 = 8;
const SURVEY_BURST: u8 = 14;
/// Enough to carry a survey on, from a node whose links were measured a moment ago.
const RELAYING_BURST: u8 = 2;
/// How long the burst of a survey takes.
pub const SURVEY_TIME: Duration = LinkReport::SPACING.saturating_mul(SURVEY_BURST as u32 + 1);
/// For so long after a survey, a neighbor that was not heard in it counts as hard to hear.
const SURVEY_HOLDS: Duration = Duration::from_secs(5);
/// Between two surveys. It grows with each, and is back here after a long quiet.
const FIRST_REST: Duration = Duration::from_secs(15);
const LONGEST_REST: Duration = Duration::from_secs(240);
const MOST_ASKED: usize = 4;
/// In HELLO intervals: the pause that reports on an active route grow to.
const LONGEST_PAUSE: u32 = 5;

#[derive(Clone, Copy, Default)]
struct Burst {
    sent: u8,
    left: u8,
    reach: u8,
}

#[derive(Default)]
pub struct Reporter {
    number: u16,
    next: Option<Instant>,
    burst: Burst,
    /// When the latest report of a burst left.
    burst_at: Instant,
    bursts: TokenBucket<3, 4000>,
    asked: Vec<Ipv4Addr>,
    /// When we last took part in a survey, and with what reach.
    survey: Option<(Instant, u8)>,
    /// For carrying surveys on while at rest.
    relays: TokenBucket<3, 10000>,
    rested_at: Instant,
    rest: Duration,
    pause: Duration,
}

impl Reporter {
    pub fn new(number: u16) -> Self {
        Self { number, rest: FIRST_REST, ..Self::default() }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next
    }

    /// This node is on an active route.
    pub fn wake(&mut self, now: Instant, hello_interval: Duration) {
        if self.next.is_none() {
            self.pause = hello_interval;
            self.next = Some(now + hello_interval);
        }
    }

    /// Starts a burst that asks `neighbor`, if any, for one. Returns whether there will be one.
    pub fn measure(
        &mut self,
        now: Instant,
        neighbor: Option<Ipv4Addr>,
        random: &mut StdRng,
    ) -> bool {
        // Two ends that ask each other need no burst each beyond the first.
        let has_just_sent = self.burst.sent > 0 && now - self.burst_at < 4 * LinkReport::SPACING;
        let has_time_to_ask = self.burst.left >= BURST / 2;
        if neighbor.is_none() && has_just_sent {
            return true;
        }
        if self.asked.len() >= MOST_ASKED || !has_time_to_ask && !self.bursts.take(now) {
            return false;
        }
        self.asked.extend(neighbor);
        if !has_time_to_ask {
            self.send_burst(now, BURST, random);
        }
        true
    }

    /// Takes part in a survey that is to go `reach` hops further.
    pub fn survey(&mut self, now: Instant, reach: u8, random: &mut StdRng) {
        let is_same = |(at, _): &(Instant, u8)| now - *at < 2 * SURVEY_TIME;
        match self.survey.filter(is_same) {
            Some((_, known)) if known >= reach => return,
            Some((at, _)) => self.survey = Some((at, reach)),
            None => self.survey = Some((now, reach)),
        }
        let is_rested = now >= self.rested_at;
        if !is_rested && self.burst.left == 0 && !self.relays.take(now) {
            return;
        }
        if is_rested {
            let was_quiet = now - self.rested_at > LONGEST_REST;
            self.rest = if was_quiet { FIRST_REST } else { self.rest };
            self.rested_at = now + self.rest;
            self.rest = (4 * self.rest).min(LONGEST_REST);
        }
        let sent = if self.burst.left > 0 { self.burst.sent } else { 0 };
        if is_rested || self.burst.left == 0 {
            let wanted = if is_rested { SURVEY_BURST.saturating_sub(sent) } else { 0 };
            self.send_burst(now, wanted.max(RELAYING_BURST), random);
        }
        self.burst.reach = reach;
    }

    /// When a survey that came by lately, and had this far still to go, is over.
    pub fn surveyed_by(&self, now: Instant, reach: u8) -> Option<Instant> {
        let (at, _) = self.survey.filter(|(_, known)| now < self.rested_at && *known >= reach)?;
        Some(at + SURVEY_TIME)
    }

    /// Whether every neighbor that hears us should have been heard in a survey by now.
    pub fn has_surveyed(&self, now: Instant) -> bool {
        self.survey.is_some_and(|(at, reach)| {
            reach > 0 && (SURVEY_TIME / 2..SURVEY_HOLDS).contains(&(now - at))
        })
    }

    /// How many reports the neighbors have just had the chance to hear.
    pub fn lately_sent(&self, now: Instant) -> u8 {
        if now - self.burst_at < SURVEY_TIME { self.burst.sent.saturating_sub(1) } else { 0 }
    }

    /// The report that is due, if any, without its list of neighbors.
    pub fn poll(
        &mut self,
        now: Instant,
        is_active: bool,
        hello_interval: Duration,
        random: &mut StdRng,
    ) -> Option<LinkReport> {
        self.next.take_if(|next| *next <= now)?;
        let mut report = LinkReport {
            number: self.number,
            before: 0,
            after: 0,
            next_within: Duration::ZERO,
            reach: 0,
            asked: Ipv4Addr::UNSPECIFIED,
            heard: Vec::new(),
        };
        if self.burst.left > 0 {
            let Burst { sent, left, reach } = self.burst;
            (report.before, report.after, report.reach) = (sent, left - 1, reach);
            if !self.asked.is_empty() {
                report.asked = self.asked[usize::from(sent) % self.asked.len()];
            }
            self.burst = Burst { sent: sent.saturating_add(1), left: left - 1, reach };
            self.burst_at = now;
        } else if !is_active {
            return None;
        }
        if is_active {
            self.pause = (2 * self.pause).clamp(hello_interval, LONGEST_PAUSE * hello_interval);
            report.next_within = self.pause;
            self.next = Some(now + self.pause.mul_f32(random.random_range(0.8..1.0)));
        }
        match self.burst.left {
            0 => self.asked.clear(),
            _ => self.next = Some(now + LinkReport::SPACING.mul_f32(random.random_range(0.5..1.5))),
        }
        self.number = self.number.wrapping_add(1);
        Some(report)
    }

    fn send_burst(&mut self, now: Instant, reports: u8, random: &mut StdRng) {
        if self.burst.left == 0 {
            self.burst = Burst::default();
            self.next = Some(now + LinkReport::SPACING.mul_f32(random.random_range(0.1..1.0)));
        }
        self.burst.left = self.burst.left.max(reports);
    }
}
