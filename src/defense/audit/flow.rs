//! The audit of the traffic that enters the mesh here for one destination: by receipts, and by the
//! paper's counts where those do not serve.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::Settings;
use super::blame::Fault;
use super::investigation::Investigation;
use super::path::{Ends, Path, Shared, is_heavy};
use crate::defense::Context;
use crate::observe::{BlockOutcome, Blocks, Conditions, Observation, OwnPacket, count};
use crate::routing::Command;
use crate::support::{Instant, earliest};
use crate::wire::Message;
use crate::wire::audit::Postlude;
use crate::wire::extension::Avoided;
use crate::wire::receipts::Receipt;

const IDLE_FLOW_KEPT: Duration = Duration::from_secs(120);
/// How long packets are counted as well, once receipts have fallen short.
const COUNTING_LASTS: Duration = Duration::from_secs(30);
/// How long a destination that runs an earlier release is not asked for a receipt.
const LACK_LASTS: Duration = Duration::from_secs(600);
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
/// After a look into loss that the path explains. It doubles, as all paths may be as bad.
const FIRST_QUIET: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Flow {
    pub path: Path,
    /// The node that gives the receipts.
    pub exit: Option<Ipv4Addr>,
    lacks_receipts_until: Instant,
    counts_until: Instant,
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
        data: &Observation,
    ) {
        let (now, &Observation { packet, neighbor: next_hop, weight, .. }) = (context.now, data);
        self.used_at = now;
        if now < self.refused_until {
            return;
        }
        let gets_receipts = settings.receipts && now >= self.lacks_receipts_until;
        if let Some(content) = data.content.filter(|_| gets_receipts) {
            let bytes =
                data.bytes.get(..packet.length.into()).filter(|_| weight == 1).map(Into::into);
            self.path.receipts.handle_packet(OwnPacket {
                at: now,
                packet,
                content,
                bytes,
                losses: 0,
            });
        }
        // No receipt can answer for a super-packet.
        if std::mem::take(&mut self.path.is_only_one) || data.content.is_none() || !gets_receipts {
            self.count_from(now);
        }
        let is_between_nodes =
            packet.source == context.router.address() && Some(packet.destination) == self.exit;
        if now >= self.counts_until || !is_between_nodes {
            return;
        }
        let more = count::of(context.router, data.interface, &packet, weight);
        count::add(&mut self.blocks.sent, more);
        let is_block = |packets, elapsed| settings.is_block(packets, elapsed);
        self.blocks.end_if_full(context.now, context.router, is_block);
        self.investigation.take_if(|open| next_hop.is_some_and(|hop| hop != open.first_hop));
        if let Some(investigation) = &mut self.investigation {
            count::add(&mut investigation.sent, more);
            investigation.query_if_due(context, settings);
        }
    }

    fn count_from(&mut self, now: Instant) {
        if now >= self.counts_until {
            (self.blocks, self.investigation, self.failures) = Default::default();
        }
        self.counts_until = now + COUNTING_LASTS;
    }

    pub fn expects(&self, postlude: &Postlude) -> bool {
        self.blocks.expects(postlude) || self.path.receipts.expects(postlude.nonce)
    }

    pub fn has_been_answered(&self) -> bool {
        self.blocks.has_been_answered() || self.path.receipts.round_trip.is_some()
    }

    /// Call it for a postlude that the flow expects.
    pub fn handle_postlude(
        &mut self,
        context: &mut Context,
        shared: &mut Shared,
        ends: Ends,
        postlude: Postlude,
        receipt: Option<Receipt>,
    ) {
        let (now, settings, destination) = (context.now, shared.settings, ends.destination);
        if postlude.series == 0 {
            return self.handle_refusal(now);
        }
        if !self.blocks.expects(&postlude) {
            let conditions = self.conditions(context, destination);
            match receipt {
                None => {
                    (self.path, self.lacks_receipts_until) = (Path::default(), now + LACK_LASTS)
                }
                Some(receipt) => {
                    if !self.path.handle_receipt(
                        context,
                        shared,
                        ends,
                        conditions,
                        (postlude.nonce, &receipt),
                    ) {
                        self.count_from(now);
                    }
                }
            }
            return;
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
        *self = Self {
            exit: self.exit,
            refused_until: now + REFUSAL_LASTS,
            used_at: now,
            ..Self::default()
        };
    }

    pub fn tick(&mut self, context: &mut Context, shared: &mut Shared, ends: Ends) {
        let (now, router, settings, destination) =
            (context.now, context.router, shared.settings, ends.destination);
        let conditions = self.conditions(context, destination);
        self.path.tick(context, shared, ends, conditions);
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

    pub fn is_idle(&self, now: Instant) -> bool {
        now >= self.used_at + IDLE_FLOW_KEPT
    }

    pub fn deadline(&self) -> Instant {
        let judge_at = self.investigation.as_ref().and_then(|open| open.judge_at);
        earliest([self.path.deadline(), self.blocks.retry_at, judge_at])
            .unwrap_or(self.used_at + IDLE_FLOW_KEPT)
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

    pub fn conditions(&self, context: &Context, destination: Ipv4Addr) -> Conditions {
        let (now, router) = (context.now, context.router);
        let Some((_, route)) = router.route_to(destination) else { return Conditions::Lossy };
        let round_trip = self.path.receipts.last_round_trip.or(self.blocks.round_trip);
        let per_hop = round_trip.map(|trip| trip / route.hops.max(1).into());
        // The first hop alone shows no queue, and must not give a silent path an excuse.
        let per_hop =
            per_hop.unwrap_or_else(|| router.link_round_trip(now, route.next_hop).min(QUEUED));
        let may_fill_channel = per_hop > WIRED && is_heavy(context, route.hops);
        if per_hop > QUEUED || may_fill_channel && per_hop > QUEUED / 3 {
            Conditions::Loaded
        } else if may_fill_channel
            || router.is_lossy(now, route)
            || router.neighbors().is_unsettled(now)
            || router.airtime().is_crowded(now)
        {
            Conditions::Lossy
        } else {
            Conditions::Clean
        }
    }

    fn handle_block(
        &mut self,
        context: &mut Context,
        destination: Ipv4Addr,
        outcome: BlockOutcome,
    ) {
        let is_explained = self.conditions(context, destination) != Conditions::Clean;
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
