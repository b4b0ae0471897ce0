//! The seeds' clocks, by which a node can tell that a record it has never seen has expired.
//!
//! A seed counts the seconds that it has run, and that count is the serial of its records. Members
//! date their records in the same way, by the clock of their seed. A node reads that clock from the
//! seed's latest record, which no neighbor can forge, and so can only take it to be earlier than it
//! is. That may let an old record in, but makes no good one expire.

use std::time::Duration;

use super::Own;
use super::database::{Entry, StatementDb};
use super::hierarchy::Hierarchy;
use crate::support::{Instant, TimedMap};
use crate::wire::backbone::BackboneRecord;
use crate::wire::keyed::PublicKey;

const MAX_SEEDS: usize = 256;
/// A burst of records takes a seed's serial ahead of its clock.
const GRACE: Duration = Duration::from_secs(30);

type Record = Entry<BackboneRecord>;

#[derive(Default)]
pub struct Clocks {
    /// Each other seed's dated record with the highest serial. It is kept after it has expired.
    latest: TimedMap<PublicKey, Record, MAX_SEEDS>,
    /// If this node is a seed: what its clock showed, and when.
    own: Option<(u32, Instant)>,
}

impl Clocks {
    /// Sets a seed's own clock going from where it was saved, unless it is going.
    pub fn start(&mut self, now: Instant, saved: u32) {
        self.own.get_or_insert((saved, now));
    }

    /// Takes a neighbor's record whose signature is good.
    pub fn note(&mut self, now: Instant, own: Own, entry: &Record) {
        let key = entry.author().key;
        if key == own.key {
            // The last run got further than it had saved.
            if self.read(now, own, &key).is_some_and(|date| date < entry.serial()) {
                self.own = Some((entry.serial(), now));
            }
        } else if self.advances(entry) {
            self.latest.insert(key, entry.clone(), now);
        }
    }

    /// The date for a record of this node's. `None` if its seed is of an earlier release.
    pub fn date(
        &self,
        now: Instant,
        own: Own,
        db: &StatementDb<BackboneRecord>,
        hierarchy: &Hierarchy,
    ) -> Option<u32> {
        if own.is_seed {
            return self.read(now, own, &own.key);
        }
        // A node that came after the seed had left knows the age of its records only by hearsay.
        // That is good enough here, as too late a date harms nobody.
        let by_age = |entry: &Record| {
            later(entry.serial(), entry.lifetime().saturating_sub(entry.expires - now))
        };
        let dates = hierarchy.seeds_of(own.key).flat_map(|seed| {
            let dated = db.by(&seed).filter(|entry| entry.is_marked());
            dated.map(by_age).chain(self.read(now, own, &seed))
        });
        dates.max()
    }

    /// Whether a record has outlived its lifetime by each clock that its author may have used.
    pub fn has_expired(
        &self,
        now: Instant,
        own: Own,
        hierarchy: &Hierarchy,
        entry: &Record,
    ) -> bool {
        // A seed's clock stands still while it is off, so its newest word always holds.
        if !entry.is_marked() || entry.author().key != own.key && self.advances(entry) {
            return false;
        }
        let earliest = seeds(hierarchy, entry).filter_map(|seed| self.read(now, own, &seed)).min();
        earliest.is_some_and(|date| later(entry.serial(), entry.lifetime() + GRACE) < date)
    }

    /// What shows the sender of an expired record the time. It may be the seed, after a restart.
    pub fn corrections(&self, hierarchy: &Hierarchy, expired: &Record) -> Vec<Record> {
        let latest = seeds(hierarchy, expired).filter_map(|seed| self.latest.get(&seed));
        latest.filter(|latest| latest.serial() > expired.serial()).cloned().collect()
    }

    fn advances(&self, entry: &Record) -> bool {
        let held = self.latest.get(&entry.author().key);
        entry.is_by_seed()
            && entry.is_marked()
            && held.is_none_or(|held| held.serial() < entry.serial())
    }

    fn read(&self, now: Instant, own: Own, seed: &PublicKey) -> Option<u32> {
        let (date, at) = match *seed == own.key {
            true => self.own?,
            false => self.latest.get(seed).map(|entry| (entry.serial(), entry.came))?,
        };
        Some(later(date, now - at))
    }
}

fn seeds(hierarchy: &Hierarchy, entry: &Record) -> impl Iterator<Item = PublicKey> {
    let (author, is_seed) = (entry.author().key, entry.is_by_seed());
    is_seed
        .then_some(author)
        .into_iter()
        .chain(hierarchy.seeds_of(author).filter(move |_| !is_seed))
}

fn later(date: u32, span: Duration) -> u32 {
    date.saturating_add(span.as_secs().try_into().unwrap_or(u32::MAX))
}
