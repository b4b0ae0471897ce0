//! `watchdog`: the second mechanism of Kolade, Zuhairi, Dao and Khan.
//!
//! Each packet that a neighbor is handed is matched with its overheard forward ([`counting`]).
//! Too many misses raise an alarm ([`loss_detector`]), and a [`forwarding_test`] finds out whether
//! they have an innocent cause. `docs/watchdog.md` gives the method and its limits.

mod alarms;
mod circumstances;
mod counting;
mod evidence;
mod forwarding_test;
mod loss_detector;
mod record;
mod round;
mod settings;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use self::forwarding_test::ForwardingTest;
use self::record::{Flow, FlowState, Record};
pub use self::settings::Settings;
use super::{Context, Defense, Event, Status};
use crate::auth::Verified;
use crate::observe::{CaptureEvent, FlowKey, ForwardMatcher, Observation};
use crate::routing::{self, Direction, NeighborId, Outgoing};
use crate::support::{Backoff, Instant, TimedMap, TokenBucket};
use crate::trust::Verdict;
use crate::wire::audit::Receipts;
use crate::wire::extension::AvoidList;
use crate::wire::frame::Mac;
use crate::wire::packet::Notification;
use crate::wire::{Body, Message, ROUTED_PORT};

pub const NAME: &str = "watchdog";

const MAX_NEIGHBORS: usize = 512;
const MAX_FLOWS: usize = 256;
/// Linux and ns-3 repeat an ARP request after a second, and one repeat may go unheard.
const ARP_REPEATED_WITHIN: Duration = Duration::from_millis(2200);

#[derive(Default)]
pub struct Watchdog {
    settings: Settings,
    matcher: ForwardMatcher<FlowState>,
    records: TimedMap<NeighborId, Record, MAX_NEIGHBORS>,
    tests: BTreeMap<NeighborId, ForwardingTest>,
    /// Stations that only receive, as far as we can hear, but whose packets arrive.
    proven_receivers: TimedMap<Mac, (), MAX_NEIGHBORS>,
    /// Neighbors, and the addresses whose MAC they have lately asked for.
    resolving: TimedMap<(NeighborId, Ipv4Addr), (), MAX_NEIGHBORS>,
    /// Spaces the tests of a flow whose partial loss lasts.
    test_backoff: Backoff<FlowKey, MAX_FLOWS>,
    answers: TokenBucket<100, 10>,
}

impl Watchdog {
    pub fn new(settings: Settings) -> Self {
        Self { settings, matcher: ForwardMatcher::new(true), ..Self::default() }
    }

    fn handle_data(&mut self, context: &mut Context, data: &Observation) {
        let (packet, local) = (data.packet, context.router.local());
        self.count(context, &data.transfer());
        let is_for_us = data.direction == Direction::Arrived && local.is_own(packet.destination);
        match packet.icmp.filter(|_| is_for_us) {
            Some(Notification::EchoReply) => self.handle_echo_reply(context, &packet),
            Some(Notification::PortClosed(ROUTED_PORT)) => {
                self.tests.values_mut().for_each(|test| test.handle_closed_port(packet.source));
            }
            _ => {}
        }
    }

    fn handle_capture(&mut self, context: &Context, event: &CaptureEvent) {
        let now = context.now;
        match *event {
            CaptureEvent::Audible(station) => self.matcher.handle_audible(now, station),
            CaptureEvent::NotReceived { neighbor, digest } => {
                for flow in self.flows(|key| key.neighbor == neighbor) {
                    flow.packets.retain(|sent| sent.digest != digest);
                }
            }
            CaptureEvent::Unrouted(_) => {}
            CaptureEvent::Congested => self.flows(|_| true).for_each(|flow| flow.doubt(now)),
            // A neighbor that has to ask twice for a MAC holds the packets for that node meanwhile.
            CaptureEvent::Resolving { neighbor, target } => {
                let until = now + ARP_REPEATED_WITHIN;
                self.resolving.expire(now);
                if self.resolving.contains(&(neighbor, target)) {
                    self.flows(|key| key.neighbor == neighbor).for_each(|flow| flow.doubt(until));
                }
                self.resolving.insert((neighbor, target), (), until);
            }
            CaptureEvent::Overrun { .. } => {
                self.flows(|_| true).for_each(|flow| flow.interrupt(now))
            }
            CaptureEvent::Resampled(ref rule) => {
                for (&FlowKey { source, destination, .. }, flow) in self.matcher.flows.iter_mut() {
                    let mut sampled = context.log.lately_sampled(now);
                    if rule.default_shift > 0
                        || sampled
                            .any(|flow| (flow.source, flow.destination) == (source, destination))
                    {
                        flow.interrupt(now);
                    }
                }
            }
        }
    }

