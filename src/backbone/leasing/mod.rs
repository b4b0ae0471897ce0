//! Leasing addresses from the seeds' pools, and telling the keyring which key has which.

mod lessor;
mod register;
mod tenant;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use self::register::{Register, allows};
use self::tenant::Tenant;
use super::book::Entry;
use super::gossip::{self, Spreader};
use super::{Backbone, Turn};
use crate::defense::Action;
use crate::routing::{Command, Outgoing, Received};
use crate::support::{Discard, Instant};
use crate::wire::Message;
use crate::wire::backbone::Pool;
use crate::wire::lease::{Advice, LeaseRecord, Summary};
use crate::wire::statement::{Gossip, Inventory, Statement};

const APPLICATION_LIFETIME: Duration = Duration::from_secs(5);
const SUMMARY_WHILE_WANTING: Duration = Duration::from_secs(1);
const SUMMARY_INTERVAL: Duration = Duration::from_secs(10);
/// Anybody can ask for a summary, so this bounds what an outsider can make us send.
const LEAST_SUMMARY_GAP: Duration = Duration::from_millis(500);
const REVIEW_WHILE_WANTING: Duration = Duration::from_millis(200);
const LARGEST_POOL: usize = 1024;

pub struct Leasing {
    pub deeds: Spreader<LeaseRecord>,
    pub register: Register,
    /// What the node is waiting for.
    pub trouble: Option<String>,
    tenant: Tenant,
    /// When this node last was a head or a vice.
    in_office: Instant,
    /// How many revocations the register reflects.
    revocations: usize,
    last_summary: Instant,
    next_summary: Option<Instant>,
}

impl Leasing {
    pub fn new() -> Self {
        Self {
            deeds: Spreader::new(),
            register: Register::default(),
            trouble: None,
            tenant: Tenant::default(),
            in_office: Instant::ORIGIN,
            revocations: 0,
            last_summary: Instant::ORIGIN,
            next_summary: None,
        }
    }

    pub fn next_review(&self, now: Instant) -> Option<Instant> {
        self.tenant.wanting.map(|_| now + REVIEW_WHILE_WANTING).or(self.next_summary)
    }

    fn hurry(&mut self, now: Instant) {
        let soon = now.max(self.last_summary + LEAST_SUMMARY_GAP);
        self.next_summary = Some(self.next_summary.map_or(soon, |planned| planned.min(soon)));
    }
}

pub fn addresses(pool: Pool) -> impl Iterator<Item = Ipv4Addr> {
    (pool.first.to_bits()..=pool.last.to_bits()).take(LARGEST_POOL).map(Ipv4Addr::from)
}

impl Backbone {
    pub(super) fn review_leases(&mut self, turn: &mut Turn) {
        self.leasing.deeds.book.expire(turn.now());
        self.digest_deeds(turn);
        self.review_own_lease(turn);
        self.apply_if_needed(turn);
        if !turn.address().is_unspecified() {
            self.claim_static_address(turn);
            self.act_as_lessor(turn);
        }
        self.send_summary_if_due(turn);
    }

    pub(super) fn take_leasing_message(
        &mut self,
        turn: &mut Turn,
        received: &Received,
    ) -> Result<(), Discard> {
        let (now, sender, message) = (turn.now(), received.sender.address, &received.message);
        if let Some(gossip) = message.open::<Gossip<LeaseRecord>>().transpose()? {
            let is_news = gossip.is_news;
            let entry = self.leasing.deeds.receive(turn.context, turn.keyring, gossip, allows)?;
            self.digest_deeds(turn);
            if self.must_keep(turn, &entry) {
                self.keep_deeds(turn);
            }
            if !is_news {
                self.leasing.hurry(now);
            }
            self.review_soon(now);
        } else if let Some(inventory) = message.open::<Inventory<LeaseRecord>>().transpose()? {
            self.leasing
                .deeds
                .answer(turn.context, &inventory, |entry| usize::from(!entry.is_by_seed()));
        } else if let Some(summary) = message.open::<Summary>().transpose()? {
            self.leasing.tenant.take_advice(now, summary.advice);
            if !sender.is_unspecified() {
                self.leasing.deeds.compare(turn.context, sender, summary.digest);
            }
            let can_help = !self.hierarchy.is_empty() || self.leasing.deeds.book.digest() != 0;
            if can_help
                && (summary.advice == Advice::Wanted
                    || self.leasing.deeds.should_show(now, summary.digest))
            {
                self.leasing.hurry(now);
                self.review_soon(now);
            }
        }
        Ok(())
    }

