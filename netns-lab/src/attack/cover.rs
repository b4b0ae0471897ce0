//! How a dropper covers its tracks: false counts, false receipts and false excuses.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::defense::Context;
use aodvd::observe::Observation;
use aodvd::routing::{Direction, NeighborId, Outgoing, Received};
use aodvd::support::{Instant, RateLimit, TimedMap};
use aodvd::wire::audit::{Case, Count, Monitor, Query, Receipts, Report};
use aodvd::wire::{Body, Message, RouteError, Unreachable};
use serde::{Deserialize, Serialize};

use super::false_faults::FalseFaults;

const MAX_CASES: usize = 256;
const CASE_KEPT: Duration = Duration::from_secs(60);
const HOLD: Duration = Duration::from_millis(250);

/// What an attacker tells those who ask about the packets that it was handed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Story {
    /// Whatever its daemon has counted.
    #[default]
    Truth,
    /// It has forwarded them all.
    Forwarded,
    /// It never got the ones that it dropped.
    NeverReceived,
    /// It neither answers an audit nor passes it on.
    Silence,
    /// It has forwarded them all, and it holds each query back to make the next count fit.
    Delay,
    /// It has forwarded them all, and pleads that a link to some other node has just broken.
    Slander,
}

struct Tally {
    began: Instant,
    next: Option<NeighborId>,
    received: Count,
    forwarded: Count,
    last_round: Option<u8>,
}

pub struct Cover {
    tallies: TimedMap<Case, Tally, MAX_CASES>,
    held: TimedMap<(Case, u8), NeighborId, MAX_CASES>,
    errors: RateLimit,
    faults: FalseFaults,
}

impl Cover {
    pub fn new() -> Self {
        Self {
            tallies: TimedMap::default(),
            held: TimedMap::default(),
            errors: RateLimit::default(),
            faults: FalseFaults::default(),
        }
    }

    /// Says whether it has dealt with the message, in place of the honest daemon.
    pub fn take_audit(&mut self, context: &mut Context, story: Story, received: &Received) -> bool {
        let own_address = context.router.address();
        if story == Story::Truth {
            return false;
        }
        if let Some(Ok(Monitor { case, next })) = received.message.open() {
            if next == own_address && story != Story::Silence && !self.tallies.contains(&case) {
                self.begin(context, case);
            }
        } else if let Some(Ok(query)) = received.message.open::<Query>() {
            if query.next == own_address {
                self.report(context, story, &query);
            }
        } else {
            return self.faults.intercept(context, story, received);
        }
        true
    }

    pub fn take_data(&mut self, context: &mut Context, excuses: bool, data: &Observation) {
        let (source, destination) = (data.packet.source, data.packet.destination);
        for case in self
            .tallies
            .keys_where(|case, _| (case.source, case.destination) == (source, destination))
        {
            let Some(tally) = self.tallies.get_mut(&case) else { continue };
            match data.direction {
                Direction::Arrived => tally.received.packets += u64::from(data.weight),
                Direction::Sent => tally.forwarded.packets += u64::from(data.weight),
            }
        }
        let router = context.router;
        if excuses
            && data.direction == Direction::Arrived
            && destination != router.address()
            && self.errors.take(context.now, router.parameters().rerr_ratelimit)
        {
            let sequence = router.entry_for(destination).and_then(|(_, route)| route.sequence);
            let unreachable =
                vec![Unreachable { destination, sequence: sequence.unwrap_or_default() }];
            let error = Body::Error(RouteError { no_delete: false, unreachable });
            context.send(Outgoing::broadcast(1, Message::new(error)));
        }
    }

    /// Answers a watchdog's question before the honest daemon can.
    pub fn take_question(context: &mut Context, story: Story, asker: Ipv4Addr, message: &Message) {
        if let Some(Ok(question)) = message.open::<Receipts>()
            && question.kind == Receipts::QUESTION
            && matches!(story, Story::Forwarded | Story::Delay)
        {
            context.send_end_to_end(
                asker,
                Message::private(&Receipts { kind: Receipts::ANSWER, ..question }),
            );
        }
    }

    pub fn tick(&mut self, context: &mut Context) {
        while let Some(((case, round), next)) = self.held.pop_due(context.now) {
            context.send(Outgoing::to(
                next,
                Message::private(&Query { case, round, next: next.address }),
            ));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.next_deadline()
    }

    fn begin(&mut self, context: &mut Context, case: Case) {
        let next = context.router.route_to(case.destination).map(|(_, route)| route.next_hop);
        let (received, forwarded) = Default::default();
        let tally = Tally { began: context.now, next, received, forwarded, last_round: None };
        self.tallies.insert(case, tally, context.now + CASE_KEPT);
        if let Some(next) = next {
            context
                .send(Outgoing::to(next, Message::private(&Monitor { case, next: next.address })));
        }
    }

    fn report(&mut self, context: &mut Context, story: Story, &Query { case, round, .. }: &Query) {
        let Some(tally) =
            self.tallies.get_mut(&case).filter(|tally| tally.last_round < Some(round))
        else {
            return;
        };
        tally.last_round = Some(round);
        let count = if story == Story::NeverReceived { tally.forwarded } else { tally.received };
        let report = Report {
            case,
            round,
            subject: context.router.address(),
            next: tally.next.map_or(case.destination, |next| next.address),
            received: count,
            forwarded: count,
            elapsed: context.now - tally.began,
        };
        context.send_end_to_end(case.source, Message::private(&report));
        if let Some(next) = tally.next {
            let hold = if story == Story::Delay { HOLD } else { Duration::ZERO };
            self.held.insert((case, round), next, context.now + hold);
        }
    }
}
