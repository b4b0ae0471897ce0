//! The router: its inputs and outputs here, and one procedure of the protocol in each submodule.

mod answer;
mod avoidance;
mod data;
mod discovery;
mod flood;
mod gateway;
mod hello;
mod improvement;
mod link_check;
mod link_cost;
mod postponed;
mod reply;
mod request;
mod restart;
mod route_error;
mod routes;
mod subnet;

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use rand::RngExt;
use rand::rngs::StdRng;

use self::gateway::GatewayState;
use self::hello::Hellos;
use self::improvement::Improvements;
use self::subnet::SubnetRouters;
use super::NeighborId;
use super::avoidance::Avoidance;
use super::buffers::{Queue, RetransmitBuffer};
use super::discovery::{Discoveries, Floods, Postponed, RequestHistory};
use super::neighbors::{NeighborTable, Qualities, RadioStatus, Reporter};
use super::own_numbers::OwnNumbers;
use super::pending_errors::PendingErrors;
use super::table::{MAX_ROUTES, RouteTable};
use super::{
    Airtime, Command, Effect, Event, LocalConfig, Outcome, Outgoing, Parameters, Received,
};
use crate::support::{Discard, Instant, TimedMap, earliest};
use crate::wire::cost::LinkReport;
use crate::wire::{Body, SequenceNumber};

pub use restart::{PersistentState, Start};

/// One node's AODV, without sockets or a clock.
///
/// Give it inputs with the present time, which must never go back. After each, take effects from
/// [`poll`](Self::poll) until there are none and carry them out in order. Call
/// [`tick`](Self::tick) when [`deadline`](Self::deadline) has come.
pub struct Router {
    parameters: Parameters,
    local: LocalConfig,
    own: OwnNumbers,
    table: RouteTable,
    neighbors: NeighborTable,
    radio: RadioStatus,
    qualities: Qualities,
    reporter: Reporter,
    improvements: Improvements,
    airtime: Airtime,
    floods: Floods,
    requests: RequestHistory,
    discoveries: Discoveries,
    /// The destinations of the data that known neighbors have lately handed to us.
    handed_to_us: TimedMap<Ipv4Addr, (), MAX_ROUTES>,
    /// By source, the neighbor that its packets have lately come from.
    came_from: TimedMap<Ipv4Addr, NeighborId, MAX_ROUTES>,
    screens_transit: bool,
    queue: Queue,
    retransmit: RetransmitBuffer,
    errors: PendingErrors,
    hellos: Hellos,
    avoidance: Avoidance,
    subnets: SubnetRouters,
    gateway: GatewayState,
    postponed: Postponed,
    wait_end: Instant,
    stopped_cleanly: bool,
    random: StdRng,
    effects: VecDeque<Effect>,
}

impl Router {
    pub fn new(
        now: Instant,
        parameters: Parameters,
        start: Start<PersistentState>,
        mut random: StdRng,
    ) -> Self {
        let mut router = Self {
            airtime: Airtime::new(parameters.airtime_share),
            table: RouteTable::new(parameters.clone()),
            neighbors: NeighborTable::new(parameters.clone()),
            discoveries: Discoveries::new(parameters.clone()),
            parameters,
            local: LocalConfig::none(),
            own: OwnNumbers::new(start.numbers(&mut random)),
            radio: RadioStatus::default(),
            qualities: Qualities::default(),
            reporter: Reporter::new(random.random()),
            improvements: Improvements::default(),
            floods: Floods::default(),
            requests: RequestHistory::default(),
            handed_to_us: TimedMap::default(),
            came_from: TimedMap::default(),
            screens_transit: false,
            queue: Queue::default(),
            retransmit: RetransmitBuffer::default(),
            errors: PendingErrors::default(),
            hellos: Hellos::default(),
            avoidance: Avoidance::default(),
            subnets: SubnetRouters::default(),
            gateway: GatewayState::default(),
            postponed: Postponed::default(),
            wait_end: Instant::ORIGIN,
            stopped_cleanly: false,
            random,
            effects: VecDeque::new(),
        };
        router.resume(now, start);
        router
    }

    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    pub fn local(&self) -> &LocalConfig {
        &self.local
    }

    /// Unspecified while there is no interface.
    pub fn address(&self) -> Ipv4Addr {
        self.local.address
    }

    pub fn own_sequence(&self) -> SequenceNumber {
        self.own.current.sequence
    }

    /// Whether floods are so many that each broadcast that can be left out should be.
    pub fn is_busy(&self, now: Instant) -> bool {
        self.airtime.is_crowded(now) || self.floods.are_routes_fleeting(now)
    }

    pub fn airtime(&self) -> &Airtime {
        &self.airtime
    }

    /// For the caller, who alone knows how long a message has become, to charge what it sends.
    pub fn airtime_mut(&mut self) -> &mut Airtime {
        &mut self.airtime
    }

    pub fn configure(&mut self, parameters: Parameters) {
        self.airtime.set_share(parameters.airtime_share);
        self.table.configure(parameters.clone());
        self.neighbors.configure(parameters.clone());
        self.discoveries.configure(parameters.clone());
        self.parameters = parameters;
    }

