//! Keeping every node's [`StatementDb`] the same.
//!
//! A new statement is flooded. For those who miss it, neighbors compare digests, and one whose
//! digest differs lists what it holds and is sent the rest.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::budgets::{Budgets, Source};
use super::database::{Entry, StatementDb};
use crate::routing::Outgoing;
use crate::support::{Discard, Instant, Outcome, TimedMap, TokenBucket};
use crate::trust::keys::Keyring;
use crate::wire::Message;
use crate::wire::keyed::PublicKey;
use crate::wire::private::Content;
use crate::wire::statement::{Gossip, Inventory, Statement, StatementId, Text, Topic};

const MAX_REMEMBERED: usize = 1024;
const MAX_QUEUED: usize = 512;
const IDS_PER_INVENTORY: usize = 150;
/// Keeps a resync within the neighbor's budget for signature checks.
const PACE: Duration = Duration::from_millis(15);
/// Digests differ for this long whenever a flood is under way.
const SETTLING: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(64);
const SHOW_AGAIN_AFTER: Duration = Duration::from_secs(10);
/// A seed's leases for a crowd that starts at once fit into the burst.
type AuthorBudget = TokenBucket<512, 250>;

pub struct Replicator<T> {
    pub db: StatementDb<T>,
    /// The highest that we have used. After a restart the neighbors tell us what it was.
    serial: u32,
    changed: Instant,
    queue: VecDeque<Entry<T>>,
    next_send: Instant,
    /// By our digest, the neighbor's, and whether that is a stranger: when to ask again, and the
    /// pause after that.
    asked: TimedMap<(u32, u32, bool), (Instant, Duration), MAX_REMEMBERED>,
    shown: TimedMap<(u32, u32), (), MAX_REMEMBERED>,
    authors: TimedMap<PublicKey, AuthorBudget, MAX_REMEMBERED>,
    budgets: Budgets,
}

impl<T> Default for Replicator<T> {
    fn default() -> Self {
        Self {
            db: StatementDb::default(),
            serial: 0,
            changed: Instant::ORIGIN,
            queue: VecDeque::new(),
            next_send: Instant::ORIGIN,
            asked: TimedMap::default(),
            shown: TimedMap::default(),
            authors: TimedMap::default(),
            budgets: Budgets::default(),
        }
    }
}

impl<T: Topic> Replicator<T> {
    /// Signs a statement, with a serial of at least `date`. It has no effect until it is
    /// [committed](Self::commit).
    pub fn sign(
        &mut self,
        now: Instant,
        keyring: &Keyring,
        says: T,
        lifetime: Duration,
        date: u32,
    ) -> Entry<T> {
        self.serial = self.serial.saturating_add(1).max(date);
        let text = Text { serial: self.serial, lifetime, says };
        let credential = keyring.sign(T::PURPOSE, &text);
        Entry::new(now, Statement { text, credential }, lifetime)
    }

    /// Stores a statement whose signature is good. The caller floods it.
    pub fn commit(&mut self, now: Instant, entry: &Entry<T>) -> Outcome {
        self.db.insert(entry.clone()).inspect(|()| self.changed = now)
    }

    /// Stores a statement from the state file, and returns it if it is good and new.
    pub fn restore(
        &mut self,
        now: Instant,
        keyring: &Keyring,
        statement: Statement<T>,
    ) -> Option<Entry<T>> {
        let entry = Entry::new(now, statement, Duration::ZERO);
        self.db.check_is_new(now, &entry).and_then(|()| self.verify(keyring, &entry)).ok()?;
        self.db.insert(entry.clone()).ok().map(|()| entry)
    }

    /// `admit` says whether the author, if the signature is good, may state this now. The caller
    /// floods the statement on if it came in a flood.
    pub fn receive(
        &mut self,
        now: Instant,
        keyring: &Keyring,
        source: Source,
        entry: &Entry<T>,
        admit: impl FnOnce() -> Outcome,
    ) -> Outcome {
        if let Err(reason) = self.db.check_is_new(now, entry) {
            if reason == Discard::Stale && now - self.changed > SETTLING {
                let newer = self.db.rival_of(entry).cloned();
                self.enqueue(now, source, newer)?;
            } else if reason == Discard::Duplicate {
                // Another neighbor has sent it already.
                self.queue.retain(|queued| queued.id != entry.id);
            }
            return Err(reason);
        }
        admit()?;
        self.check(now, keyring, source, entry)?;
        self.commit(now, entry)
            .inspect_err(|_| _ = self.budgets.get_or_insert(source, now).wasted_checks.take(now))
    }

