//! Routing by what arrives: when to look into the path to one destination, and leaving it.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use super::locate::Locator;
use super::memory::{Departure, Memory};
use super::receipts::{Alarm, Receipts};
use super::{NAME, Settings};
use crate::defense::Context;
use crate::observe::Conditions;
use crate::routing::Command;
use crate::support::{Instant, TokenBucket};
use crate::trust::{Finding, Severity};
use crate::wire::SequenceNumber;
use crate::wire::extension::Avoided;
use crate::wire::receipts::{Cause, LinkFault, Located, Receipt};

/// After a look that may not have helped: one that found the packets delivered, no other path, or
/// loss that the links or the load explain. A rest doubles each time, as all paths may be as bad.
const SHORT_REST: Duration = Duration::from_millis(250);
const REST_ON_ONLY_PATH: Duration = Duration::from_secs(2);
const REST_AFTER_EXPLAINED: Duration = Duration::from_secs(4);
const LONGEST_REST: Duration = Duration::from_secs(120);
/// A stall costs more than a look, so it waits no longer than this.
const LONGEST_STALL_REST: Duration = Duration::from_secs(16);
/// Time for a relay to notice a broken link and mend the route by itself.
const REPAIR_TIME: Duration = Duration::from_millis(800);
const EXCUSE_REMEMBERED: Duration = Duration::from_secs(5);
const TROUBLE_REMEMBERED: Duration = Duration::from_secs(20);
/// A discovery that the router has put off, or an inquiry that was pushed out, ends after this.
const LONGEST_STEP: Duration = Duration::from_secs(4);
/// One collision can end a flood. A second attempt need not wait long, as a late reply still counts.
const FIRST_ATTEMPT: Duration = Duration::from_millis(550);
/// The share of a slow channel's time at which a flow, with its forwards, may fill it.
const HEAVY_LOAD: f32 = 0.45;
/// So many hops of a path share the air of one place.
const HOPS_IN_EARSHOT: u8 = 4;
/// Fewer lost packets than this are no ground for a suspicion.
const FEWEST_FOR_SUSPICION: usize = 8;

enum Step {
    /// With the depth at which the inquiry was to end.
    Locating(Alarm, u8),
    Leaving {
        departure: Departure,
        /// It waits, so that nothing that it sets off gets in the discovery's way.
        finding: Option<Finding>,
        /// What an overload has lost is not sent again, as the new path would fill up too.
        resends: bool,
    },
}

/// What a path needs of the audit as a whole.
pub struct Shared<'a> {
    pub settings: &'a Settings,
    pub locator: &'a mut Locator,
    pub memory: &'a mut Memory,
}

/// The address that the route is for, and the node that gives the receipts.
#[derive(Clone, Copy)]
pub struct Ends {
    pub destination: Ipv4Addr,
    pub exit: Ipv4Addr,
}

#[derive(Default)]
pub struct Path {
    pub receipts: Receipts,
    /// With the time at which it is given up.
    step: Option<(Step, Instant)>,
    /// Enough to get past several attackers in a row.
    looks: TokenBucket<20, 500>,
    /// When the latest rest began, and how long it is.
    rest: (Instant, Duration),
    /// The link that was last named and not left, and the time in which a second naming counts.
    named: Option<(Avoided, Range<Instant>)>,
    /// When a link was first named for the stall or the silence that still lasts.
    stalled_since: Option<Instant>,
    /// Links or queues have lately been losing packets on the way.
    troubled_until: Instant,
    /// That of the route which our latest detour found.
    detour_sequence: Option<SequenceNumber>,
    /// The last inquiry found that most packets arrive, though no receipt does.
    is_way_back_silent: bool,
    /// How often an inquiry has lately found packets that the receipts called lost, and when last.
    contradictions: (u8, Instant),
    /// How many inquiries have gone without packets, to a depth each.
    blind_inquiries: u8,
    /// Set when no other path was found, and the paper's walk is to take over.
    pub is_only_one: bool,
}

impl Path {
    pub fn deadline(&self) -> Option<Instant> {
        self.step.as_ref().map(|(_, until)| *until).or_else(|| self.receipts.deadline())
    }

    pub fn tick(
        &mut self,
        context: &mut Context,
        shared: &mut Shared,
        ends: Ends,
        conditions: Conditions,
    ) {
        if self.deadline().is_none_or(|due| context.now < due) {
            return;
        }
        match self.step {
            Some((Step::Leaving { .. }, _)) => {
                return self.handle_discovery(context, shared, ends, false);
            }
            _ => self.step = None,
        }
        if !self.look(context, shared, ends, conditions) {
            let hops = context.router.route_to(ends.destination).map(|(_, route)| route.hops);
            self.receipts.ask(context, ends.exit, hops);
        }
    }