    /// Takes the interfaces and addresses as they are now, and drops what no longer fits them.
    pub fn attach(&mut self, now: Instant, local: Option<LocalConfig>) {
        self.local = local.unwrap_or_else(LocalConfig::none);
        if !self.is_gateway() {
            self.stop_being_gateway(now);
        }
        let gone = |interface| self.local.interface(interface).is_none();
        let broken = self.table.valid_where(|network, route| {
            gone(route.next_hop.interface)
                || !self.local.is_routable(network)
                || !self.local.is_peer(route.next_hop.address)
        });
        self.neighbors.remove_where(|hop| gone(hop.interface));
        self.break_routes(now, &broken, "its interface changed");
        if self.is_gateway() {
            self.start_being_gateway();
        }
    }

    pub fn receive(&mut self, now: Instant, received: Received) {
        let heard = self.neighbors.hear(now, &received, &self.airtime);
        let outcome = heard.and_then(|()| self.process_or_postpone(now, received));
        self.count(outcome);
    }

    fn process(&mut self, now: Instant, received: Received) -> Outcome {
        Discard::Blacklisted.when(self.is_blacklisted(received.sender.address))?;
        Discard::NoInterface.when(self.local.interface(received.sender.interface).is_none())?;
        match &received.message.body {
            Body::Request(request) => self.on_request(now, *request, received),
            Body::Reply(hello) if received.is_hello() => self.on_hello(now, hello, &received),
            Body::Reply(reply) => self.on_reply(now, *reply, received),
            Body::Error(error) => {
                self.on_route_error(now, error, &received);
                Ok(())
            }
            Body::Acknowledgment => self.on_acknowledgment(now, received.sender),
            Body::Private(private) => {
                let report = private.open::<LinkReport>().ok_or(Discard::UnknownType)??;
                self.on_link_report(now, &report, received.sender);
                Ok(())
            }
        }
    }

    pub fn command(&mut self, now: Instant, command: Command) {
        match command {
            Command::Discover(destination) => self.discover(now, destination),
            Command::Detour(destination) => self.detour(now, destination),
            Command::DeferRetry { destination, until } => {
                self.discoveries.defer_retry(destination, until)
            }
            Command::ProbeRreq(probe) => self.probe(now, probe),
            Command::Avoid(avoided) => self.avoid(now, avoided),
            Command::Bypass(avoided) => self.bypass(now, avoided),
            Command::BypassUntil(avoided, until) => self.bypass_until(now, avoided, until),
            Command::SendAgain(packets) => self.retransmit.send_again(now, packets),
            Command::Blacklist(node) => self.blacklist(now, node),
            Command::Unblacklist(node) => self.avoidance.set_blacklisted(node, false),
            Command::Recall(network, sequence) => self.recall(now, network, sequence),
            Command::Pin(neighbor, mac) => self.pin(now, neighbor, mac),
            Command::UnpinAll => {
                let unpinned = self.neighbors.unpin_all();
                self.effects.extend(unpinned.into_iter().map(|hop| Effect::Pin(hop, None)));
            }
            Command::ScreenTransit(is_on) => self.screens_transit = is_on,
            Command::LinkWorks(neighbor) => self.forward_overheard(now, neighbor),
            Command::NoteDuplicate(received) => self.hear_duplicate(now, &received),
            Command::RequestRrepAck(neighbor) => self.challenge(now, neighbor),
            Command::Flood(outgoing) => {
                let outcome = self.send_after_jitter(now, outgoing);
                self.count(outcome);
            }
            Command::RelayFloodedReply(received) => {
                let outcome = self.on_flooded_reply(now, received);
                self.count(outcome);
            }
        }
    }

    pub fn tick(&mut self, now: Instant) {
        while let Some(network) = self.table.next_expired(now) {
            self.invalidate(now, network, "it expired");
        }
        self.requests.expire(now);
        self.avoidance.expire(now);
        self.run_postponed(now);
        self.run_floods(now);
        self.check_neighbors(now);
        self.retransmit_if_due(now);
        self.run_improvements(now);
        for destination in self.discoveries.due(now) {
            self.advance_discovery(now, destination);
        }
        self.send_route_errors(now);
        self.send_hello_if_due(now);
        self.send_link_report_if_due(now);
        self.save_numbers_if_due(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.table.deadline(),
            self.postponed.deadline(),
            self.neighbors.deadline(),
            self.discoveries.deadline(),
            self.retransmit.deadline(),
            self.errors.deadline(self.parameters.rerr_ratelimit),
            self.hellos.deadline(),
            self.floods.deadline(),
            self.reporter.deadline(),
            self.improvements.deadline(),
            self.avoidance.deadline(),
            self.own.save_due(),
        ])
    }

    pub fn poll(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    fn emit(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    fn send(&mut self, outgoing: Outgoing) {
        self.emit(Effect::Send(outgoing));
    }

    fn announce(&mut self, event: Event) {
        self.emit(Effect::Event(event));
    }

    fn count(&mut self, outcome: Outcome) {
        if let Err(reason) = outcome {
            self.emit(Effect::Discarded(reason));
        }
    }
}
