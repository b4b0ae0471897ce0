//! Route discovery from the originator's side (RFC 3561 sections 6.3, 6.4).

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Router;
use crate::routing::discovery::plan::{Attempt, Kind, Plan};
use crate::routing::discovery::{Purpose, plan};
use crate::routing::{Event, GATEWAY, Outcome, Outgoing, ProbeRreq};
use crate::support::{Discard, Instant};
use crate::wire::cost::PathCost;
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::{Body, Cost, Message, Reply, Request, SequenceNumber};

impl Router {
    /// Whether a reply about this destination may be one that we want.
    pub fn has_requested_lately(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.discoveries.awaits_replies(now, destination)
    }

    /// Whether an honest neighbor may relay a reply about this destination to us, so that one
    /// proves nothing against it.
    pub fn may_get_relayed_replies(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.has_requested_lately(now, destination)
            || self.discoveries.has_flooded(now, destination)
    }

    /// The earliest time at which a request that belongs to no discovery is sent.
    pub fn next_probe_at(&self) -> Instant {
        self.discoveries.probe_at(&self.airtime).max(self.wait_end)
    }

    pub(super) fn probe(&mut self, now: Instant, probe: ProbeRreq) {
        let ProbeRreq { destination, sequence, destination_only, ttl, without } = probe;
        if now < self.next_probe_at() {
            return;
        }
        self.discoveries.count_probe(now);
        let mut message = self.originate(now, destination, sequence, destination_only);
        if let Some(node) = without {
            let avoided = [vec![Avoided::Node(node)], self.avoid_list_for(destination)].concat();
            message.extensions.set(&AvoidList { avoided });
            // A discovery of our own for the same destination still takes that node's replies.
            let own_list = self.discoveries.avoided_for(destination).unwrap_or_default().to_vec();
            self.discoveries.await_replies(now, destination, own_list);
        }
        self.send_request(now, destination, ttl, message);
    }

    pub(super) fn discover(&mut self, now: Instant, destination: Ipv4Addr) {
        let hops = match self.route_to(destination) {
            Some((_, route)) => Ok(route.hops),
            None => match self.discover_for_traffic(now, destination) {
                Ok(()) => return self.discoveries.note_demand(destination),
                Err(reason) => Err(reason),
            },
        };
        self.announce(Event::DiscoveryEnded { destination, hops });
    }

    /// Makes sure that a full discovery is under way.
    pub(super) fn discover_for_traffic(&mut self, now: Instant, destination: Ipv4Addr) -> Outcome {
        // A repair that fails goes on as a salvage, and becomes a full discovery at the next packet.
        if let Some(Purpose::Traffic | Purpose::Repair { .. }) =
            self.discoveries.purpose(destination)
        {
            self.discoveries.note_demand(destination);
            return Ok(());
        }
        let last_hops = self.entry_for(destination).map(|(_, route)| route.hops);
        let avoiding = !self.avoid_list_for(destination).is_empty();
        let plan =
            plan::for_traffic(&self.parameters, last_hops.filter(|hops| *hops > 0), avoiding);
        self.start_discovery(now, destination, Purpose::Traffic, plan)
    }

    pub(super) fn start_discovery(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        purpose: Purpose,
        plan: Plan,
    ) -> Outcome {
        if self.local.interfaces.is_empty() || self.address().is_unspecified() {
            return Err(Discard::NoInterface);
        }
        Discard::BadAddress.when(!self.local.is_remote_host(destination))?;
        self.table.check_not_refused(now, destination.into())?;
        let has_answered = self.entry_for(destination).is_some_and(|(_, route)| route.hops > 0);
        let standing = self.discoveries.standing(now, destination, has_answered);
        if let Some(displaced) = self.discoveries.displaced_by(destination, standing)? {
            self.end_discovery(now, displaced, Err(Discard::TableFull));
        }
        self.discoveries.start(now, destination, purpose, standing, plan);
        self.announce(Event::DiscoveryStarted(destination));
        self.advance_discovery(now, destination);
        Ok(())
    }

