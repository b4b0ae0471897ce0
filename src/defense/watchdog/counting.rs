//! Counting what the forward matcher finds, for each flow and for each neighbor.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Watchdog;
use super::forwarding_test::Alarm;
use super::record::Record;
use crate::defense::Context;
use crate::observe::{Fate, FlowKey, Match, SentPacket, Transfer};
use crate::routing::{Command, NeighborId};
use crate::support::Instant;
use crate::wire::frame::Mac;
use crate::wire::packet::Notification;

const RECORD_KEPT: Duration = Duration::from_secs(600);
/// Long enough for a local repair.
const EXCUSE_LASTS: Duration = Duration::from_secs(1);
/// Nothing is urgent about others' packets, and a longer wait means fewer wake-ups.
const BYSTANDER_TIMEOUT: Duration = Duration::from_secs(1);
const UNKNOWN_NEXT_HOP_RUN: u32 = 8;

impl Watchdog {
    pub(super) fn count(&mut self, context: &mut Context, data: &Transfer) {
        let (now, router) = (context.now, context.router);
        if let (Some(from), Some(Notification::NotForwarded(named))) = (data.from, data.packet.icmp)
        {
            self.excuse(now, from, |destination| destination == named);
        }
        if let Some((key, Match::Forwarded(sent))) = self.matcher.handle_forward(now, router, data)
        {
            self.proven_receivers.expire(now);
            let unknown = data.unknown_receiver.filter(|mac| !self.proven_receivers.contains(mac));
            self.count_forward(context, key, sent, unknown);
        }
        if let Some((key, found)) = self.matcher.handle_sent(now, router, data) {
            self.record(now, key.neighbor).counts.forwarded += u64::from(data.weight);
            if let Some(Match::Forwarded(sent)) = found {
                self.count_forward(context, key, sent, None);
            }
            self.reschedule(now, key);
        }
    }

    fn count_forward(
        &mut self,
        context: &mut Context,
        key: FlowKey,
        sent: SentPacket,
        unknown: Option<Mac>,
    ) {
        let (now, baseline) = (context.now, self.baseline(context, key));
        let Some(flow) = self.matcher.flows.get_mut(&key).filter(|_| !sent.is_copy) else { return };
        flow.state.loss.heard(now, baseline);
        let run = &mut flow.state.unknown_next_hops;
        *run = unknown.map_or(0, |_| *run % UNKNOWN_NEXT_HOP_RUN + 1);
        let alarm = unknown.filter(|_| *run == UNKNOWN_NEXT_HOP_RUN).map(Alarm::UnknownNextHop);

        let record = self.record(now, key.neighbor);
        record.counts.overheard += u64::from(sent.weight);
        if sent.fate == Fate::Missed {
            record.counts.dropcount = record.counts.dropcount.saturating_sub(sent.weight.into());
        }
        if key.is_first_hand {
            record.note_delay(now, now - sent.at);
            record.loss.heard(now, baseline);
            if sent.fate == Fate::Pending {
                context.command(Command::LinkWorks(key.neighbor));
            }
            if let Some(alarm) = alarm {
                self.open_test(context, key, alarm);
            }
        }
        self.reschedule(now, key);
    }

    /// Call it for a flow whose deadline has come.
    pub(super) fn count_misses(&mut self, context: &mut Context, key: FlowKey) {
        let (now, timeout, baseline) =
            (context.now, self.timeout(key), self.baseline(context, key));
        while let Some(flow) = self.matcher.flows.get_mut(&key)
            && let Some(sent) = flow.next_miss(now, timeout)
        {
            if sent.is_copy {
                continue;
            }
            let is_excused = sent.at < flow.state.excused_until;
            flow.state.loss.missed(now, baseline, is_excused);
            let is_first_of_run = flow.state.loss.run == 1;
            let record = self.record(now, key.neighbor);
            record.counts.dropcount += u64::from(sent.weight);
            if key.is_first_hand {
                record.loss.missed(now, baseline, is_excused);
                if is_first_of_run && record.loss.run == 1 {
                    record.forget_echoes();
                }
            }
            self.check_alarms(context, key, &sent.packet);
        }
        self.reschedule(now, key);
    }

    /// The neighbor has said that it cannot forward to some destinations just now.
    pub(super) fn excuse(
        &mut self,
        now: Instant,
        hop: NeighborId,
        is_named: impl Fn(Ipv4Addr) -> bool,
    ) {
        for flow in self.flows(|key| key.neighbor == hop && is_named(key.destination)) {
            flow.state.excused_until = now + EXCUSE_LASTS;
        }
    }

    pub(super) fn record(&mut self, now: Instant, neighbor: NeighborId) -> &mut Record {
        self.records.expire(now);
        self.records.get_or_insert(neighbor, now + RECORD_KEPT)
    }

    pub(super) fn reschedule(&mut self, now: Instant, key: FlowKey) {
        self.matcher.reschedule(now, key, self.timeout(key));
    }

    fn timeout(&self, key: FlowKey) -> Duration {
        let record = self.records.get(&key.neighbor).filter(|_| key.is_first_hand);
        record.map_or(BYSTANDER_TIMEOUT, Record::timeout)
    }

    /// A bystander has no way to measure the two links that it depends on, so it assumes the worst.
    fn baseline(&self, context: &Context, key: FlowKey) -> f64 {
        let record = self.records.get(&key.neighbor).filter(|_| key.is_first_hand);
        let (now, cap) = (context.now, self.settings.max_miss_rate);
        let of_broadcasts = f64::from(context.router.qualities().miss_rate(now, key.neighbor));
        record.map_or(cap, |record| record.baseline(now).max(of_broadcasts).min(cap))
    }
}
