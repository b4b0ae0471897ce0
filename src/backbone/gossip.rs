//! Keeping every node's [`Book`] the same.
//!
//! A new statement is flooded. For those who miss it, neighbors compare digests, and one whose
//! digest differs lists what it holds and is sent the rest.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::book::{Book, Entry};
use crate::defense::Context;
use crate::routing::{Command, Outgoing};
use crate::support::{Discard, Instant, TimedMap, TokenBucket};
use crate::trust::keys::Keyring;
use crate::wire::Message;
use crate::wire::keyed::PublicKey;
use crate::wire::statement::{Gossip, Inventory, Statement, StatementId, Text, Topic};

const MAX_REMEMBERED: usize = 1024;
const MAX_QUEUED: usize = 512;
const IDS_PER_INVENTORY: usize = 150;
/// Keeps a briefing within the neighbor's budget for signature checks.
const PACE: Duration = Duration::from_millis(15);
/// Digests differ for this long whenever a flood is under way.
const SETTLING: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(64);
const SHOW_AGAIN_AFTER: Duration = Duration::from_secs(10);
/// A seed's leases for a crowd that starts at once fit into the burst.
const AUTHOR_BUDGET: TokenBucket = TokenBucket::new(512, Duration::from_millis(250));

pub struct Spreader<T> {
    pub book: Book<T>,
    /// The highest of our own. After a restart the neighbors tell us what it was.
    serial: u32,
    changed: Instant,
    queue: VecDeque<Entry<T>>,
    next_send: Instant,
    /// By our digest and the neighbor's: when to ask again, and the pause after that.
    asked: TimedMap<(u32, u32), (Instant, Duration)>,
    shown: TimedMap<(u32, u32), ()>,
    authors: TimedMap<PublicKey, TokenBucket>,
    inventories: TokenBucket,
    repairs: TokenBucket,
    signature_checks: TokenBucket,
}

impl<T: Topic> Spreader<T> {
    pub fn new() -> Self {
        Self {
            book: Book::new(),
            serial: 0,
            changed: Instant::ORIGIN,
            queue: VecDeque::new(),
            next_send: Instant::ORIGIN,
            asked: TimedMap::new(MAX_REMEMBERED),
            shown: TimedMap::new(MAX_REMEMBERED),
            authors: TimedMap::new(MAX_REMEMBERED),
            inventories: TokenBucket::new(3, Duration::from_millis(500)),
            repairs: TokenBucket::new(2048, Duration::from_millis(100)),
            signature_checks: TokenBucket::new(512, Duration::from_millis(5)),
        }
    }

    /// Signs a statement and files it. Nobody has heard of it until it is [flooded](flood).
    pub fn sign(
        &mut self,
        now: Instant,
        keyring: &Keyring,
        says: T,
        lifetime: Duration,
    ) -> Option<Entry<T>> {
        self.serial = self.serial.saturating_add(1);
        let text = Text { serial: self.serial, lifetime, says };
        let credential = keyring.sign(T::PURPOSE, &text);
        let entry = Entry::new(now, Statement { text, credential }, lifetime);
        self.book.insert(entry.clone()).ok()?;
        self.changed = now;
        Some(entry)
    }

    /// Files a statement from the state file.
    pub fn restore(&mut self, now: Instant, keyring: &Keyring, statement: Statement<T>) {
        let entry = Entry::new(now, statement, Duration::ZERO);
        if self.book.check_is_new(now, &entry).is_ok() {
            self.verify(keyring, &entry).and_then(|()| self.book.insert(entry)).ok();
        }
    }

    /// `has_right` says whether the author, if the signature is good, may state this.
    pub fn receive(
        &mut self,
        context: &mut Context,
        keyring: &Keyring,
        gossip: Gossip<T>,
        has_right: impl Fn(&Book<T>, &Entry<T>) -> bool,
    ) -> Result<Entry<T>, Discard> {
        let now = context.now;
        let entry = Entry::new(now, gossip.statement, gossip.left);
        if let Err(reason) = self.book.check_is_new(now, &entry) {
            if reason == Discard::Stale && now - self.changed > SETTLING {
                let newer = self.book.rival_of(&entry).cloned();
                self.enqueue(now, newer);
            } else if reason == Discard::Duplicate {
                // Another neighbor has sent it already.
                self.queue.retain(|queued| queued.id != entry.id);
            }
            return Err(reason);
        }
        if !has_right(&self.book, &entry) {
            return Err(Discard::NoAuthority);
        }
        if !self.signature_checks.take(now) {
            return Err(Discard::RateLimited);
        }
        self.verify(keyring, &entry)?;
        self.charge_author(now, entry.author().key)?;
        self.book.insert(entry.clone())?;
        self.changed = now;
        if gossip.is_news && !context.router.address().is_unspecified() {
            flood(context, &entry);
        }
        Ok(entry)
    }