    /// Checks the signature, within the budgets of the source and of the author.
    pub fn check(
        &mut self,
        now: Instant,
        keyring: &Keyring,
        source: Source,
        entry: &Entry<T>,
    ) -> Outcome {
        Discard::RateLimited
            .when(self.budgets.get_or_insert(source, now).wasted_checks.free_at() > now)?;
        let outcome = self.verify(keyring, entry).and_then(|()| {
            Discard::RateLimited
                .when(!self.authors.get_or_insert(entry.author().key, now).take(now))
        });
        if matches!(outcome, Err(Discard::BadSignature | Discard::RateLimited)) {
            self.budgets.get_or_insert(source, now).wasted_checks.take(now);
        }
        outcome
    }

    /// Asks a neighbor whose digest differs for what we lack.
    pub fn compare(
        &mut self,
        now: Instant,
        source: Source,
        target: Ipv4Addr,
        digest: u32,
    ) -> Outcome<Vec<Outgoing>> {
        let digests = (self.db.digest(), digest, source == Source::Stranger);
        let (due, pause) = self.asked.get(&digests).copied().unwrap_or((now, FIRST_RETRY));
        if digest == 0 || digest == self.db.digest() || now < due.max(self.changed + SETTLING) {
            return Ok(Vec::new());
        }
        Discard::RateLimited
            .when(!self.budgets.get_or_insert(source, now).inventories.take(now))?;
        self.asked.insert(digests, (now + pause, SLOWEST_RETRY.min(2 * pause)), now);
        let mut ids: Vec<StatementId> = self.db.iter().map(|entry| entry.id).collect();
        ids.sort_unstable();
        let (mut first, mut rest, mut inventories) = (0, ids.as_slice(), Vec::new());
        loop {
            let (held, later) = rest.split_at(rest.len().min(IDS_PER_INVENTORY));
            let last = later.first().map_or(StatementId::MAX, |next| next.saturating_sub(1));
            let (held, topic) = (held.to_vec(), PhantomData::<T>);
            inventories.push(broadcast(&Inventory { target, first, last, held, topic }));
            let Some(next) = later.first() else { return Ok(inventories) };
            (first, rest) = (*next, later);
        }
    }

    /// Whether a neighbor with this other digest should be shown ours, so that it can ask. That is
    /// so once for each pair of digests, and not while a flood may be under way.
    pub fn should_show(&mut self, now: Instant, digest: u32) -> bool {
        let digests = (self.db.digest(), digest);
        let is_due = digests.0 != digest
            && self.changed + SETTLING <= now
            && self.shown.deadline_of(&digests).is_none_or(|until| until <= now);
        if is_due {
            self.shown.insert(digests, (), now + SHOW_AGAIN_AFTER);
        }
        is_due
    }

    /// Statements go out by `rank`, so that each comes after those which give it its right.
    pub fn answer(
        &mut self,
        now: Instant,
        source: Source,
        asked: &Inventory<T>,
        rank: impl Fn(&Entry<T>) -> usize,
    ) -> Outcome {
        let lacking = self.db.iter().filter(|entry| {
            (asked.first..=asked.last).contains(&entry.id) && !asked.held.contains(&entry.id)
        });
        let lacking: Vec<Entry<T>> = lacking.cloned().collect();
        let outcome = self.enqueue(now, source, lacking);
        self.queue.make_contiguous().sort_by_cached_key(rank);
        outcome
    }

    /// The next statement that a neighbor lacks, if it is time for one.
    pub fn poll(&mut self, now: Instant) -> Option<Entry<T>> {
        self.deadline().filter(|due| *due <= now)?;
        self.next_send = now + PACE;
        self.queue.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then_some(self.next_send)
    }

    /// Queues statements for the source, which lacks them.
    pub fn enqueue(
        &mut self,
        now: Instant,
        source: Source,
        entries: impl IntoIterator<Item = Entry<T>>,
    ) -> Outcome {
        for entry in entries {
            let is_queued = self.queue.iter().any(|queued| queued.id == entry.id);
            if !is_queued && self.queue.len() < MAX_QUEUED {
                Discard::RateLimited
                    .when(!self.budgets.get_or_insert(source, now).repairs.take(now))?;
                self.queue.push_back(entry);
            }
        }
        Ok(())
    }

    fn verify(&mut self, keyring: &Keyring, entry: &Entry<T>) -> Outcome {
        let Statement { text, credential } = &entry.statement;
        if keyring.verify(T::PURPOSE, text, credential)?.key == keyring.certificate().body.key {
            self.serial = self.serial.max(text.serial);
        }
        Ok(())
    }
}

pub fn gossip<T: Topic>(now: Instant, entry: &Entry<T>, is_news: bool) -> Outgoing {
    broadcast(&Gossip { is_news, left: entry.expires - now, statement: entry.statement.clone() })
}

pub fn broadcast(content: &impl Content) -> Outgoing {
    Outgoing::broadcast(1, Message::private(content))
}
