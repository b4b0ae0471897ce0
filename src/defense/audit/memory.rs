//! What to keep away from after a link has been named, and for how long.
//!
//! One of the link's ends is at fault, so leaving the link out never cuts an honest path. An attacker
//! has other links, though, and need not heed an avoid list. So a node that comes up again is left
//! out whole, but only while a route can be found without it.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::defense::Context;
use crate::routing::Command;
use crate::support::{Instant, TimedMap};
use crate::wire::extension::Avoided;
use crate::wire::keyed::PublicKey;
use crate::wire::receipts::{Cause, Located};

const MAX_RECORDS: usize = 256;
const FIRST_BYPASS: Duration = Duration::from_secs(30);
const LONGEST_BYPASS: Duration = Duration::from_secs(3600);
/// Where the links or the load explain the loss, they may soon be better.
const LONGEST_EXPLAINED: Duration = Duration::from_secs(240);
/// A record outlasts its bypass by this factor.
const REMEMBERED: u32 = 8;
const MOST_CANDIDATES: usize = 3;
/// How long a node without which no route was found is tried last.
const NEEDED_FOR: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
struct Record {
    length: Duration,
    until: Instant,
    is_explained: bool,
    /// A node's record is its key's, wherever that moves.
    key: Option<PublicKey>,
}

#[derive(Default)]
pub struct Memory {
    records: TimedMap<Avoided, Record, MAX_RECORDS>,
    needed: TimedMap<Ipv4Addr, (), MAX_RECORDS>,
}

/// The attempts to find a route around one link.
pub struct Departure {
    pub link: Avoided,
    is_explained: bool,
    /// The node that the present attempt leaves out, and those to try after it.
    trial: Option<Ipv4Addr>,
    is_repeated: bool,
    candidates: VecDeque<Ipv4Addr>,
    /// In the last attempt: the nodes that were let back in for it.
    readmitted: Option<Vec<(Avoided, Instant)>>,
}

impl Memory {
    /// Sets up the first attempt. `has_just_left`: the path is one that we found with our present
    /// avoid list, and not one that another node's discovery has put us on.
    pub fn leave(
        &mut self,
        context: &mut Context,
        located: &Located,
        exit: Ipv4Addr,
        is_explained: bool,
        has_just_left: bool,
    ) -> Departure {
        let (now, router, fault) = (context.now, context.router, located.fault);
        self.records.expire(now);
        self.needed.expire(now);
        let link = Avoided::link(fault.reporter, fault.other);
        let mut path = located.path.clone();
        path.extend((!path.contains(&fault.other)).then_some(fault.other));
        let is_left_out = |node: &Ipv4Addr| router.is_avoided(Avoided::Node(*node));
        let ends = [fault.reporter, fault.other];
        let was_left_out = router.is_avoided(link) || ends.iter().any(is_left_out);
        // A path through what we left out means that a node before it lies about its next hop.
        let is_defied = was_left_out && has_just_left;
        let mut candidates: Vec<_> = (path.into_iter().rev())
            .filter(|node| router.local().is_peer(*node) && *node != exit && !is_left_out(node))
            .filter(|node| is_defied || ends.contains(node))
            .collect();
        let has_come_up = |node: &Ipv4Addr| {
            self.records.iter().any(|(known, record)| {
                (*known != link || !was_left_out)
                    && known.blocks_node(*node)
                    && (!record.is_explained || now < record.until + 3 * record.length)
            })
        };
        let is_needed = |node: &Ipv4Addr| self.needed.contains(node);
        let is_owned_up = fault.cause == Cause::NotForwarded && !is_explained;
        let likelier = if matches!(fault.cause, Cause::NotReceived | Cause::Silence) {
            fault.other
        } else {
            fault.reporter
        };
        candidates.sort_by_key(|node| (is_needed(node), !has_come_up(node), *node != likelier));
        let is_repeat = candidates.first().is_some_and(|node| {
            is_defied || (is_owned_up || has_come_up(node)) && !is_needed(node)
        });
        candidates.truncate(if is_explained && !is_repeat { 0 } else { MOST_CANDIDATES });
        let mut departure = Departure {
            link,
            is_explained,
            trial: None,
            is_repeated: false,
            candidates: candidates.into(),
            readmitted: None,
        };
        // A link that was named by mistake may be why there is no better path than this.
        let is_apart = |link: &Avoided| !ends.iter().any(|end| link.blocks_node(*end));
        let oldest = (self.records.by_deadline())
            .find(|(known, record)| known.node().is_none() && now < record.until && is_apart(known))
            .map(|(known, _)| *known);
        if let Some(oldest) = oldest.filter(|_| is_defied) {
            self.set_end(context, oldest, now);
        }
        self.bypass(context, link, is_explained);
        if is_repeat {
            self.try_next_node(context, &mut departure);
        }
        departure
    }

