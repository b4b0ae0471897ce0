//! From misses to a test, and from its outcome back to the records.

use std::time::Duration;

use rand::RngExt;

use super::Watchdog;
use super::forwarding_test::{Alarm, ForwardingTest, Outcome};
use super::record::Flow;
use crate::defense::Context;
use crate::observe::{Fate, FlowKey, is_plausible_source};
use crate::routing::{NeighborId, Priority};
use crate::trust::Subject;
use crate::wire::frame::Packet;
use crate::wire::packet::echo_like;

const MAX_TESTS: usize = 8;
const ECHO_SPACING: Duration = Duration::from_millis(15);
/// One reply could come from a link that is just coming back.
const ECHOES_FOR_TOTAL_LOSS: u32 = 2;
/// A bystander misses whole flows for innocent reasons, so it speaks only after this many in a row.
const RUN_FOR_A_BYSTANDER: u32 = 32;
/// With so many recent misses, a flow is tested as soon as others suspect its neighbor.
const MISSES_WORTH_A_TEST: usize = 3;
const RECENT: Duration = Duration::from_secs(4);
const MAX_ECHOES_OUT: usize = 32;
/// After a test that sent copies, which bounds how many an application can get.
const REST: Duration = Duration::from_secs(10);
const FORGIVEN_FOR: Duration = Duration::from_secs(30);
const OUT_OF_EARSHOT_FOR: Duration = Duration::from_secs(300);
const RECEIVER_PROVEN_FOR: Duration = Duration::from_secs(600);
const TEST_PAUSE: Duration = Duration::from_secs(2);

impl Watchdog {
    /// Call it after a miss of a packet like `model`.
    pub(super) fn check_alarms(&mut self, context: &mut Context, key: FlowKey, model: &Packet) {
        let (now, neighbor) = (context.now, key.neighbor);
        let circumstances = self.circumstances(context, neighbor);
        let cap = self.settings.max_miss_rate;
        let Some(flow) = self.matcher.flows.get_mut(&key) else { return };
        let Some(record) = self.records.get_mut(&neighbor) else { return };
        if circumstances.is_overloaded() {
            flow.state.loss.restart();
            record.loss.restart();
            if key.is_first_hand && flow.is_mostly_missed() {
                self.open_test(context, key, Alarm::PartialLoss);
            }
            return;
        }
        if !key.is_first_hand {
            let is_near = context.router.qualities().is_measured(now, neighbor)
                && !circumstances.is_link_lossy;
            if flow.state.loss.run >= RUN_FOR_A_BYSTANDER && circumstances.can_hear && is_near {
                self.open_test(context, key, Alarm::Overheard);
            }
            return;
        }
        let run = flow.state.loss.run.max(record.loss.run);
        if [&flow.state.loss, &record.loss]
            .iter()
            .any(|loss| loss.is_total_within(ECHOES_FOR_TOTAL_LOSS, cap))
            && now >= record.next_echo_at
            && !self.tests.contains_key(&neighbor)
            && context.router.airtime().allows(now, Priority::Test)
        {
            let claims_address =
                context.router.route_to(key.destination).is_some_and(|(_, route)| route.hops == 1);
            // If the destination is another address of the neighbor, that will answer too.
            let targets = [claims_address.then_some(key.destination), Some(neighbor.address)];
            for target in targets.into_iter().flatten() {
                let tag = context.random.random();
                if record.echoes.len() >= MAX_ECHOES_OUT {
                    record.echoes.pop_first();
                }
                record.echoes.insert(tag, now);
                let echo = echo_like(model, context.router.address(), target, tag);
                context.hand_over(neighbor, &echo);
            }
            record.next_echo_at =
                now + ECHO_SPACING.max(2 * circumstances.round_trip) * run.min(64).div_ceil(8);
        }
        if flow.state.loss.is_partial() || record.loss.is_partial() {
            self.open_test(context, key, Alarm::PartialLoss);
        }
    }

    /// Tests nodes that others suspect, since traffic may leave them before we raise an alarm.
    pub(super) fn look_into(&mut self, context: &mut Context, subjects: &[Subject]) {
        let now = context.now;
        let is_named = |node| {
            subjects.iter().any(|subject| match *subject {
                Subject::Node(named) => named == node,
                Subject::Link(one, other) => [one, other].contains(&node),
            })
        };
        for key in self.matcher.flows.keys_where(|key, flow| {
            let misses =
                flow.packets.iter().filter(|sent| sent.fate == Fate::Missed && !sent.is_copy);
            let new =
                misses.filter(|sent| sent.at > flow.state.examined_at && now - sent.at < RECENT);
            key.is_first_hand
                && is_named(key.neighbor.address)
                && new.count() >= MISSES_WORTH_A_TEST
        }) {
            self.open_test(context, key, Alarm::PartialLoss);
        }
    }

