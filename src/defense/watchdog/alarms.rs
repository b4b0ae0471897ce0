//! From misses to a trial, and from its outcome back to the records.

use std::time::Duration;

use rand::RngExt;

use super::Watchdog;
use super::book::is_plausible_source;
use super::trial::{Alarm, Outcome, Trial};
use super::watch::{Key, Watch};
use crate::defense::Context;
use crate::routing::{NeighborId, Priority};
use crate::trust::Subject;
use crate::wire::frame::Packet;
use crate::wire::packet::echo_like;

const ECHO_SPACING: Duration = Duration::from_millis(15);
/// One reply could come from a link that is just coming back.
const ECHOES_FOR_A_STALL: u32 = 2;
/// A bystander misses whole flows for innocent reasons, so it speaks only after this many in a row.
const RUN_FOR_A_BYSTANDER: u32 = 32;
const MAX_ECHOES_OUT: usize = 32;
/// After a trial that sent copies, which bounds how many an application can get.
const REST: Duration = Duration::from_secs(10);
const FORGIVEN_FOR: Duration = Duration::from_secs(30);
const OUT_OF_EARSHOT_FOR: Duration = Duration::from_secs(300);
const RECEIVER_PROVEN_FOR: Duration = Duration::from_secs(600);

impl Watchdog {
    /// Call it after a miss of a packet like `model`.
    pub(super) fn check_alarms(&mut self, context: &mut Context, key: Key, model: &Packet) {
        let (now, neighbor) = (context.now, key.neighbor);
        let (circumstances, cap) =
            (self.circumstances(context, neighbor), self.settings.max_miss_rate);
        let (Some(watch), Some(record)) =
            (self.watches.get_mut(&key), self.records.get_mut(&neighbor))
        else {
            return;
        };
        if circumstances.is_overloaded() {
            watch.meter.restart();
            record.meter.restart();
            if key.is_first_hand && watch.is_mostly_missed() {
                self.open_trial(context, key, Alarm::Drift);
            }
            return;
        }
        if !key.is_first_hand {
            let is_near = context.router.is_measured(now, neighbor) && !circumstances.is_link_lossy;
            if watch.meter.run >= RUN_FOR_A_BYSTANDER && circumstances.can_hear && is_near {
                self.open_trial(context, key, Alarm::Overheard);
            }
            return;
        }
        let run = watch.meter.run.max(record.meter.run);
        if [&watch.meter, &record.meter]
            .iter()
            .any(|meter| meter.stalls_within(ECHOES_FOR_A_STALL, cap))
            && now >= record.next_echo_at
            && !self.trials.contains(&neighbor)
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
                context
                    .hand_over(neighbor, &echo_like(model, context.router.address(), target, tag));
            }
            record.next_echo_at =
                now + ECHO_SPACING.max(2 * circumstances.round_trip) * run.min(64).div_ceil(8);
        }
        if watch.meter.has_drifted() || record.meter.has_drifted() {
            self.open_trial(context, key, Alarm::Drift);
        }
    }

    /// Traffic is about to leave these, perhaps before our own meters have had enough of it.
    pub(super) fn look_into(&mut self, context: &mut Context, subjects: &[Subject]) {
        let now = context.now;
        let is_named = |node| {
            subjects.iter().any(|subject| match *subject {
                Subject::Node(named) => named == node,
                Subject::Link(one, other) => [one, other].contains(&node),
            })
        };
        for key in self.watches.keys_where(|key, watch| {
            key.is_first_hand && is_named(key.neighbor.address) && watch.has_unexamined_misses(now)
        }) {
            self.open_trial(context, key, Alarm::Drift);
        }
    }

    pub(super) fn take_echo_reply(&mut self, context: &mut Context, reply: &Packet) {
        let (now, tag, cap) = (context.now, reply.transport_word, self.settings.max_miss_rate);
        for neighbor in self.records.keys_where(|hop, _| hop.address == reply.source) {
            let in_trial =
                self.trials.get_mut(&neighbor).and_then(|trial| trial.echo_answered(now, tag));
            let record = self.record(now, neighbor);
            let after_miss = record.echoes.remove(&tag).map(|sent_at| now - sent_at);
            in_trial.or(after_miss).into_iter().for_each(|trip| record.note_echo(now, trip));
            if after_miss.is_none() {
                continue;
            }
            record.echoes_answered += 1;
            let (answered, overall) = (record.echoes_answered, record.meter.clone());
            let watches = self.watches.iter().filter(|(key, watch)| {
                key.neighbor == neighbor
                    && key.is_first_hand
                    && watch.excused_until <= now
                    && watch.meter.run > 0
                    && (watch.meter.has_stalled(cap) || overall.has_stalled(cap))
            });
            let worst = watches.map(|(key, watch)| (watch.meter.run, *key)).max();
            if let Some((run, key)) = worst.filter(|_| answered >= ECHOES_FOR_A_STALL) {
                self.open_trial(context, key, Alarm::Stall(run.max(overall.run)));
            }
        }
    }

    pub(super) fn open_trial(&mut self, context: &mut Context, key: Key, alarm: Alarm) {
        let (now, neighbor) = (context.now, key.neighbor);
        // A stall is urgent, so it takes the place of a look into something else.
        let is_busy = self.trials.get(&neighbor).map_or(self.trials.is_full(), |trial| {
            !matches!(alarm, Alarm::Stall(_))
                || matches!(trial.alarm, Alarm::Stall(_))
                || trial.has_sent_copies()
        });
        let circumstances = self.circumstances(context, neighbor);
        if is_busy
            || context.router.is_blacklisted(neighbor.address)
            || circumstances.is_overloaded()
                && !self.watches.get(&key).is_some_and(Watch::is_mostly_missed)
            || !context.router.airtime().allows(now, Priority::Test)
            || matches!(alarm, Alarm::Drift | Alarm::Overheard)
                && self.looks.take(now, key).is_none()
        {
            return;
        }
        let local = context.router.local();
        let is_fair_test = key.source == local.address || is_plausible_source(local, key.source);
        let record = self.record(now, neighbor);
        let may_copy = is_fair_test && key.is_first_hand && now >= record.next_trial_at;
        record.meter.restart();
        record.forget_echoes();
        let mut forgiven_at = None;
        if let Some(watch) = self.watches.get_mut(&key) {
            watch.meter.restart();
            watch.examined_at = now;
            forgiven_at = watch.forgiven_at.filter(|at| now - *at < FORGIVEN_FOR);
        }
        let trial = Trial::open(context, key, alarm, may_copy, circumstances, forgiven_at);
        self.trials.insert(neighbor, trial, now);
    }

    pub(super) fn advance_trial(&mut self, context: &mut Context, neighbor: NeighborId) {
        let (now, circumstances) = (context.now, self.circumstances(context, neighbor));
        let Some(mut trial) = self.trials.remove(&neighbor) else { return };
        let key = trial.key;
        // A copy outside the sample would go unheard.
        let is_thinned = self.sampling.shift_of(key.source, key.destination) > 0;
        let outcome = match self.watches.get_mut(&key) {
            _ if context.router.is_blacklisted(neighbor.address) => Some(Outcome::Convicted),
            _ if is_thinned && trial.has_sent_copies() => Some(Outcome::Undecided),
            Some(watch) => trial.advance(context, &self.settings, watch, circumstances),
            None => Some(Outcome::Undecided),
        };
        self.reschedule(now, key);
        let Some(outcome) = outcome else {
            let deadline = trial.deadline();
            return self.trials.insert(neighbor, trial, deadline);
        };
        tracing::debug!(
            "the watchdog's trial of {} for {:?} ended: {outcome:?}",
            neighbor.address,
            trial.alarm
        );
        let cap = self.settings.max_miss_rate;
        let record = self.record(now, neighbor);
        record.meter.restart();
        if trial.has_sent_copies() {
            record.next_trial_at = now + REST;
        }
        match (outcome, trial.alarm) {
            (Outcome::Cleared { .. }, Alarm::Strays(receiver)) => {
                self.proven_receivers.insert(receiver, (), now + RECEIVER_PROVEN_FOR);
            }
            (Outcome::Cleared { miss_rate }, _) => record.set_baseline(now, miss_rate.min(cap)),
            (Outcome::OutOfEarshot, _) => {
                self.stop_watching(neighbor, key.destination, now + OUT_OF_EARSHOT_FOR);
            }
            (Outcome::Undecided | Outcome::Convicted, _) => {}
        }
        if let Some(watch) = self.watches.get_mut(&key) {
            watch.meter.restart();
            watch.forgiven_at = watch.forgiven_at.max(trial.forgiven_at);
        }
    }
}
