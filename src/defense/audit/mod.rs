//! `audit`: prelude, postlude and the walk along a route, against cooperative black and gray
//! holes.
//!
//! A source compares its count with the destination's, block by block ([`blocks`]). When too much
//! is lost it has every hop count ([`walk`], [`investigation`]), finds the place ([`blame`]), and
//! routes around it ([`votes`]). None of this needs a radio that can overhear.

mod blame;
mod blocks;
mod count;
mod flow;
mod investigation;
mod settings;
mod votes;
mod walk;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use self::flow::Flow;
pub use self::settings::Settings;
use self::votes::Votes;
use self::walk::Walks;
use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::observe::{CaptureEvent, Observation};
use crate::routing::{self, Command, Direction, InterfaceId, Outgoing, Received};
use crate::support::{Instant, TimedMap, earliest};
use crate::wire::audit::{Count, Postlude, Prelude, Report};
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::frame::Packet;
use crate::wire::packet::Notification;
use crate::wire::{Body, Message, ROUTED_PORT};

pub const NAME: &str = "audit";

const MAX_FLOWS: usize = 256;
const MAX_SOURCES: usize = 1024;
/// Of the nodes on another's avoid list.
const MOST_FOLLOWED: usize = 3;
const SOURCE_KEPT: Duration = Duration::from_secs(120);

pub struct Audit {
    settings: Settings,
    /// By destination.
    flows: TimedMap<Ipv4Addr, Flow>,
    /// The series and the count of each source that has sent us a prelude.
    sources: TimedMap<Ipv4Addr, (u32, Count)>,
    walks: Walks,
    votes: Votes,
    /// The searches wait for the next tick, by when the ledger has had the findings.
    reroute_at: Option<Instant>,
}

impl Audit {
    pub fn new(settings: Settings) -> Self {
        Self {
            flows: TimedMap::new(MAX_FLOWS),
            sources: TimedMap::new(MAX_SOURCES),
            walks: Walks::new(),
            votes: Votes::new(settings.votes_for_a_hole),
            reroute_at: None,
            settings,
        }
    }

    fn take_data(&mut self, context: &mut Context, data: &Observation) {
        let (router, packet) = (context.router, data.packet);
        let (own, Packet { source, destination, .. }) = (router.address(), packet);
        if is_short_of_ttl(context, data) {
            return;
        }
        let add = counter(context, data.interface, packet, data.weight);
        if data.direction == Direction::Arrived {
            self.walks.count([None, Some(own)], &packet, &add);
            if !router.local().is_own(destination) {
                return;
            }
            if let Some((_, received)) = self.sources.get_mut(&source) {
                add(received);
            }
            if packet.icmp == Some(Notification::PortClosed(ROUTED_PORT)) {
                self.change_flow(context, source, |flow, context, _| {
                    // Anybody can forge this, so it does not outweigh a postlude.
                    if !flow.blocks.has_been_answered() {
                        flow.take_refusal(context.now);
                    }
                });
            }
            return;
        }
        self.walks.count([Some(own), None], &packet, &add);
        let has_relays = router
            .route_to(destination)
            .is_some_and(|(network, route)| network.prefix_len() == 32 && route.hops > 1);
        if source == own && router.local().is_peer(destination) {
            if has_relays && !self.flows.contains(&destination) && !self.flows.is_full() {
                self.flows.insert(destination, Flow::default(), context.now);
            }
            self.change_flow(context, destination, |flow, context, settings| {
                flow.take_packet(context, settings, data.neighbor, add);
            });
        }
    }

    fn take_routed(&mut self, context: &mut Context, sender: Ipv4Addr, message: &Message) {
        if let Some(Ok(Prelude { nonce })) = message.open() {
            self.sources.expire(context.now);
            let (series, received) = self.sources.get_or_insert(sender, context.now + SOURCE_KEPT);
            if *series == 0 {
                *series = context.random.random_range(1..=u32::MAX);
            }
            let postlude = Postlude { nonce, series: *series, received: *received };
            context.send_end_to_end(sender, Message::private(&postlude));
        } else if let Some(Ok(postlude)) = message.open::<Postlude>() {
            let asked = self.flows.keys_where(|destination, flow| {
                flow.blocks.expects(&postlude) && context.speaks_for(sender, *destination)
            });
            for destination in asked {
                self.change_flow(context, destination, |flow, context, settings| {
                    flow.take_postlude(context, settings, destination, postlude.clone());
                });
            }
        } else if let Some(Ok(report)) = message.open() {
            self.take_report(context, sender, report);
        } else if let Some(Ok(reply)) = message.open() {
            self.votes.take_reply(context, sender, &reply);
        }
    }

    fn take_report(&mut self, context: &mut Context, sender: Ipv4Addr, report: Report) {
        let flow = self.flows.get(&report.case.destination);
        if flow
            .and_then(|flow| flow.investigation.as_ref())
            .is_none_or(|open| open.case != report.case)
        {
            return;
        }
        if sender != report.subject {
            return self.votes.take_vote(context, sender, report.subject);
        }
        self.change_flow(context, report.case.destination, |flow, context, _| {
            if let Some(investigation) = &mut flow.investigation {
                investigation.take_report(context.now, report);
            }
        });
    }