    /// Sets up the next attempt, after one that found no route. If there is none left, it takes
    /// back what the attempts have changed.
    pub fn try_again(&mut self, context: &mut Context, departure: &mut Departure) -> bool {
        let now = context.now;
        if !std::mem::replace(&mut departure.is_repeated, true) {
            // The same once more, as the request may have been lost.
            let until = self.records.get(&departure.link).map_or(now, |record| record.until);
            self.set_end(context, departure.link, until);
            return true;
        }
        if let Some(node) = departure.trial.take() {
            self.records.remove(&Avoided::Node(node));
            self.needed.insert(node, (), now + NEEDED_FOR);
            context.command(Command::BypassUntil(Avoided::Node(node), now));
        }
        if self.try_next_node(context, departure) {
            return true;
        }
        if departure.readmitted.is_none() {
            // Colluders can have honest nodes left out, by naming their links to them.
            let nodes = self
                .records
                .iter()
                .filter(|(avoided, record)| avoided.node().is_some() && now < record.until);
            let nodes = departure
                .readmitted
                .insert(nodes.map(|(node, record)| (*node, record.until)).collect());
            nodes.iter().for_each(|(node, _)| self.set_end(context, *node, now));
            if !nodes.is_empty() {
                return true;
            }
        }
        for (node, until) in departure.readmitted.take().into_iter().flatten() {
            self.set_end(context, node, until);
        }
        self.set_end(context, departure.link, now);
        false
    }

    fn try_next_node(&mut self, context: &mut Context, departure: &mut Departure) -> bool {
        departure.trial = departure.candidates.pop_front();
        departure
            .trial
            .inspect(|node| self.bypass(context, Avoided::Node(*node), departure.is_explained))
            .is_some()
    }

    /// Moves the record of each key that has a new address.
    pub fn follow_keys(&mut self, context: &mut Context) {
        let Some(keyring) = context.keyring else { return };
        let moved = self.records.iter().filter_map(|(known, record)| {
            let node = Avoided::Node(keyring.address_of_key(&record.key?)?);
            (node != *known).then_some((*known, node, *record))
        });
        for (former, node, record) in moved.collect::<Vec<_>>() {
            self.set_end(context, former, context.now);
            self.records.remove(&former);
            self.records.insert(node, record, record.until + record.length * REMEMBERED);
            self.set_end(context, node, record.until);
        }
    }

    fn bypass(&mut self, context: &mut Context, avoided: Avoided, is_explained: bool) {
        let (growth, longest) =
            if is_explained { (2, LONGEST_EXPLAINED) } else { (4, LONGEST_BYPASS) };
        let earlier = self.records.get(&avoided).map(|record| record.length);
        let length = earlier
            .map_or(if is_explained { FIRST_BYPASS / 2 } else { FIRST_BYPASS }, |length| {
                (length * growth).min(longest.max(length))
            });
        let key =
            avoided.node().zip(context.keyring).and_then(|(node, keyring)| keyring.key_at(node));
        let until = context.now + length;
        self.records.insert(
            avoided,
            Record { length, until, is_explained, key },
            until + length * REMEMBERED,
        );
        context.command(Command::BypassUntil(avoided, until));
    }

    fn set_end(&mut self, context: &mut Context, avoided: Avoided, until: Instant) {
        if let Some(record) = self.records.get_mut(&avoided) {
            record.until = until;
        }
        context.command(Command::BypassUntil(avoided, until));
    }
}
