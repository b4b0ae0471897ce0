//! `audit`: prelude, postlude and queries along a route, against cooperative black and gray
//! holes.
//!
//! A source compares its count with the destination's, block by block ([`flow`]). When too much
//! is lost it has every hop count ([`path_queries`], [`investigation`]), finds the place ([`blame`]), and
//! routes around it ([`votes`]). None of this needs a radio that can overhear.

mod blame;
mod flow;
mod investigation;
mod path_queries;
mod settings;
mod votes;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use self::flow::Flow;
use self::path_queries::PathQueries;
pub use self::settings::Settings;
use self::votes::Votes;
use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::observe::{CaptureEvent, Observation, count};
use crate::routing::{self, Command, Direction, Outgoing, Received};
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

#[derive(Default)]
pub struct Audit {
    settings: Settings,
    /// By destination.
    flows: TimedMap<Ipv4Addr, Flow, MAX_FLOWS>,
    /// The series and the count of each source that has sent us a prelude.
    sources: TimedMap<Ipv4Addr, (u32, Count), MAX_SOURCES>,
    queries: PathQueries,
    votes: Votes,
    /// Route discoveries wait for the next tick, by when the ledger has had the findings.
    reroute_at: Option<Instant>,
}

impl Audit {
    pub fn new(settings: Settings) -> Self {
        Self { votes: Votes::new(settings.votes_for_a_hole), settings, ..Self::default() }
    }

    fn handle_data(&mut self, context: &mut Context, data: &Observation) {
        let (router, packet) = (context.router, data.packet);
        let (own, Packet { source, destination, .. }) = (router.address(), packet);
        if is_short_of_ttl(context, data) {
            return;
        }
        let more = count::of(router, data.interface, &packet, data.weight);
        if data.direction == Direction::Arrived {
            self.queries.count([None, Some(own)], &packet, more);
            if !router.local().is_own(destination) {
                return;
            }
            if let Some((_, received)) = self.sources.get_mut(&source) {
                count::add(received, more);
            }
            // Anybody can forge this, so it does not outweigh a postlude.
            if packet.icmp == Some(Notification::PortClosed(ROUTED_PORT))
                && let Some(flow) = self.flows.get_mut(&source)
                && !flow.blocks.has_been_answered()
            {
                flow.handle_refusal(context.now);
                self.conclude(context, source);
            }
            return;
        }
        self.queries.count([Some(own), None], &packet, more);
        let has_relays = router
            .route_to(destination)
            .is_some_and(|(network, route)| network.prefix_len() == 32 && route.hops > 1);
        if source == own && router.local().is_peer(destination) {
            if has_relays && !self.flows.contains(&destination) && !self.flows.is_full() {
                self.flows.insert(destination, Flow::default(), context.now);
            }
            let Some(flow) = self.flows.get_mut(&destination) else { return };
            flow.handle_packet(context, &self.settings, data.neighbor, more);
            self.conclude(context, destination);
        }
    }

    fn handle_end_to_end(&mut self, context: &mut Context, sender: Ipv4Addr, message: &Message) {
        if let Some(Ok(Prelude { nonce })) = message.open() {
            self.sources.expire(context.now);
            let (series, received) = self.sources.get_or_insert(sender, context.now + SOURCE_KEPT);
            if *series == 0 {
                *series = context.random.random_range(1..=u32::MAX);
            }
            let postlude = Postlude { nonce, series: *series, received: *received };
            context.send_end_to_end(sender, Message::private(&postlude));
        } else if let Some(Ok(postlude)) = message.open::<Postlude>() {
            let asked = self.flows.iter_mut().find(|(destination, flow)| {
                flow.blocks.expects(&postlude) && context.speaks_for(sender, **destination)
            });
            let Some((&destination, flow)) = asked else { return };
            flow.handle_postlude(context, &self.settings, destination, postlude);
            self.conclude(context, destination);
        } else if let Some(Ok(report)) = message.open() {
            self.handle_report(context, sender, report);
        } else if let Some(Ok(reply)) = message.open() {
            self.votes.handle_reply(context, sender, &reply);
        }
    }

    fn handle_report(&mut self, context: &mut Context, sender: Ipv4Addr, report: Report) {
        let (now, destination) = (context.now, report.case.destination);
        let flow = self.flows.get_mut(&destination);
        let open = flow.and_then(|flow| flow.investigation.as_mut());
        let Some(open) = open.filter(|open| open.case == report.case) else { return };
        if sender != report.subject {
            return self.votes.handle_vote(context, sender, report.subject);
        }
        open.handle_report(now, report);
        self.conclude(context, destination);
    }

    fn handle_routing_message(&mut self, context: &Context, received: &Received) {
        match &received.message.body {
            Body::Error(error) => self.queries.handle_route_error(received.sender, error),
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

    fn handle_overrun(&mut self, frames: u64) {
        self.queries.add_uncertainty(frames);
        for (_, (_, received)) in self.sources.iter_mut() {
            count::add_uncertainty(received, frames);
        }
    }

    /// Acts on whatever a change to the flow has brought to an end.
    fn conclude(&mut self, context: &mut Context, destination: Ipv4Addr) {
        let Some(flow) = self.flows.get_mut(&destination) else { return };
        let (faults, is_explained) = flow.take_faults(context.now).unwrap_or_default();
        match faults.first().filter(|_| is_explained) {
            Some(first) => self.votes.bypass(context, destination, first),
            None => {
                faults.iter().for_each(|fault| self.votes.handle_fault(context, destination, fault))
            }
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

impl Defense for Audit {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let message = &received.message;
        let outcome = if let Some(monitor) = message.open() {
            monitor.map(|monitor| self.queries.handle_monitor(context, monitor))
        } else if let Some(query) = message.open() {
            query.map(|query| self.queries.handle_query(context, query))
        } else if let Some(request) = message.open() {
            let outcome = request.and_then(|request| self.votes.handle_request(context, &request));
            if outcome.is_ok() && received.ttl > 1 {
                let onward = Outgoing::broadcast(received.ttl - 1, received.into_inner().message);
                context.command(Command::Flood(onward));
            }
            outcome
        } else {
            self.handle_routing_message(context, &received);
            return Some(received);
        };
        self.plan_reroute(context.now);
        outcome.err().and_then(|reason| context.discard(reason))
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        match event {
            Event::Data(data) => self.handle_data(context, data),
            Event::Overheard(data) => {
                let Some(heard) = data.from.or(data.to) else { return };
                let ends = [data.from, data.to].map(|end| end.map(|hop| hop.address));
                let more = count::of(context.router, heard.interface, &data.packet, data.weight);
                self.queries.count(ends, &data.packet, more);
            }
            Event::Capture(CaptureEvent::Overrun { frames }) => {
                self.handle_overrun((*frames).into())
            }
            Event::EndToEnd { sender, message } => {
                self.handle_end_to_end(context, *sender, message)
            }
            Event::Routing(routing::Event::DiscoveryEnded { destination, hops }) => {
                self.votes.handle_discovery_result(*destination, hops.is_ok());
            }
            _ => return,
        }
        self.plan_reroute(context.now);
    }

    fn tick(&mut self, context: &mut Context) {
        for destination in std::mem::take(&mut self.votes.to_reroute) {
            context.command(Command::Detour(destination));
        }
        while let Some(destination) = self.flows.first_due(context.now)
            && let Some(flow) = self.flows.get_mut(&destination)
        {
            flow.tick(context, &self.settings, destination);
            self.conclude(context, destination);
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
