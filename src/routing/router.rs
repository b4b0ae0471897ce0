//! The router's state, and the doors through which everything enters and leaves.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use rand::RngExt;
use rand::rngs::StdRng;

use super::avoidance::Avoidance;
use super::flood::Floods;
use super::gateway::{DEFAULT_ROUTE, GatewayState};
use super::hello::Hellos;
use super::improvement::Improvements;
use super::neighbors::{MAX_NEIGHBORS, Neighbors};
use super::own_numbers::OwnNumbers;
use super::pins::{MAX_PINS, Pins};
use super::postponed::Postponed;
use super::quality::Qualities;
use super::queue::Queue;
use super::radio::FrameCounts;
use super::reporter::Reporter;
use super::request::RequestHistory;
use super::resend::Backlogs;
use super::route_error::PendingErrors;
use super::searches::Searches;
use super::subnet::Rivals;
use super::table::{MAX_ROUTES, Refused, Table};
use super::{
    Airtime, Command, Effect, Event, LocalConfig, Outgoing, Parameters, PersistentState, Received,
    Start,
};
use crate::support::{Discard, Instant, TimedMap, earliest};
use crate::wire::cost::LinkReport;
use crate::wire::{Body, SequenceNumber};

/// One node's AODV, without sockets or a clock.
///
/// Give it inputs with the present time, which must never go back. After each, take effects from
/// [`poll`](Self::poll) until there are none and carry them out in order. Call
/// [`tick`](Self::tick) when [`deadline`](Self::deadline) has come.
pub struct Router {
    pub(super) parameters: Parameters,
    pub(super) local: LocalConfig,
    pub(super) own: OwnNumbers,
    pub(super) table: Table,
    pub(super) refused: Refused,
    pub(super) neighbors: Neighbors,
    /// Until when links count as likely to break.
    pub(super) unsettled_until: Instant,
    /// Until when failed frames may be the doing of a full channel.
    pub(super) congested_until: Instant,
    pub(super) qualities: Qualities,
    pub(super) reporter: Reporter,
    pub(super) improvements: Improvements,
    pub(super) airtime: Airtime,
    pub(super) floods: Floods,
    pub(super) pins: Pins,
    pub(super) requests: RequestHistory,
    pub(super) searches: Searches,
    /// The destinations of the data that known neighbors have lately handed to us.
    pub(super) handed_to_us: TimedMap<Ipv4Addr, ()>,
    pub(super) queue: Queue,
    pub(super) backlogs: Backlogs,
    pub(super) errors: PendingErrors,
    pub(super) hellos: Hellos,
    pub(super) avoidance: Avoidance,
    pub(super) frame_counts: FrameCounts,
    pub(super) rivals: Rivals,
    pub(super) gateway: GatewayState,
    pub(super) postponed: Postponed,
    pub(super) wait_end: Instant,
    pub(super) stopped_cleanly: bool,
    pub(super) random: StdRng,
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
            parameters,
            local: LocalConfig::none(),
            own: OwnNumbers::new(start.numbers(&mut random)),
            table: Table::new(MAX_ROUTES),
            refused: Refused::new(MAX_ROUTES),
            neighbors: Neighbors::new(MAX_NEIGHBORS),
            unsettled_until: Instant::ORIGIN,
            congested_until: Instant::ORIGIN,
            qualities: Qualities::new(),
            reporter: Reporter::new(random.random()),
            improvements: Improvements::new(),
            floods: Floods::new(),
            pins: Pins::new(MAX_PINS),
            requests: RequestHistory::default(),
            searches: Searches::default(),
            handed_to_us: TimedMap::new(MAX_ROUTES),
            queue: Queue::default(),
            backlogs: Backlogs::default(),
            errors: PendingErrors::default(),
            hellos: Hellos::default(),
            avoidance: Avoidance::default(),
            frame_counts: FrameCounts::new(MAX_NEIGHBORS),
            rivals: Rivals::new(),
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
        self.parameters = parameters;
    }

    /// Takes the interfaces and addresses as they are now, and drops what no longer fits them.
    pub fn attach(&mut self, now: Instant, local: Option<LocalConfig>) {
        self.local = local.unwrap_or_else(LocalConfig::none);
        if !self.is_gateway() {
            self.stop_being_gateway(now);
        }
        let gone = |interface| self.local.interface(interface).is_none();
        let broken = self.valid_routes_where(|network, route| {
            gone(route.next_hop.interface)
                || !self.local.is_routable(network)
                || !self.local.is_peer(route.next_hop.address)
        });
        for neighbor in self.neighbors.keys_where(|hop, _| gone(hop.interface)) {
            self.neighbors.remove(&neighbor);
        }
        self.break_routes(now, &broken, "its interface changed");
        if self.is_gateway() {
            // Neighbors may still route through us under the number that we had as a client.
            let former = self.entry(DEFAULT_ROUTE).and_then(|route| route.sequence);
            self.gateway.given = SequenceNumber::newest(self.gateway.given, former);
        }
    }

    pub fn receive(&mut self, now: Instant, received: Received) {
        let outcome = self.hear(now, &received).and_then(|()| {
            self.postpone_if_needed(now, received).map_or(Ok(()), |ready| self.process(now, ready))
        });
        self.count(outcome);
    }

    pub(super) fn process(&mut self, now: Instant, received: Received) -> Result<(), Discard> {
        if self.is_blacklisted(received.sender.address) {
            return Err(Discard::Blacklisted);
        }
        if self.local.interface(received.sender.interface).is_none() {
            return Err(Discard::NoInterface);
        }
        match &received.message.body {
            Body::Request(request) => self.on_request(now, *request, received),
            Body::Reply(hello) if received.is_hello() => self.on_hello(now, hello, &received),
            Body::Reply(reply) => self.on_reply(now, *reply, received),
            Body::Error(error) => {
                self.on_route_error(now, error, &received);
                Ok(())
            }
            Body::Acknowledgment => self.on_acknowledgment(now, received.sender),
            Body::Private(notice) => {
                let report = notice.open::<LinkReport>().ok_or(Discard::UnknownType)??;
                self.on_link_report(now, &report, received.sender);
                Ok(())
            }
        }
    }

    pub fn command(&mut self, now: Instant, command: Command) {
        match command {
            Command::Discover(destination) => self.discover(now, destination),
            Command::Detour(destination) => self.detour(now, destination),
            Command::DeferRetry { destination, until } => self.searches.linger(destination, until),
            Command::Confirm { destination, without } => self.confirm(now, destination, without),
            Command::Ask { destination, sequence, destination_only } => {
                self.ask(now, destination, sequence, destination_only);
            }
            Command::AskEveryone(destination) => self.ask_everyone(now, destination),
            Command::Avoid(avoided) => self.avoid(now, avoided),
            Command::Bypass(avoided) => self.bypass(now, avoided),
            Command::Blacklist(node) => self.ban(now, node),
            Command::Unblacklist(node) => self.unban(node),
            Command::Pin(neighbor, mac) => self.pin(now, neighbor, mac),
            Command::UnpinAll => self.unpin_where(|_| true),
            Command::LinkWorks(neighbor) => self.forward_overheard(now, neighbor),
            Command::NoteCopy(received) => self.note_copy(now, &received),
            Command::RequestRrepAck(neighbor) => self.challenge(now, neighbor),
            Command::Flood(outgoing) => self.send_after_jitter(now, outgoing),
            Command::RelayFlood(received) => {
                let outcome = self.on_flooded_reply(now, received);
                self.count(outcome);
            }
        }
    }

    pub fn tick(&mut self, now: Instant) {
        self.expire_routes(now);
        self.requests.expire(now);
        self.avoidance.expire(now);
        self.run_postponed(now);
        self.run_floods(now);
        self.check_neighbors(now);
        self.resend_backlogs(now);
        self.run_improvements(now);
        self.run_searches(now);
        self.send_route_errors(now);
        self.send_hello_if_due(now);
        self.send_link_report_if_due(now);
        self.save_numbers_if_due(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.table.next_deadline(),
            self.postponed.deadline(),
            self.neighbors.next_deadline(),
            self.searches.deadline(),
            self.backlogs.deadline(),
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

    pub(super) fn emit(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub(super) fn send(&mut self, outgoing: Outgoing) {
        self.emit(Effect::Send(outgoing));
    }

    pub(super) fn announce(&mut self, event: Event) {
        self.emit(Effect::Event(event));
    }

    pub(super) fn count(&mut self, outcome: Result<(), Discard>) {
        if let Err(reason) = outcome {
            self.emit(Effect::Discarded(reason));
        }
    }
}
