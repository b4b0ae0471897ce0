//! Pairing each handover with its forward.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::Watchdog;
use super::record::Record;
use super::trial::Alarm;
use super::watch::{Fate, Handover, Key, Watch};
use crate::defense::Context;
use crate::observe::Overheard;
use crate::routing::{Command, NeighborId};
use crate::support::Instant;
use crate::wire::frame::{Mac, Packet};
use crate::wire::packet::{Notification, Part, digest};

const MAX_EARLY_FORWARDS: usize = 128;
const RECORD_KEPT: Duration = Duration::from_secs(600);
const IDLE_WATCH_KEPT: Duration = Duration::from_secs(20);
/// Long enough for a local repair.
const EXCUSE_LASTS: Duration = Duration::from_secs(1);
/// Linux and ns-3 repeat an ARP request after a second, and one repeat may go unheard.
const ARP_REPEATED_WITHIN: Duration = Duration::from_millis(2200);
/// Nothing is urgent about others' packets, and a longer wait means fewer wake-ups.
const BYSTANDER_PATIENCE: Duration = Duration::from_secs(1);
const STRAYS_FOR_AN_ALARM: u32 = 8;
const MERGING_LASTS: Duration = Duration::from_secs(2);
const ALIAS_KEPT: Duration = Duration::from_secs(60);

impl Watchdog {
    pub(super) fn take_overheard(&mut self, context: &mut Context, data: &Overheard) {
        let Overheard { packet, bytes, weight, .. } = data;
        if let Some(from) = data.from {
            self.proven_receivers.expire(context.now);
            let exists = data.receiver_exists || self.proven_receivers.contains(&data.receiver);
            self.note_forward(context, from, packet, bytes, (!exists).then_some(data.receiver));
        }
        if let Some(to) = data.to {
            self.note_handover(context, Key::new(to, packet, false), *packet, bytes, *weight);
        }
    }

    pub(super) fn note_handover(
        &mut self,
        context: &mut Context,
        key: Key,
        packet: Packet,
        bytes: &Rc<[u8]>,
        weight: u32,
    ) {
        let (now, neighbor) = (context.now, key.neighbor);
        if !context.must_forward(neighbor, &packet)
            || is_super_packet(context, neighbor, bytes)
            || self.out_of_earshot.contains(&(neighbor, key.destination))
        {
            return;
        }
        if self.audible.is_empty() {
            return self.record(now, neighbor).forwarded += u64::from(weight);
        }
        if !self.watches.contains(&key) && self.make_room(key) {
            self.watches.insert(key, Watch::default(), now);
        }
        let Some(watch) = self.watches.get_mut(&key) else { return };
        // The capture keeps only the start of a jumbo frame.
        let is_complete = packet.part == Part::Whole && bytes.len() >= packet.length.into();
        let can_be_copied = key.is_first_hand && is_complete;
        let handover = Handover::new(now, packet, bytes, weight);
        let digest = handover.digest;
        if watch.add(Handover { bytes: can_be_copied.then(|| Rc::clone(bytes)), ..handover }) {
            self.record(now, neighbor).forwarded += u64::from(weight);
            if self.early_forwards.contains(&(neighbor, digest, packet.ttl - 1)) {
                self.match_forward(context, key, &packet, digest, None);
            }
        }
        self.reschedule(now, key);
    }

    /// `stray` is the receiver, if nobody is known to have its address.
    pub(super) fn note_forward(
        &mut self,
        context: &mut Context,
        neighbor: NeighborId,
        packet: &Packet,
        bytes: &[u8],
        stray: Option<Mac>,
    ) {
        let now = context.now;
        if let Some(Notification::NotForwarded(named)) = packet.icmp {
            self.excuse(now, neighbor, |destination| destination == named);
        }
        if packet.source == neighbor.address {
            return;
        }
        let route = context.router.route_to(packet.source);
        if route.is_some_and(|(_, route)| route.hops == 1 && route.next_hop == neighbor) {
            // The neighbor said that this address is its own, and packets from it bear that out.
            self.stop_watching(neighbor, packet.source, now + ALIAS_KEPT);
        }
        if is_super_packet(context, neighbor, bytes) {
            // Our own kernel has merged several forwards, which can no longer be told apart.
            return self.stop_watching(neighbor, packet.destination, now + MERGING_LASTS);
        }
        let digest = digest(bytes);
        let keys = [true, false].map(|is_first_hand| Key::new(neighbor, packet, is_first_hand));
        if !keys.into_iter().any(|key| self.match_forward(context, key, packet, digest, stray)) {
            if self.early_forwards.len() >= MAX_EARLY_FORWARDS {
                self.early_forwards.pop_front();
            }
            self.early_forwards.push_back((neighbor, digest, packet.ttl));
        }
    }

    fn match_forward(
        &mut self,
        context: &mut Context,
        key: Key,
        packet: &Packet,
        digest: u64,
        stray: Option<Mac>,
    ) -> bool {
        let now = context.now;
        let baseline = self.baseline(context, key);
        let Some(watch) = self.watches.get_mut(&key) else { return false };
        let Some(handover) = watch.match_forward(now, packet, digest) else { return false };
        if handover.is_copy {
            return true;
        }
        watch.meter.heard(now, baseline);
        watch.strays = stray.map(|receiver| (receiver, watch.strays.map_or(1, |(_, run)| run + 1)));
        let strays = watch.strays.take_if(|(_, run)| *run >= STRAYS_FOR_AN_ALARM);

        let record = self.record(now, key.neighbor);
        record.overheard += u64::from(handover.weight);
        if handover.fate == Fate::Missed {
            record.dropcount = record.dropcount.saturating_sub(handover.weight.into());
        }
        if key.is_first_hand {
            record.note_delay(now, now - handover.at);
            record.meter.heard(now, baseline);
            if handover.fate == Fate::Pending {
                context.command(Command::LinkWorks(key.neighbor));
            }
            if let Some((receiver, _)) = strays {
                self.open_trial(context, key, Alarm::Strays(receiver));
            }
        }
        self.reschedule(now, key);
        true
    }

