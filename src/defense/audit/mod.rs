//! `audit`: routing by what arrives, against every relay that harms what it forwards.
//!
//! A source asks its destination which packets came intact ([`receipts`]). When too many have not
//! ([`path`], [`patience`]), it finds the link that lost them ([`locate`]) and routes around it ([`memory`]).
//!
//! Where receipts do not serve ([`flow`]), the paper's way remains: the source compares counts, has
//! every hop count ([`path_queries`], [`investigation`]), finds the place ([`blame`]) and calls a vote
//! ([`votes`]). None of this needs a radio that can overhear.

mod blame;
mod exits;
mod flow;
mod investigation;
mod locate;
mod memory;
mod path;
mod path_queries;
mod patience;
mod receipts;
mod settings;
mod votes;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use self::exits::Exits;
use self::flow::Flow;
use self::locate::Locator;
use self::memory::Memory;
use self::path::{Ends, Shared};
use self::path_queries::PathQueries;
pub use self::settings::Settings;
use self::votes::Votes;
use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::observe::{CaptureEvent, EXIT_TTL, Observation, TagKey, count};
use crate::routing::{self, Command, Direction, Outgoing, Received};
use crate::support::{Instant, TimedMap, earliest};
use crate::wire::audit::{Count, Postlude, Prelude, Report};
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::frame::Packet;
use crate::wire::packet::Notification;
use crate::wire::receipts::{Cause, LinkFault, Question, SenderTag};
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
    exits: Exits,
    locator: Locator,
    memory: Memory,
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
            // Anybody can forge this, so it outweighs neither a postlude nor a key.
            if packet.icmp == Some(Notification::PortClosed(ROUTED_PORT))
                && !context.is_authenticated()
            {
                for destination in self
                    .flows
                    .keys_where(|_, flow| flow.exit == Some(source) && !flow.has_been_answered())
                {
                    self.with_flow(context, destination, |flow, context, _, _| {
                        flow.handle_refusal(context.now)
                    });
                }
            }
            return;
        }
        self.queries.count([Some(own), None], &packet, more);
        let was_relayed =
            || data.content.is_none_or(|content| context.log.has_relayed(content.digest));
        if !router.local().is_own(source) && (!router.local().is_exit_for(source) || was_relayed())
        {
            return;
        }
        let destination = router.local().routed_as(destination);
        let hops = router.route_to(destination).map_or(0, |(_, route)| route.hops);
        let Some(exit) = self.exits.of(context, destination) else { return };
        if exit != destination && packet.ttl < hops.saturating_add(EXIT_TTL + EXIT_TTL / 2) {
            return;
        }
        if hops > 1 && !self.flows.contains(&destination) && !self.flows.is_full() {
            self.flows.insert(destination, Flow::default(), context.now);
        }
        if let Some(flow) = self.flows.get_mut(&destination) {
            flow.exit = Some(exit);
        }
        self.with_flow(context, destination, |flow, context, shared, _| {
            flow.handle_packet(context, shared.settings, data)
        });
    }

    fn handle_prelude(
        &mut self,
        context: &mut Context,
        asker: Ipv4Addr,
        nonce: u64,
        prelude: &Message,
    ) {
        self.sources.expire(context.now);
        let (series, received) = self.sources.get_or_insert(asker, context.now + SOURCE_KEPT);
        if *series == 0 {
            *series = context.random.random_range(1..=u32::MAX);
        }
        let mut postlude =
            Message::private(&Postlude { nonce, series: *series, received: *received });
        if let Some(question) = prelude.extensions.get::<Question>() {
            let is_askers = |source| {
                self.exits.of(context, context.router.local().routed_as(source)).unwrap_or(source)
                    == asker
            };
            let key = TagKey::new(context.keyring, asker, nonce);
            postlude.extensions.set(&context.log.receipt(context.now, &question, key, is_askers));
        }
        if prelude.extensions.has::<SenderTag>() {
            postlude.extensions.set(&SenderTag::default());
        }
        context.send_end_to_end(asker, postlude);
    }

    fn handle_end_to_end(&mut self, context: &mut Context, sender: Ipv4Addr, message: &Message) {
        if let Some(Ok(Prelude { nonce })) = message.open() {
            self.handle_prelude(context, sender, nonce, message);
        } else if let Some(Ok(postlude)) = message.open::<Postlude>() {
            let asked = self.flows.iter().find(|(_, flow)| {
                flow.expects(&postlude)
                    && flow.exit.is_some_and(|exit| context.speaks_for(sender, exit))
            });
            let Some((&destination, _)) = asked else { return };
            self.memory.follow_keys(context);
            self.with_flow(context, destination, |flow, context, shared, ends| {
                flow.handle_postlude(context, shared, ends, postlude, message.extensions.get())
            });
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

    fn with_flow(
        &mut self,
        context: &mut Context,
        destination: Ipv4Addr,
        change: impl FnOnce(&mut Flow, &mut Context, &mut Shared, Ends),
    ) {
        let Some(flow) = self.flows.get_mut(&destination) else { return };
        let ends = Ends { destination, exit: flow.exit.unwrap_or(destination) };
        let mut shared = Shared {
            settings: &self.settings,
            locator: &mut self.locator,
            memory: &mut self.memory,
        };
        change(flow, context, &mut shared, ends);
        self.conclude(context, destination);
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

    /// Ends every call, as any may bring an inquiry or an investigation to its end.
    fn follow_up(&mut self, context: &mut Context) {
        while let Some((destination, located)) = self.locator.results.pop() {
            let LinkFault { cause, reporter, .. } = located.fault;
            if cause == Cause::Arrived
                && self.exits.correct(context, destination, reporter)
                && let Some(flow) = self.flows.get_mut(&destination)
            {
                flow.exit = Some(reporter);
            }
            self.with_flow(context, destination, |flow, context, shared, ends| {
                let conditions = flow.conditions(context, destination);
                flow.path.handle_located(context, shared, ends, conditions, &located);
            });
        }
        self.reroute_at = (!self.votes.to_reroute.is_empty()).then_some(context.now);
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
        } else if let Some(locate) = message.open() {
            locate.and_then(|locate| self.locator.handle_locate(context, received.sender, locate))
        } else if let Some(located) = message.open() {
            located.and_then(|located| self.locator.handle_located(context, located, &received))
        } else if let Some(request) = message.open() {
            let outcome = request.and_then(|request| self.votes.handle_request(context, &request));
            if outcome.is_ok() && received.ttl > 1 {
                let onward = Outgoing::broadcast(received.ttl - 1, received.into_inner().message);
                context.command(Command::Flood(onward));
            }
            outcome
        } else {
            self.exits.learn(context, &received);
            self.handle_routing_message(context, &received);
            return Some(received);
        };
        self.follow_up(context);
        outcome.err().and_then(|reason| context.discard(reason))
    }

    fn outgoing(&mut self, context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
        self.exits.name(context, &mut outgoing.message);
        Some(outgoing)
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
                self.with_flow(context, *destination, |flow, context, shared, ends| {
                    flow.path.handle_discovery(context, shared, ends, hops.is_ok())
                });
            }
            _ => return,
        }
        self.follow_up(context);
    }

    fn tick(&mut self, context: &mut Context) {
        for destination in std::mem::take(&mut self.votes.to_reroute) {
            context.command(Command::Detour(destination));
        }
        self.locator.tick(context);
        let now = context.now;
        for destination in
            self.flows.keys_where(|destination, _| !self.flows.is_live(now, destination))
        {
            self.with_flow(context, destination, |flow, context, shared, ends| {
                flow.tick(context, shared, ends)
            });
            if self.flows.get(&destination).is_some_and(|flow| flow.is_idle(now)) {
                self.flows.remove(&destination);
            }
        }
        self.follow_up(context);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.flows.next_deadline(), self.locator.deadline(), self.reroute_at])
    }

    fn watches_data(&self) -> bool {
        true
    }
}