    /// Sends the next request, or waits for its turn, or gives up.
    pub(super) fn advance_discovery(&mut self, now: Instant, destination: Ipv4Addr) {
        if let Some(network) = self.discoveries.fail_repair(destination) {
            self.errors.tell_precursors(&mut self.table, network);
            self.send_route_errors(now);
            if self.queue.packets_for(destination) == 0 {
                return self.end_discovery(now, destination, Err(Discard::SearchFailed));
            }
        }
        let Some(purpose) = self.discoveries.purpose(destination) else { return };
        if self.discoveries.hold_back(now, destination, self.wait_end, &self.airtime) {
            return;
        }
        let id = self.own.current.request_id.wrapping_add(1);
        let has_plain_neighbor = self.neighbors.has_plain_neighbor();
        if let Some(attempt) =
            self.discoveries.next_attempt(now, destination, id, has_plain_neighbor)
        {
            return self.send_attempt(now, destination, purpose, attempt);
        }
        if let (Purpose::Traffic, Some(route)) = (purpose, self.table.get_mut(destination.into())) {
            route.discovery_failed = true;
        }
        self.end_discovery(now, destination, Err(Discard::SearchFailed));
    }

    fn send_attempt(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        purpose: Purpose,
        attempt: Attempt,
    ) {
        let avoided = if attempt.avoiding { self.avoid_list_for(destination) } else { Vec::new() };
        let entry = self.entry_for(destination);
        let destination_only = self.parameters.destination_only
            || purpose == Purpose::Detour
            || destination == GATEWAY
            || !avoided.is_empty()
            || entry.is_some_and(|(_, route)| route.doubtful);
        if let Some((network, _)) = entry.filter(|(_, route)| !route.discovery_failed) {
            self.table.keep_invalid_entry(now, network);
        }
        let is_for_others = matches!(purpose, Purpose::Repair { .. } | Purpose::Salvage);
        let sequence = self.sequence_to_ask_for(destination, true);
        let mut message = self.originate(now, destination, sequence, destination_only);
        if !avoided.is_empty() {
            message.extensions.set(&AvoidList { avoided: avoided.clone() });
        }
        if let (Body::Request(request), true) = (&mut message.body, is_for_others) {
            // The destination has nothing to send to this node.
            request.gratuitous = false;
        }
        if attempt.kind == Kind::Thorough {
            let path = PathCost { flags: PathCost::THOROUGH, ..PathCost::new(Cost::ZERO, 0) };
            message.extensions.set(&path);
        }
        self.discoveries.await_replies(now, destination, avoided);
        self.send_request(now, destination, attempt.ttl, message);
    }

    fn send_request(&mut self, now: Instant, destination: Ipv4Addr, ttl: u8, message: Message) {
        let outgoing = Outgoing::broadcast(ttl, message);
        if ttl > 1 {
            self.discoveries.note_flooded(now, destination);
            // Extensions that are added on the way out lengthen the neighbors' jitter.
            let window = self.parameters.node_traversal_time / 2;
            let key = (self.address(), self.own.current.request_id);
            self.floods.follow(now, key, outgoing.clone(), window);
        }
        self.send(outgoing);
    }

    pub(super) fn originate(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        sequence: Option<SequenceNumber>,
        destination_only: bool,
    ) -> Message {
        self.discoveries.take_turn(now);
        self.own.advance_for_request();
        self.save_numbers_if_due(now);
        Message::new(Body::Request(Request {
            join: false,
            repair: false,
            gratuitous: self.parameters.gratuitous_reply,
            destination_only,
            unknown_sequence: sequence.is_none(),
            hop_count: 0,
            id: self.own.current.request_id,
            destination,
            destination_sequence: sequence.unwrap_or_default(),
            originator: self.address(),
            originator_sequence: self.own_sequence(),
        }))
        .with(&PathCost::new(Cost::ZERO, 0))
    }

    /// Ends the discoveries that a valid route to `network` satisfies, whatever message brought it.
    pub(super) fn route_appeared(&mut self, now: Instant, network: Ipv4Net) {
        let Some(hops) = self.entry(network).map(|route| route.hops) else { return };
        for destination in self.discoveries.satisfied_by(network) {
            if let Some(Purpose::Repair { old_hops, .. }) = self.discoveries.purpose(destination)
                && hops > old_hops
            {
                self.report_worse_route(now, network, None);
            }
            self.end_discovery(now, destination, Ok(hops));
        }
    }

    /// A detour ends only with a reply that became the route.
    pub(super) fn reply_arrived(&mut self, now: Instant, reply: &Reply) {
        if let Some(route) = self.entry(reply.network())
            && route.sequence == Some(reply.destination_sequence)
        {
            self.end_discovery(now, reply.destination, Ok(route.hops));
        }
    }

    fn end_discovery(&mut self, now: Instant, destination: Ipv4Addr, hops: Outcome<u8>) {
        if let Some(id) = self.discoveries.end(now, destination, hops.ok()) {
            self.floods.note_reply(self.address(), id);
            self.announce(Event::DiscoveryEnded { destination, hops });
            self.flush_queue(now, destination);
        }
    }
}