    /// Takes a watch whose deadline has come.
    pub(super) fn count_misses(&mut self, context: &mut Context, key: Key) {
        let (now, patience) = (context.now, self.patience(key));
        let baseline = self.baseline(context, key);
        while let Some(watch) = self.watches.get_mut(&key)
            && let Some(handover) = watch.next_miss(now, patience)
        {
            if handover.is_copy {
                continue;
            }
            let is_excused = handover.at < watch.excused_until;
            watch.meter.missed(now, baseline, is_excused);
            let is_first_of_run = watch.meter.run == 1;
            let record = self.record(now, key.neighbor);
            record.dropcount += u64::from(handover.weight);
            if key.is_first_hand {
                record.meter.missed(now, baseline, is_excused);
                if is_first_of_run && record.meter.run == 1 {
                    record.forget_echoes();
                }
            }
            self.check_alarms(context, key, &handover.packet);
        }
        self.reschedule(now, key);
    }

    /// The neighbor has said that it cannot forward to some destinations just now.
    pub(super) fn excuse(
        &mut self,
        now: Instant,
        neighbor: NeighborId,
        is_named: impl Fn(Ipv4Addr) -> bool,
    ) {
        self.change_watches(
            |key| key.neighbor == neighbor && is_named(key.destination),
            |watch| watch.excused_until = now + EXCUSE_LASTS,
        );
    }

    /// A neighbor that has to ask twice for a MAC holds the packets for that node meanwhile.
    pub(super) fn note_arp_request(
        &mut self,
        now: Instant,
        neighbor: NeighborId,
        target: Ipv4Addr,
    ) {
        let until = now + ARP_REPEATED_WITHIN;
        self.resolving.expire(now);
        if self.resolving.contains(&(neighbor, target)) {
            self.change_watches(|key| key.neighbor == neighbor, |watch| watch.doubt(until));
        }
        self.resolving.insert((neighbor, target), (), until);
    }

    pub(super) fn stop_watching(
        &mut self,
        neighbor: NeighborId,
        destination: Ipv4Addr,
        until: Instant,
    ) {
        if !self.out_of_earshot.contains(&(neighbor, destination)) {
            let is_affected =
                |key: &Key| (key.neighbor, key.destination) == (neighbor, destination);
            for key in self.watches.keys_where(|key, _| is_affected(key)) {
                self.watches.remove(&key);
            }
            self.out_of_earshot.insert((neighbor, destination), (), until);
        }
    }

    pub(super) fn record(&mut self, now: Instant, neighbor: NeighborId) -> &mut Record {
        self.records.expire(now);
        self.records.get_or_insert(neighbor, now + RECORD_KEPT)
    }

    pub(super) fn reschedule(&mut self, now: Instant, key: Key) {
        let Some(watch) = self.watches.get(&key) else { return };
        let idle_at = watch.handovers.back().map(|last| last.at + IDLE_WATCH_KEPT);
        match watch.pending_since().map(|since| since + self.patience(key)) {
            Some(due) => self.watches.reschedule(&key, due),
            None => match idle_at.filter(|at| *at > now) {
                Some(at) => self.watches.reschedule(&key, at),
                None => drop(self.watches.remove(&key)),
            },
        }
    }

    /// Others' flows and the shortest of our own give way, so that a flood of made-up flows cannot
    /// push out the record of one that is being dropped.
    fn make_room(&mut self, key: Key) -> bool {
        if !self.watches.is_full() {
            return true;
        }
        let worth = |(key, watch): &(&Key, &Watch)| (key.is_first_hand, watch.handovers.len());
        let victim = self.watches.iter().min_by_key(worth).map(|(victim, _)| *victim);
        let victim = victim.filter(|victim| key.is_first_hand || !victim.is_first_hand);
        victim.and_then(|victim| self.watches.remove(&victim)).is_some()
    }

    fn patience(&self, key: Key) -> Duration {
        let record = self.records.get(&key.neighbor).filter(|_| key.is_first_hand);
        record.map_or(BYSTANDER_PATIENCE, Record::patience)
    }

    /// A bystander has no way to measure the two links that it depends on, so it assumes the worst.
    fn baseline(&self, context: &Context, key: Key) -> f64 {
        let record = self.records.get(&key.neighbor).filter(|_| key.is_first_hand);
        let (now, cap) = (context.now, self.settings.max_miss_rate);
        let of_broadcasts = f64::from(context.router.miss_rate(now, key.neighbor));
        record.map_or(cap, |record| record.baseline(now).max(of_broadcasts).min(cap))
    }
}

/// A packet that the kernel has yet to cut up for the air, or has merged on its way in.
fn is_super_packet(context: &Context, neighbor: NeighborId, bytes: &[u8]) -> bool {
    const TRAILER: usize = 4;
    let interface = context.router.local().interface(neighbor.interface);
    interface.is_none_or(|interface| bytes.len() > interface.mtu as usize + TRAILER)
}