    /// Asks a neighbor whose digest differs for what we lack.
    pub fn compare(&mut self, context: &mut Context, neighbor: Ipv4Addr, digest: u32) {
        let (now, digests) = (context.now, (self.book.digest(), digest));
        let (due, pause) = self.asked.get(&digests).copied().unwrap_or((now, FIRST_RETRY));
        if digest == 0
            || digest == self.book.digest()
            || now < due.max(self.changed + SETTLING)
            || !self.inventories.take(now)
        {
            return;
        }
        self.asked.insert(digests, (now + pause, SLOWEST_RETRY.min(2 * pause)), now);
        let mut ids: Vec<StatementId> = self.book.iter().map(|entry| entry.id).collect();
        ids.sort_unstable();
        let (mut first, mut rest) = (0, ids.as_slice());
        loop {
            let (held, later) = rest.split_at(rest.len().min(IDS_PER_INVENTORY));
            let last = later.first().map_or(StatementId::MAX, |next| next.saturating_sub(1));
            let inventory = Inventory::<T> {
                target: neighbor,
                first,
                last,
                held: held.to_vec(),
                topic: PhantomData,
            };
            context.send(Outgoing::broadcast(1, Message::private(&inventory)));
            let Some(next) = later.first() else { return };
            (first, rest) = (*next, later);
        }
    }

    /// Whether a neighbor with this other digest should be shown ours, so that it can ask. That is
    /// so once for each pair of digests, and not while a flood may be under way.
    pub fn should_show(&mut self, now: Instant, digest: u32) -> bool {
        let digests = (self.book.digest(), digest);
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
        context: &Context,
        inventory: &Inventory<T>,
        rank: impl Fn(&Entry<T>) -> usize,
    ) {
        if inventory.target != context.router.address() {
            return;
        }
        let lacking = self.book.iter().filter(|entry| {
            (inventory.first..=inventory.last).contains(&entry.id)
                && !inventory.held.contains(&entry.id)
        });
        let lacking: Vec<Entry<T>> = lacking.cloned().collect();
        self.enqueue(context.now, lacking);
        self.queue.make_contiguous().sort_by_cached_key(rank);
    }

    pub fn tick(&mut self, context: &mut Context) {
        if self.next_send <= context.now
            && let Some(entry) = self.queue.pop_front()
        {
            self.next_send = context.now + PACE;
            context.send(outgoing(context.now, &entry, false));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then_some(self.next_send)
    }

    fn enqueue(&mut self, now: Instant, entries: impl IntoIterator<Item = Entry<T>>) {
        for entry in entries {
            let is_queued = self.queue.iter().any(|queued| queued.id == entry.id);
            if !is_queued && self.queue.len() < MAX_QUEUED && self.repairs.take(now) {
                self.queue.push_back(entry);
            }
        }
    }

    fn verify(&mut self, keyring: &Keyring, entry: &Entry<T>) -> Result<(), Discard> {
        let Statement { text, credential } = &entry.statement;
        if keyring.verify(T::PURPOSE, text, credential)?.key == keyring.certificate().body.key {
            self.serial = self.serial.max(text.serial);
        }
        Ok(())
    }

    fn charge_author(&mut self, now: Instant, author: PublicKey) -> Result<(), Discard> {
        let mut budget = self.authors.remove(&author).unwrap_or(AUTHOR_BUDGET);
        let is_within = budget.take(now);
        self.authors.insert(author, budget, now);
        if is_within { Ok(()) } else { Err(Discard::RateLimited) }
    }
}

pub fn flood<T: Topic>(context: &mut Context, entry: &Entry<T>) {
    context.command(Command::Flood(outgoing(context.now, entry, true)));
}

fn outgoing<T: Topic>(now: Instant, entry: &Entry<T>, is_news: bool) -> Outgoing {
    let gossip = Gossip { is_news, left: entry.expires - now, statement: entry.statement.clone() };
    Outgoing::broadcast(1, Message::private(&gossip))
}