    /// Returns the answer, if it is a question that our budget allows.
    fn handle_receipts(
        &mut self,
        context: &Context,
        sender: Ipv4Addr,
        receipts: Receipts,
        is_limited: bool,
    ) -> Option<Message> {
        if receipts.kind == Receipts::QUESTION {
            return (!is_limited || self.answers.take(context.now)).then(|| {
                Message::private(&context.log.answer(context.now, context.router, receipts))
            });
        }
        self.tests.values_mut().for_each(|test| test.handle_answer(context, sender, &receipts));
        None
    }

    fn flows(&mut self, wanted: impl Fn(&FlowKey) -> bool) -> impl Iterator<Item = &mut Flow> {
        self.matcher.flows.iter_mut().filter_map(move |(key, flow)| wanted(key).then_some(flow))
    }
}

impl Defense for Watchdog {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let (now, sender) = (context.now, received.sender);
        match &received.message.body {
            Body::Error(error) if !error.no_delete => {
                for unreachable in &error.unreachable {
                    // A subnet is named by its first address.
                    let is_named = |destination| {
                        let entry = context.router.entry_for(destination);
                        entry.map_or(destination, |(network, _)| network.addr())
                            == unreachable.destination
                    };
                    self.excuse(now, sender, is_named);
                }
            }
            Body::Request(request) => {
                if request.originator == sender.address {
                    // A local repair holds the packets.
                    self.excuse(now, sender, |destination| destination == request.destination);
                }
                if let Some(AvoidList { avoided }) = received.message.extensions.get() {
                    self.look_into(context, &avoided);
                }
            }
            Body::Private(_) => {
                let Some(Ok(receipts)) = received.message.open::<Receipts>() else {
                    return Some(received);
                };
                // Authentication gives each neighbor its own budget, which no other can use up.
                let is_limited = !context.is_authenticated();
                if let Some(answer) =
                    self.handle_receipts(context, sender.address, receipts, is_limited)
                {
                    context.send(Outgoing::to(sender, answer));
                }
                return None;
            }
            _ => {}
        }
        Some(received)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        let now = context.now;
        self.matcher.expire(now);
        match event {
            Event::Data(data) => self.handle_data(context, data),
            Event::Overheard(data) => self.count(context, data),
            Event::Capture(event) => self.handle_capture(context, event),
            Event::EndToEnd { sender, message } => {
                let Some(Ok(receipts)) = message.open() else { return };
                if let Some(answer) = self.handle_receipts(context, *sender, receipts, true) {
                    context.send_end_to_end(*sender, answer);
                }
            }
            Event::Verdict(Verdict::Suspected(finding)) if finding.detector != NAME => {
                self.look_into(context, &[finding.subject]);
            }
            Event::Routing(routing::Event::LinkLost(address)) => {
                self.flows(|key| key.neighbor.address == *address)
                    .for_each(|flow| flow.interrupt(now));
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        while let Some(key) = self.matcher.flows.first_due(context.now) {
            self.count_misses(context, key);
        }
        let due = self.tests.iter().filter(|(_, test)| test.deadline() <= context.now);
        for neighbor in due.map(|(neighbor, _)| *neighbor).collect::<Vec<_>>() {
            self.advance_test(context, neighbor);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.tests
            .values()
            .map(ForwardingTest::deadline)
            .chain(self.matcher.flows.next_deadline())
            .min()
    }

    fn watches_data(&self) -> bool {
        true
    }

    fn describe(&self, _context: &mut Context, status: &mut Status) {
        for (neighbor, record) in self.records.iter() {
            let shown = status.forwarding.entry(neighbor.address).or_default();
            shown.forwarded += record.counts.forwarded;
            shown.overheard += record.counts.overheard;
            shown.dropcount += record.counts.dropcount;
        }
    }
}
