//! The audit of the traffic from this node to one destination.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::blame::Fault;
use super::blocks::{Blocks, Outcome};
use super::investigation::Investigation;
use super::{NAME, Settings};
use crate::defense::Context;
use crate::routing::Hop;
use crate::support::{Instant, earliest};
use crate::trust::{Finding, Subject, Weight};
use crate::wire::audit::{Count, Postlude};

const IDLE_FLOW_KEPT: Duration = Duration::from_secs(30);
/// How long a destination is believed that it takes no part.
const REFUSAL_LASTS: Duration = Duration::from_secs(60);
/// Investigations in a row after which there is probably no better route.
const TRIES_BEFORE_RESTING: u32 = 4;
const FIRST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Flow {
    pub blocks: Blocks,
    pub investigation: Option<Investigation>,
    /// The latest node to search for our destination with an avoid list, and the nodes on it.
    pub detour_by_another: Option<(Ipv4Addr, Vec<Ipv4Addr>)>,
    pub needs_new_route: bool,
    /// Once after each sound block, or made-up detours could put off the investigation for ever.
    has_followed: bool,
    refused_until: Instant,
    /// Since the last sound block.
    investigations: u32,
    resting_until: Instant,
    used_at: Instant,
}

impl Flow {
    pub fn take_packet(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        next_hop: Option<Hop>,
        add: impl Fn(&mut Count),
    ) {
        self.used_at = context.now;
        if context.now < self.refused_until {
            return;
        }
        add(&mut self.blocks.sent);
        self.blocks.end_if_full(context.now, settings);
        self.investigation.take_if(|open| next_hop.is_some_and(|hop| hop != open.first_hop));
        if let Some(investigation) = &mut self.investigation {
            add(&mut investigation.sent);
            investigation.query_if_due(context, settings);
        }
    }

    pub fn take_postlude(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        destination: Ipv4Addr,
        postlude: Postlude,
    ) {
        if !self.blocks.expects(&postlude) {
            return;
        }
        if postlude.series == 0 {
            return self.take_refusal(context.now);
        }
        let hops = context.router.entry_for(destination).map_or(1, |(_, route)| route.hops);
        if let Some(outcome) = self.blocks.take_postlude(postlude, settings.tolerated_over(hops)) {
            self.take_block(context, destination, outcome);
        }
    }

    /// The destination runs another implementation, or has the audit switched off.
    pub fn take_refusal(&mut self, now: Instant) {
        *self = Self { refused_until: now + REFUSAL_LASTS, used_at: now, ..Self::default() };
    }

    pub fn tick(&mut self, context: &mut Context, settings: &Settings, destination: Ipv4Addr) {
        let is_due = |deadline: Option<Instant>, now| deadline.is_some_and(|at| at <= now);
        if is_due(self.blocks.retry_at, context.now)
            && let Some(outcome) = self.blocks.retry(context, destination)
        {
            self.take_block(context, destination, outcome);
        }
        if let Some(investigation) = &mut self.investigation
            && is_due(investigation.judge_at, context.now)
        {
            investigation.judge(context, settings);
        }
    }

    /// Ends the investigation if it has come to a conclusion.
    pub fn take_faults(&mut self, now: Instant) -> Vec<Fault> {
        let Some(faults) = self.investigation.as_ref().and_then(Investigation::conclusion) else {
            return Vec::new();
        };
        let faults = faults.to_vec();
        self.investigation = None;
        self.investigations += 1;
        if let Some(excess) = self.investigations.checked_sub(TRIES_BEFORE_RESTING) {
            self.resting_until = now + (FIRST_REST * (1 << excess.min(8))).min(LONGEST_REST);
        }
        faults
    }

    pub fn deadline(&self) -> Instant {
        let judge_at = self.investigation.as_ref().and_then(|open| open.judge_at);
        earliest([self.blocks.retry_at, judge_at]).unwrap_or(self.used_at + IDLE_FLOW_KEPT)
    }

    /// A relay's detour moves the data, but leaves the way back through its suspect, which then
    /// swallows the postludes. Only a search of our own mends that. Returns whether one is due.
    fn follow_detour(&mut self, context: &mut Context) -> bool {
        let Some((relay, mut avoided)) = self.detour_by_another.take() else { return false };
        let (attachment, ledger) = (context.router.attachment(), context.ledger);
        avoided.retain(|node| {
            attachment.is_peer(*node) && ledger.avoided_until(Subject::Node(*node)).is_none()
        });
        for node in &avoided {
            let reason =
                format!("a block failed, and {relay} routes around this node on the same way");
            context.report(Finding::new(*node, NAME, Weight::Suspicion, reason));
        }
        self.needs_new_route =
            !avoided.is_empty() && !std::mem::replace(&mut self.has_followed, true);
        self.needs_new_route
    }

    fn take_block(&mut self, context: &mut Context, destination: Ipv4Addr, outcome: Outcome) {
        if outcome == Outcome::Failed && self.follow_detour(context) {
            return;
        }
        match (&mut self.investigation, outcome) {
            (Some(investigation), _) => investigation.take_block(outcome),
            (None, Outcome::Delivered) => (self.investigations, self.has_followed) = (0, false),
            (None, Outcome::Failed) if context.now < self.resting_until => {}
            (None, Outcome::Failed) => {
                self.investigation = Investigation::open(context, destination)
            }
        }
    }
}
