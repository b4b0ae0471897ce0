//! The audit of the traffic from this node to one destination.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::Settings;
use super::blame::Fault;
use super::investigation::Investigation;
use crate::defense::Context;
use crate::observe::{BlockOutcome, Blocks, count};
use crate::routing::{Command, NeighborId};
use crate::support::{Instant, earliest};
use crate::wire::Message;
use crate::wire::audit::{Count, Postlude};
use crate::wire::extension::Avoided;

const IDLE_FLOW_KEPT: Duration = Duration::from_secs(30);
/// How long a destination is believed that it takes no part.
const REFUSAL_LASTS: Duration = Duration::from_secs(60);
/// Investigations in a row after which there is probably no better route.
const TRIES_BEFORE_RESTING: u32 = 4;
const FIRST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(60);
/// Where the links or the load explain loss, a path is looked into once its failed blocks in a row
/// weigh this much. One that has lost a quarter counts twice.
const WEIGHT_FOR_A_LOOK: u32 = 4;
const HEAVY_LOSS: f64 = 0.25;
/// With a longer round trip for each hop, the preludes stand in queues.
const QUEUED: Duration = Duration::from_millis(12);
/// With a shorter one, the path is too fast to be a radio channel that one flow could fill.
const WIRED: Duration = Duration::from_micros(700);
/// The share of a slow channel's time at which a flow, with its forwards, may fill it.
const HEAVY_LOAD: f32 = 0.45;
/// So many hops of a path share the air of one place.
const HOPS_IN_EARSHOT: u8 = 4;
/// After a look into loss that the path explains. It doubles, as all paths may be as bad.
const FIRST_QUIET: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Flow {
    pub blocks: Blocks,
    pub investigation: Option<Investigation>,
    /// The nodes on the latest avoid list with which another has searched for our destination.
    pub detour_by_another: Option<Vec<Ipv4Addr>>,
    pub needs_new_route: bool,
    /// We follow one detour after each sound block, or made-up detours could put off
    /// the investigation for ever.
    has_followed: bool,
    refused_until: Instant,
    /// Since the last sound block.
    investigations: u32,
    /// The weight of the latest blocks that failed in a row.
    failures: u32,
    resting_until: Instant,
    used_at: Instant,
}

impl Flow {
    pub fn handle_packet(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        next_hop: Option<NeighborId>,
        more: Count,
    ) {
        self.used_at = context.now;
        if context.now < self.refused_until {
            return;
        }
        count::add(&mut self.blocks.sent, more);
        let is_block = |packets, elapsed| settings.is_block(packets, elapsed);
        self.blocks.end_if_full(context.now, context.router, is_block);
        self.investigation.take_if(|open| next_hop.is_some_and(|hop| hop != open.first_hop));
        if let Some(investigation) = &mut self.investigation {
            count::add(&mut investigation.sent, more);
            investigation.query_if_due(context, settings);
        }
    }

    /// Call it for a postlude that the blocks expect.
    pub fn handle_postlude(
        &mut self,
        context: &mut Context,
        settings: &Settings,
        destination: Ipv4Addr,
        postlude: Postlude,
    ) {
        if postlude.series == 0 {
            return self.handle_refusal(context.now);
        }
        let hops = context.router.entry_for(destination).map_or(1, |(_, route)| route.hops);
        if let Some(outcome) =
            self.blocks.handle_postlude(context.now, postlude, settings.tolerated_over(hops))
        {
            self.handle_block(context, destination, outcome);
        }
    }

    /// The destination runs another implementation, or has the audit switched off.
    pub fn handle_refusal(&mut self, now: Instant) {
        *self = Self { refused_until: now + REFUSAL_LASTS, used_at: now, ..Self::default() };
    }

    pub fn tick(&mut self, context: &mut Context, settings: &Settings, destination: Ipv4Addr) {
        let (now, router) = (context.now, context.router);
        if self.blocks.retry_at.is_some_and(|at| at <= now) {
            let wait = self.blocks.answer_time(now, router, destination);
            match self.blocks.retry(now, wait, || context.random.random()) {
                // The audit is no reason for a route discovery: the flow may have ended.
                Some(_) if router.route_to(destination).is_none() => {}
                Some(prelude) => context.send_end_to_end(destination, Message::private(&prelude)),
                None => self.handle_block(context, destination, BlockOutcome::Failed(1.0)),
            }
        }
        if let Some(investigation) = &mut self.investigation
            && investigation.judge_at.is_some_and(|at| at <= now)
        {
            investigation.judge(context, settings);
        }
    }