    /// Returns whether the receipt answers for all of its packets.
    pub fn handle_receipt(
        &mut self,
        context: &mut Context,
        shared: &mut Shared,
        ends: Ends,
        conditions: Conditions,
        (nonce, receipt): (u64, &Receipt),
    ) -> bool {
        let tolerated = shared.settings.tolerated_loss;
        self.is_way_back_silent = false;
        let is_complete =
            self.receipts.handle_receipt(context, nonce, receipt, conditions, tolerated);
        let is_troubled = context.now < self.troubled_until
            || context.router.neighbors().is_unsettled(context.now);
        self.receipts.limit_pause(is_troubled || conditions == Conditions::Loaded);
        if self.step.is_none() && !self.look(context, shared, ends, conditions) {
            // Copies would only add to the load, or go the same way as the rest.
            let is_stalled = self.receipts.alarm(context.now, conditions) == Some(Alarm::Stall);
            self.receipts.resend(context, conditions != Conditions::Loaded && !is_stalled);
        }
        is_complete
    }

    /// Starts an inquiry if there is an alarm and it is time for one.
    fn look(
        &mut self,
        context: &mut Context,
        shared: &mut Shared,
        ends: Ends,
        conditions: Conditions,
    ) -> bool {
        let (now, (rest_began, rest)) = (context.now, self.rest);
        let Some((_, route)) = context.router.route_to(ends.destination) else { return false };
        let Some(alarm) = self.receipts.alarm(now, conditions) else { return false };
        let rest = if alarm == Alarm::Leak { rest } else { rest.min(LONGEST_STALL_REST) };
        if now < rest_began + rest || !self.looks.take(now) {
            return false;
        }
        let mut inquiry = self.receipts.inquiry(context, alarm, ends.destination, route.hops);
        if alarm == Alarm::Silence && self.is_way_back_silent {
            // Nothing else would show a relay that drops the receipts and only some of the data.
            inquiry.needed = inquiry.digests.len() as u8;
        }
        // A relay may hold packets back, and release those that an inquiry lists.
        let is_deceived =
            self.contradictions.0 >= 2 && now - self.contradictions.1 < TROUBLE_REMEMBERED;
        if is_deceived
            || !context
                .log
                .passage(now, context.router.local(), ends.destination, &inquiry.digests)
                .is_complete
        {
            // From the middle on, as the links near either end are often on every path.
            inquiry.last_depth =
                self.blind_inquiries.wrapping_add(route.hops / 2) % route.hops.max(1);
            (inquiry.needed, inquiry.digests) = (0, Vec::new());
            self.blind_inquiries = self.blind_inquiries.wrapping_add(1);
        }
        let wait = LONGEST_STEP + inquiry.hop_time * route.hops.into();
        self.step = Some((Step::Locating(alarm, inquiry.last_depth), now + wait));
        shared.locator.start(context, inquiry);
        true
    }