    pub(super) fn handle_echo_reply(&mut self, context: &mut Context, reply: &Packet) {
        let (now, tag, cap) = (context.now, reply.transport_word, self.settings.max_miss_rate);
        for neighbor in self.records.keys_where(|hop, _| hop.address == reply.source) {
            let test = self.tests.get_mut(&neighbor);
            let in_test = test.and_then(|test| test.round.handle_echo_reply(now, tag));
            let record = self.record(now, neighbor);
            let after_miss = record.echoes.remove(&tag).map(|sent_at| now - sent_at);
            in_test.or(after_miss).into_iter().for_each(|trip| record.note_echo(now, trip));
            if after_miss.is_none() {
                continue;
            }
            record.echoes_answered += 1;
            let (answered, overall) = (record.echoes_answered, record.loss.clone());
            let flows = self.matcher.flows.iter().filter(|(key, flow)| {
                key.neighbor == neighbor
                    && key.is_first_hand
                    && flow.state.excused_until <= now
                    && flow.state.loss.run > 0
                    && (flow.state.loss.is_total(cap) || overall.is_total(cap))
            });
            let worst = flows.map(|(key, flow)| (flow.state.loss.run, *key)).max();
            if let Some((run, key)) = worst.filter(|_| answered >= ECHOES_FOR_TOTAL_LOSS) {
                self.open_test(context, key, Alarm::TotalLoss(run.max(overall.run)));
            }
        }
    }

    pub(super) fn open_test(&mut self, context: &mut Context, key: FlowKey, alarm: Alarm) {
        let (now, neighbor) = (context.now, key.neighbor);
        // A total-loss alarm preempts any other test that has sent no copies yet.
        let is_busy = self.tests.get(&neighbor).map_or(self.tests.len() >= MAX_TESTS, |test| {
            !matches!(alarm, Alarm::TotalLoss(_))
                || matches!(test.alarm, Alarm::TotalLoss(_))
                || test.has_sent_copies()
        });
        let circumstances = self.circumstances(context, neighbor);
        if is_busy
            || context.router.is_blacklisted(neighbor.address)
            || circumstances.is_overloaded()
                && !self.matcher.flows.get(&key).is_some_and(Flow::is_mostly_missed)
            || !context.router.airtime().allows(now, Priority::Test)
            || matches!(alarm, Alarm::PartialLoss | Alarm::Overheard)
                && self.test_backoff.take(now, key, TEST_PAUSE, 8).is_none()
        {
            return;
        }
        let local = context.router.local();
        let is_fair_test = key.source == local.address || is_plausible_source(local, key.source);
        let record = self.record(now, neighbor);
        let may_copy = is_fair_test && key.is_first_hand && now >= record.next_test_at;
        record.loss.restart();
        record.forget_echoes();
        let mut forgiven_at = None;
        if let Some(flow) = self.matcher.flows.get_mut(&key) {
            flow.state.loss.restart();
            flow.state.examined_at = now;
            forgiven_at = flow.state.forgiven_at.filter(|at| now - *at < FORGIVEN_FOR);
        }
        let test = ForwardingTest::open(context, key, alarm, may_copy, circumstances, forgiven_at);
        self.tests.insert(neighbor, test);
    }

    pub(super) fn advance_test(&mut self, context: &mut Context, neighbor: NeighborId) {
        let (now, circumstances) = (context.now, self.circumstances(context, neighbor));
        let Some(mut test) = self.tests.remove(&neighbor) else { return };
        let key = test.key;
        // A copy outside the sample would go unheard.
        let is_sampled = context.log.is_sampled(key.source, key.destination);
        let outcome = match self.matcher.flows.get_mut(&key) {
            _ if context.router.is_blacklisted(neighbor.address) => Some(Outcome::Convicted),
            _ if is_sampled && test.has_sent_copies() => Some(Outcome::Undecided),
            Some(flow) => test.advance(context, &self.settings, flow, circumstances),
            None => Some(Outcome::Undecided),
        };
        self.reschedule(now, key);
        let Some(outcome) = outcome else {
            return drop(self.tests.insert(neighbor, test));
        };
        tracing::debug!("the test of {} for {:?} ended: {outcome:?}", neighbor.address, test.alarm);
        let cap = self.settings.max_miss_rate;
        let record = self.record(now, neighbor);
        record.loss.restart();
        if test.has_sent_copies() {
            record.next_test_at = now + REST;
        }
        match (outcome, test.alarm) {
            (Outcome::Cleared(_), Alarm::UnknownNextHop(receiver)) => {
                self.proven_receivers.insert(receiver, (), now + RECEIVER_PROVEN_FOR);
            }
            (Outcome::Cleared(miss_rate), _) => record.set_baseline(now, miss_rate.min(cap)),
            (Outcome::OutOfEarshot, _) => {
                self.matcher.ignore(neighbor, key.destination, now + OUT_OF_EARSHOT_FOR);
            }
            (Outcome::Undecided | Outcome::Convicted, _) => {}
        }
        if let Some(flow) = self.matcher.flows.get_mut(&key) {
            flow.state.loss.restart();
            flow.state.forgiven_at = flow.state.forgiven_at.max(test.forgiven_at);
        }
    }
}