    /// Ends the investigation if it has come to a conclusion. Returns its faults, and whether the
    /// links or the load explain them.
    pub fn take_faults(&mut self, now: Instant) -> Option<(Vec<Fault>, bool)> {
        let investigation = self.investigation.as_ref()?;
        let (faults, is_explained) =
            (investigation.conclusion()?.to_vec(), investigation.is_explained);
        self.investigation = None;
        self.investigations += 1;
        let (first, tries) =
            if is_explained { (FIRST_QUIET, 1) } else { (FIRST_REST, TRIES_BEFORE_RESTING) };
        if let Some(excess) = self.investigations.checked_sub(tries) {
            self.resting_until = now + (first * (1 << excess.min(8))).min(LONGEST_REST);
        }
        Some((faults, is_explained))
    }

    pub fn deadline(&self) -> Instant {
        let judge_at = self.investigation.as_ref().and_then(|open| open.judge_at);
        earliest([self.blocks.retry_at, judge_at]).unwrap_or(self.used_at + IDLE_FLOW_KEPT)
    }

    /// A relay's detour moves the data, but leaves the way back through its suspect, which then
    /// drops the postludes. Only a discovery of our own mends that. Returns whether one is due.
    fn follow_detour(&mut self, context: &mut Context) -> bool {
        let Some(mut avoided) = self.detour_by_another.take() else { return false };
        let router = context.router;
        avoided.retain(|node| {
            router.local().is_peer(*node) && !router.is_avoided(Avoided::Node(*node))
        });
        // The relay may have had no more against them than a poor path.
        avoided.iter().for_each(|node| context.command(Command::Bypass(Avoided::Node(*node))));
        self.needs_new_route =
            !avoided.is_empty() && !std::mem::replace(&mut self.has_followed, true);
        self.needs_new_route
    }

    /// Whether lossy links, broken links or a full channel may be what loses packets.
    fn is_loss_explained(&self, context: &Context, destination: Ipv4Addr) -> bool {
        let (now, router) = (context.now, context.router);
        let Some((_, route)) = router.route_to(destination) else { return true };
        let per_hop = self.blocks.round_trip.map(|trip| trip / route.hops.max(1).into());
        let per_hop = per_hop.unwrap_or_else(|| router.link_round_trip(now, route.next_hop));
        let load = router.airtime().load(now) * f32::from(route.hops.min(HOPS_IN_EARSHOT));
        router.is_lossy(now, route)
            || router.neighbors().is_unsettled(now)
            || per_hop > QUEUED
            || per_hop > WIRED && load > HEAVY_LOAD
    }

    fn handle_block(
        &mut self,
        context: &mut Context,
        destination: Ipv4Addr,
        outcome: BlockOutcome,
    ) {
        let is_explained = self.is_loss_explained(context, destination);
        self.failures = match outcome {
            BlockOutcome::Failed(loss) => {
                self.failures.saturating_add(1 + u32::from(loss >= HEAVY_LOSS))
            }
            BlockOutcome::Delivered => 0,
        };
        let is_lossy = self.failures > 0;
        let is_worth_a_look = is_lossy && !is_explained || self.failures >= WEIGHT_FOR_A_LOOK;
        if is_worth_a_look && self.follow_detour(context) {
            return;
        }
        let answer_time = self.blocks.answer_time(context.now, context.router, destination);
        if let Some(investigation) = &mut self.investigation {
            investigation.is_explained |= is_explained;
            investigation.answer_time = answer_time;
            investigation.handle_block(outcome);
        } else if !is_lossy {
            (self.investigations, self.has_followed) = (0, false);
        } else if context.now >= self.resting_until && is_worth_a_look {
            self.investigation =
                Investigation::open(context, destination, answer_time, is_explained);
        }
    }
}