    pub fn handle_located(
        &mut self,
        context: &mut Context,
        shared: &mut Shared,
        ends: Ends,
        conditions: Conditions,
        located: &Located,
    ) {
        let (now, mut located) = (context.now, located.clone());
        let Some((Step::Locating(alarm, last_depth), _)) = self.step else { return };
        self.step = None;
        // The node at the last depth has passed the inquiry on, to have another's link named.
        if let Some(&[reporter, other, ..]) = located.path.get(last_depth.into()..) {
            located.fault = LinkFault { reporter, other, cause: Cause::LastDepth, ..located.fault };
            located.path.truncate(usize::from(last_depth) + 1);
        }
        if let (true, [.., before, _]) = (located.fault.other.is_unspecified(), &located.path[..]) {
            located.fault.other = *before;
        }
        let fault = located.fault;
        if fault.cause == Cause::Arrived && fault.reporter == ends.exit
            || fault.other.is_unspecified()
        {
            // The way back loses the receipts. A discovery of our own makes it the same as the way there.
            if self.is_way_back_silent && conditions != Conditions::Loaded {
                context.command(Command::Detour(ends.exit));
            }
            match alarm {
                Alarm::Silence => self.receipts.forget_stall(now),
                _ => {
                    let (times, at) = self.contradictions;
                    let earlier = if now - at < TROUBLE_REMEMBERED { times } else { 0 };
                    self.contradictions = (earlier.saturating_add(1), now);
                    self.receipts.judge_afresh(now);
                }
            }
            (self.is_way_back_silent, self.stalled_since) = (alarm == Alarm::Silence, None);
            self.begin_rest(now, SHORT_REST);
            return self.rest.1 = self.rest.1.min(REST_ON_ONLY_PATH);
        }
        let is_explained = located.is_explained
            || conditions != Conditions::Clean
            || matches!(fault.cause, Cause::Rerouted | Cause::LastDepth);
        let is_overloaded = conditions == Conditions::Loaded && is_heavy(context, HOPS_IN_EARSHOT);
        let is_blind = fault.cause == Cause::LastDepth;
        let is_long_term = (if is_blind { conditions != Conditions::Clean } else { is_explained })
            && (alarm == Alarm::Leak || alarm == Alarm::Silence && is_overloaded);
        if is_long_term {
            self.begin_rest(now, REST_AFTER_EXPLAINED);
        }
        if is_explained {
            self.troubled_until = now + TROUBLE_REMEMBERED;
        }
        // Honest trouble is soon mended, or shows at another place the next time.
        let link = Avoided::link(fault.reporter, fault.other);
        let earlier = self.named.take().filter(|(named, during)| {
            now < during.end
                && (*named == link
                    || (fault.cause == Cause::Rerouted || located.is_explained)
                        && named.blocks_node(fault.reporter))
        });
        let is_in_doubt = is_explained || fault.cause == Cause::Silence || self.is_way_back_silent;
        // Colluders can name another link each time.
        let stalled_since = self.stalled_since.filter(|since| self.receipts.was_sound_at < *since);
        self.stalled_since =
            stalled_since.or((!is_long_term && alarm != Alarm::Leak).then_some(now));
        let has_lasted = match is_long_term {
            true if is_blind && !is_overloaded => true,
            true => self.rest.1 >= 4 * REST_AFTER_EXPLAINED,
            false => is_blind || stalled_since.is_some_and(|since| now - since >= 2 * REPAIR_TIME),
        };
        if !has_lasted
            && is_in_doubt
            && earlier.as_ref().is_none_or(|(_, during)| is_explained && now < during.start)
        {
            let remembered =
                if is_long_term { TROUBLE_REMEMBERED + self.rest.1 } else { EXCUSE_REMEMBERED };
            self.named = earlier.or(Some((link, now + REPAIR_TIME..now + remembered)));
            if is_long_term {
                self.receipts.judge_afresh(now);
            } else if is_explained || self.is_way_back_silent {
                self.receipts.try_same_path(context);
            } else {
                self.look(context, shared, ends, conditions);
            }
            return;
        }
        // Lossy links somewhere on the path do not explain that one link lets nothing through.
        let is_passing = is_explained
            && (alarm != Alarm::Stall || located.is_explained || fault.cause != Cause::NotReceived);
        // A destination that has never answered may have a firewall, and lose nothing.
        let is_passing =
            is_passing || fault.cause == Cause::Silence && self.receipts.round_trip.is_none();
        let has_just_left =
            self.detour_sequence.is_some() && self.detour_sequence == sequence(context, ends);
        let departure =
            shared.memory.leave(context, &located, ends.exit, is_passing, has_just_left);
        let lost = self.receipts.lost_on_this_path().count();
        let is_disputed =
            fault.cause == Cause::NotReceived && !is_explained && lost >= FEWEST_FOR_SUSPICION;
        let finding = is_disputed.then(|| Finding {
            subject: departure.link,
            detector: NAME,
            severity: Severity::Suspicion,
            reason: format!(
                "{lost} packets for {} are lost, which {} says that it sent and {} that it never got intact",
                ends.destination, fault.other, fault.reporter,
            ),
        });
        let resends = alarm == Alarm::Stall || !is_overloaded;
        let wait = if conditions == Conditions::Loaded { LONGEST_STEP } else { FIRST_ATTEMPT };
        self.step = Some((Step::Leaving { departure, finding, resends }, now + wait));
        context.command(Command::Detour(ends.destination));
    }

    pub fn handle_discovery(
        &mut self,
        context: &mut Context,
        shared: &mut Shared,
        ends: Ends,
        has_route: bool,
    ) {
        let now = context.now;
        let Some((Step::Leaving { departure, finding, resends }, until)) = &mut self.step else {
            return;
        };
        if has_route {
            finding.take().into_iter().for_each(|finding| context.report(finding));
            self.detour_sequence = sequence(context, ends);
            match resends {
                true => self.receipts.try_new_path(context),
                false => self.receipts.judge_afresh(now),
            }
            if ends.exit != ends.destination {
                // The questions have a route of their own.
                context.command(Command::Detour(ends.exit));
            }
        } else if shared.memory.try_again(context, departure) {
            *until = now + LONGEST_STEP;
            return context.command(Command::Detour(ends.destination));
        } else {
            (self.detour_sequence, self.is_only_one) = (None, true);
            self.receipts.start_over();
            self.begin_rest(now, REST_ON_ONLY_PATH);
        }
        self.step = None;
    }

    /// Twice as long as the last one, unless that is long over.
    fn begin_rest(&mut self, now: Instant, least: Duration) {
        let (began, last) = self.rest;
        let is_recent = now < began + 4 * last + EXCUSE_REMEMBERED;
        self.rest =
            (now, if is_recent { 2 * last } else { Duration::ZERO }.clamp(least, LONGEST_REST));
    }
}

fn sequence(context: &Context, ends: Ends) -> Option<SequenceNumber> {
    context.router.route_to(ends.destination)?.1.sequence
}

/// Whether this node's own traffic may be what fills the channel.
pub fn is_heavy(context: &Context, hops: u8) -> bool {
    context.router.airtime().load(context.now) * f32::from(hops.min(HOPS_IN_EARSHOT)) > HEAVY_LOAD
}
