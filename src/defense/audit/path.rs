//! Routing by what arrives: the steps from an alarm on the path to one destination to a new path.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::locate::Locator;
use super::memory::{Departure, Memory};
use super::patience::{Decision, Naming, Patience};
use super::receipts::{Alarm, Receipts};
use super::{NAME, Settings};
use crate::defense::Context;
use crate::observe::Conditions;
use crate::routing::Command;
use crate::support::Instant;
use crate::trust::{Finding, Severity};
use crate::wire::SequenceNumber;
use crate::wire::receipts::{Cause, LinkFault, Located, Receipt};

/// A discovery that the router has put off, or an inquiry that was pushed out, ends after this.
const LONGEST_STEP: Duration = Duration::from_secs(4);
/// One collision can end a flood. A second attempt need not wait long, as a late reply still counts.
const FIRST_ATTEMPT: Duration = Duration::from_millis(550);
/// The share of a slow channel's time at which a flow, with its forwards, may fill it.
const HEAVY_LOAD: f32 = 0.45;
/// So many hops of a path share the air of one place.
const HOPS_IN_EARSHOT: u8 = 4;
const OVERLOAD_REMEMBERED: Duration = Duration::from_secs(10);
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
    patience: Patience,
    /// Receipts tell of an overload's losses when it may be over, and those are no ground for a suspicion.
    was_loaded_until: Instant,
    /// That of the route which our latest detour found.
    detour_sequence: Option<SequenceNumber>,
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
        self.patience.is_way_back_silent = false;
        let is_complete =
            self.receipts.handle_receipt(context, nonce, receipt, conditions, tolerated);
        if conditions == Conditions::Loaded || is_heavy(context, HOPS_IN_EARSHOT) {
            self.was_loaded_until = context.now + OVERLOAD_REMEMBERED;
        }
        let is_troubled = self.patience.is_troubled(context.now)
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
        let (now, router) = (context.now, context.router);
        let Some((_, route)) = router.route_to(ends.destination) else { return false };
        let alarm = self.receipts.alarm(now, conditions);
        let Some(alarm) = alarm.filter(|alarm| self.patience.allow_look(now, *alarm)) else {
            return false;
        };
        let mut inquiry = self.receipts.inquiry(context, alarm, ends.destination, route.hops);
        let own = context.log.passage(now, router.local(), ends.destination, &inquiry.digests);
        self.patience.adjust(now, &mut inquiry, alarm, !own.is_complete, route.hops);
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
        let Some((Step::Locating(alarm, last_depth), _)) = self.step else { return };
        self.step = None;
        let (now, located) = (context.now, &corrected(located, last_depth));
        let LinkFault { reporter, other, cause, .. } = located.fault;
        if cause == Cause::Arrived && reporter == ends.exit || other.is_unspecified() {
            // The way back loses the receipts. A discovery of our own makes it the same as the way there.
            if self.patience.is_way_back_silent && conditions != Conditions::Loaded {
                context.command(Command::Detour(ends.exit));
            }
            match alarm {
                Alarm::Silence => self.receipts.forget_stall(now),
                _ => self.receipts.judge_afresh(now),
            }
            return self.patience.note_arrival(now, alarm);
        }
        let is_overloaded = conditions == Conditions::Loaded && is_heavy(context, HOPS_IN_EARSHOT);
        let was_sound_at = self.receipts.was_sound_at;
        let naming = Naming { located, alarm, conditions, is_overloaded, was_sound_at };
        match self.patience.decide(now, &naming) {
            Decision::Leave => self.leave(context, shared, ends, &naming),
            Decision::Rest => self.receipts.judge_afresh(now),
            Decision::TryAgain => self.receipts.try_same_path(context),
            Decision::AskAgain => _ = self.look(context, shared, ends, conditions),
        }
    }

    fn leave(&mut self, context: &mut Context, shared: &mut Shared, ends: Ends, naming: &Naming) {
        let Naming { located, alarm, conditions, is_overloaded, .. } = *naming;
        let (now, fault, is_explained) = (context.now, located.fault, naming.is_explained());
        // Lossy links somewhere on the path do not explain that one link lets nothing through.
        let is_shut =
            alarm == Alarm::Stall && fault.cause == Cause::NotReceived && !located.is_explained;
        // A destination that has never answered may have a firewall, and lose nothing.
        let may_be_firewall = fault.cause == Cause::Silence && self.receipts.round_trip.is_none();
        let is_passing = is_explained && !is_shut || may_be_firewall;
        let has_just_left =
            self.detour_sequence.is_some() && self.detour_sequence == sequence(context, ends);
        let departure = shared.memory.leave(context, located, ends.exit, is_passing, has_just_left);
        let lost = self.receipts.lost_on_this_path().count();
        let is_disputed = fault.cause == Cause::NotReceived
            && !is_explained
            && lost >= FEWEST_FOR_SUSPICION
            && now >= self.was_loaded_until;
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
            self.patience.note_no_other_path(now);
        }
        self.step = None;
    }
}

/// Puts right what a liar may have made of the link.
fn corrected(located: &Located, last_depth: u8) -> Located {
    let mut located = located.clone();
    // The node at the last depth has passed the inquiry on, to have another's link named.
    if let Some(&[reporter, other, ..]) = located.path.get(last_depth.into()..) {
        located.fault = LinkFault { reporter, other, cause: Cause::LastDepth, ..located.fault };
        located.path.truncate(usize::from(last_depth) + 1);
    }
    // A node that names no next hop answers for the link that leads to it.
    if let (true, [.., before, _]) = (located.fault.other.is_unspecified(), &located.path[..]) {
        located.fault.other = *before;
    }
    located
}

fn sequence(context: &Context, ends: Ends) -> Option<SequenceNumber> {
    context.router.route_to(ends.destination)?.1.sequence
}

/// Whether this node's own traffic may be what fills the channel.
pub fn is_heavy(context: &Context, hops: u8) -> bool {
    context.router.airtime().load(context.now) * f32::from(hops.min(HOPS_IN_EARSHOT)) > HEAVY_LOAD
}