    fn take_routing_message(&mut self, context: &Context, received: &Received) {
        match &received.message.body {
            Body::Error(error) => self.walks.take_route_error(received.sender, error),
            Body::Request(request) if request.originator != context.router.address() => {
                if let Some(flow) = self.flows.get_mut(&request.destination)
                    && let Some(AvoidList { avoided }) = received.message.extensions.get()
                {
                    let nodes = avoided.into_iter().filter_map(Avoided::node).take(MOST_FOLLOWED);
                    flow.detour_by_another = Some(nodes.collect());
                }
            }
            _ => {}
        }
    }

    fn take_overrun(&mut self, frames: u64) {
        self.walks.blur(frames);
        for source in self.sources.keys_where(|_, _| true) {
            if let Some((_, received)) = self.sources.get_mut(&source) {
                count::blur(received, frames);
            }
        }
    }

    /// Acts on whatever the change brings to an end.
    fn change_flow(
        &mut self,
        context: &mut Context,
        destination: Ipv4Addr,
        change: impl FnOnce(&mut Flow, &mut Context, &Settings),
    ) {
        let Some(flow) = self.flows.get_mut(&destination) else { return };
        change(flow, context, &self.settings);
        match flow.take_faults(context.now) {
            Some((faults, true)) => faults
                .iter()
                .take(1)
                .for_each(|fault| self.votes.bypass(context, destination, fault)),
            Some((faults, false)) => {
                faults.iter().for_each(|fault| self.votes.take_fault(context, destination, fault))
            }
            None => {}
        }
        if std::mem::take(&mut flow.needs_new_route) {
            self.votes.to_reroute.insert(destination);
        }
        let deadline = flow.deadline();
        self.flows.reschedule(&destination, deadline);
    }

    fn plan_reroute(&mut self, now: Instant) {
        self.reroute_at = (!self.votes.to_reroute.is_empty()).then_some(now);
    }
}

/// Whether the packet may run out of TTL on the way, as those of traceroute are meant to. The margin
/// is for a repair that has made the route longer.
fn is_short_of_ttl(context: &Context, data: &Observation) -> bool {
    const MARGIN: u8 = 2;
    let leaves_with = data.packet.ttl.saturating_sub((data.direction == Direction::Arrived).into());
    let route = context.router.entry_for(data.packet.destination);
    route.is_some_and(|(_, route)| leaves_with < route.hops.saturating_add(MARGIN))
}

/// Adds the packet to a count.
fn counter(
    context: &Context,
    interface: InterfaceId,
    packet: Packet,
    weight: u32,
) -> impl Fn(&mut Count) + use<> {
    let mtu = context.router.local().interface(interface).map_or(u32::MAX, |radio| radio.mtu);
    move |count| count::add(count, &packet, weight, mtu)
}

impl Defense for Audit {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let message = &received.message;
        let outcome = if let Some(monitor) = message.open() {
            monitor.map(|monitor| self.walks.take_monitor(context, monitor))
        } else if let Some(query) = message.open() {
            query.map(|query| self.walks.take_query(context, query))
        } else if let Some(request) = message.open() {
            let outcome = request.and_then(|request| self.votes.take_request(context, &request));
            if outcome.is_ok() && received.ttl > 1 {
                context.command(Command::Flood(Outgoing::broadcast(
                    received.ttl - 1,
                    received.into_inner().message,
                )));
            }
            outcome
        } else {
            self.take_routing_message(context, &received);
            return Some(received);
        };
        self.plan_reroute(context.now);
        outcome.err().and_then(|reason| context.discard(reason))
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        match event {
            Event::Data(data) => self.take_data(context, data),
            Event::Overheard(data) => {
                let Some(heard) = data.from.or(data.to) else { return };
                let ends = [data.from, data.to].map(|end| end.map(|hop| hop.address));
                let add = counter(context, heard.interface, data.packet, data.weight);
                self.walks.count(ends, &data.packet, add);
            }
            Event::Capture(CaptureEvent::Overrun { frames }) => self.take_overrun((*frames).into()),
            Event::EndToEnd { sender, message } => self.take_routed(context, *sender, message),
            Event::Routing(routing::Event::SearchEnded { destination, hops }) => {
                self.votes.take_search_result(*destination, hops.is_ok());
            }
            _ => return,
        }
        self.plan_reroute(context.now);
    }

    fn tick(&mut self, context: &mut Context) {
        for destination in std::mem::take(&mut self.votes.to_reroute) {
            context.command(Command::Detour(destination));
        }
        while let Some(destination) = self.flows.first_due(context.now) {
            self.change_flow(context, destination, |flow, context, settings| {
                flow.tick(context, settings, destination);
            });
            if self.flows.deadline_of(&destination).is_some_and(|at| at <= context.now) {
                self.flows.remove(&destination);
            }
        }
        self.plan_reroute(context.now);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.flows.next_deadline(), self.reroute_at])
    }

    fn watches_data(&self) -> bool {
        true
    }
}