    /// Also after a reload, which may have brought a new keyring.
    pub(super) fn restore_leases(&mut self, turn: &mut Turn, deeds: &[Statement<LeaseRecord>]) {
        for statement in deeds {
            self.leasing.deeds.restore(turn.now(), turn.keyring, statement.clone());
        }
        self.rebuild_register(turn);
        self.review_own_lease(turn);
        self.review_soon(turn.now());
    }

    /// They are stored before they are sent, so a crash cannot make us lease an address twice.
    fn state_deeds(&mut self, turn: &mut Turn, deeds: Vec<LeaseRecord>) {
        let mut entries = Vec::new();
        for deed in deeds {
            let lifetime = if matches!(deed, LeaseRecord::Application(_)) {
                APPLICATION_LIFETIME
            } else {
                Duration::ZERO
            };
            entries.extend(self.leasing.deeds.sign(turn.now(), turn.keyring, deed, lifetime));
        }
        self.digest_deeds(turn);
        if entries.iter().any(Entry::is_lasting) {
            self.keep_deeds(turn);
        }
        entries.iter().for_each(|entry| gossip::flood(turn.context, entry));
    }

    fn digest_deeds(&mut self, turn: &mut Turn) {
        let revocations = turn.keyring.revocation_count();
        let has_revoked =
            std::mem::replace(&mut self.leasing.revocations, revocations) != revocations;
        if self.leasing.deeds.book.take_change() || has_revoked {
            self.rebuild_register(turn);
        }
    }

    fn rebuild_register(&mut self, turn: &mut Turn) {
        let (book, keyring) = (&mut self.leasing.deeds.book, turn.keyring);
        book.strike_where(|entry| keyring.is_revoked(&entry.author().key));
        let void: Vec<_> =
            book.iter().filter(|entry| !allows(book, entry)).map(|entry| entry.id).collect();
        book.strike_where(|entry| void.contains(&entry.id));
        book.take_change();
        self.leasing.register = Register::of(book, |key| keyring.is_revoked(key));
        keyring.update_leases(&self.leasing.register.holders().collect::<Vec<_>>());
        // Far from an address, this is the only sign that it has passed from a convict to another.
        for (address, key) in self.leasing.register.holders() {
            if turn.context.ledger.blacklisted_key(address).is_some_and(|convict| convict != key) {
                turn.context.actions.push(Action::Identify(address, key));
            }
        }
    }

    /// What this node has signed and what proves its own address. The rest it can learn again.
    fn must_keep(&self, turn: &Turn, entry: &Entry<LeaseRecord>) -> bool {
        let own_lease = self.leasing.register.address_of(&turn.key());
        match entry.says() {
            LeaseRecord::Application(_) => false,
            _ if entry.author().key == turn.key() => true,
            LeaseRecord::Lease(lease) => {
                lease.key == turn.key() || turn.is_seed() && lease.key == entry.author().key
            }
            LeaseRecord::Block(block) => {
                block.key == turn.key()
                    || own_lease.is_some_and(|address| block.addresses.contains(&address))
            }
            LeaseRecord::Return(_) => false,
        }
    }

    fn keep_deeds(&self, turn: &mut Turn) {
        let kept = self.leasing.deeds.book.iter().filter(|entry| self.must_keep(turn, entry));
        let statements = kept.map(|entry| entry.statement.clone()).collect();
        turn.context.actions.push(Action::Keep(statements));
    }

    fn send_summary_if_due(&mut self, turn: &mut Turn) {
        let (now, leasing) = (turn.now(), &self.leasing);
        let interval = match leasing.tenant.wanting {
            Some(_) => Some(SUMMARY_WHILE_WANTING),
            None => (leasing.deeds.book.digest() != 0).then_some(SUMMARY_INTERVAL),
        };
        let next = interval
            .map(|interval| now + interval.mul_f32(turn.context.random.random_range(0.75..1.0)));
        if leasing.next_summary.map_or(next.is_some(), |due| due <= now) {
            let summary = Summary { digest: leasing.deeds.book.digest(), advice: self.advice() };
            turn.context
                .command(Command::Flood(Outgoing::broadcast(1, Message::private(&summary))));
            (self.leasing.last_summary, self.leasing.next_summary) = (now, next);
        } else {
            self.leasing.next_summary = crate::support::earliest([leasing.next_summary, next]);
        }
    }
}
