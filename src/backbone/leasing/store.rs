//! The replicated lease records, the table that follows from them, and which of them are saved.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::table::{Applications, LeaseTable, Title};
use super::{Context, Output};
use crate::backbone::budgets::Source;
use crate::backbone::database::Entry;
use crate::backbone::replicator::{Replicator, gossip};
use crate::routing::Outgoing;
use crate::support::{Discard, Instant, Outcome};
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Consent, LeaseRecord};
use crate::wire::statement::{Gossip, Statement, marked};

const APPLICATION_LIFETIME: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

type Record = Entry<LeaseRecord>;

#[derive(Default)]
pub struct LeaseStore {
    pub records: Replicator<LeaseRecord>,
    /// They are kept beyond their lifetime while a lease from a block rests on them.
    applications: Applications,
    table: LeaseTable,
    /// How many revocations the table reflects.
    revocations: usize,
    /// What this node has [granted](Self::grant), until that is known to be saved.
    unsaved: Vec<Record>,
    /// When the last grant failed, unless one has succeeded since.
    failed: Option<Instant>,
}

impl LeaseStore {
    pub fn table(&self) -> &LeaseTable {
        &self.table
    }

    pub fn application_of(&self, key: &PublicKey) -> Option<&Record> {
        self.applications.get(key)
    }

    pub fn cannot_save(&self) -> bool {
        self.failed.is_some()
    }

    /// The keys without a lease that are applying, each with the server that it asks.
    pub fn applicants(&self) -> impl Iterator<Item = (PublicKey, Ipv4Addr)> {
        let asking = self.records.db.iter().filter_map(|entry| match entry.says() {
            LeaseRecord::Application(server) => Some((entry.author().key, *server)),
            _ => None,
        });
        asking.filter(|(key, _)| self.table.address_of(key).is_none())
    }

    pub fn restore(&mut self, context: &mut Context, saved: Vec<Statement<LeaseRecord>>) {
        for statement in saved {
            if let Some(entry) = self.records.restore(context.now, context.keyring, statement) {
                self.note_application(&entry);
            }
        }
        self.rebuild(context);
    }

    /// For a record that speaks only of this node itself.
    pub fn originate(&mut self, context: &mut Context, record: LeaseRecord) {
        let entry = self.sign(context, record);
        if self.records.commit(context.now, &entry).is_ok() {
            self.accept(context, &entry);
            context.outputs.push(Output::Flood(self.gossip(context.now, &entry, true)));
        }
    }

    /// For records that give addresses away. They take effect only once they are
    /// [saved](Self::handle_saved), so that no restart can make us lease an address twice. Until
    /// then any others are ignored, and the next review makes them again.
    pub fn grant(&mut self, context: &mut Context, records: impl IntoIterator<Item = LeaseRecord>) {
        let is_paused = self.failed.is_some_and(|at| context.now < at + PAUSE_AFTER_FAILURE);
        if self.unsaved.is_empty() && !is_paused {
            self.unsaved = records.into_iter().map(|record| self.sign(context, record)).collect();
            if !self.unsaved.is_empty() {
                self.save(context);
            }
        }
    }

    /// Says whether anything was waiting for this.
    pub fn handle_saved(&mut self, context: &mut Context, is_durable: bool) -> bool {
        let (now, mut granted) = (context.now, std::mem::take(&mut self.unsaved));
        let count = granted.len();
        if count == 0 {
            return false;
        }
        granted.retain(|entry| is_durable && self.records.commit(now, entry).is_ok());
        self.rebuild(context);
        self.failed = (granted.len() < count).then_some(now);
        if self.failed.is_some() {
            // Or a later write would store what was never granted.
            self.save(context);
        }
        let floods = granted.iter().map(|entry| Output::Flood(self.gossip(now, entry, true)));
        context.outputs.extend(floods);
        true
    }

    pub fn handle_record(
        &mut self,
        context: &mut Context,
        source: Source,
        record: Gossip<LeaseRecord>,
        consent: Option<Consent>,
    ) -> Outcome {
        let (now, keyring) = (context.now, context.keyring);
        let entry = Entry::new(now, record.statement, record.left);
        if let Some(Consent { application }) = consent {
            let application = Entry::new(now, application, Duration::ZERO);
            if tenant_of_block(&entry) == Some(application.author().key)
                && self.is_new_application(&application)
                && self.table.allows(&entry)
            {
                self.records.check(now, keyring, source, &application)?;
                self.note_application(&application);
                if self.table.address_of(&application.author().key).is_some() {
                    self.rebuild(context);
                }
            }
        }
        self.records.receive(now, keyring, source, &entry, || {
            Discard::NoAuthority.when(!self.table.allows(&entry))?;
            let is_bare =
                tenant_of_block(&entry).is_some_and(|key| !self.applications.contains_key(&key));
            Discard::Legacy.when(is_bare && !keyring.accepts_legacy())
        })?;
        self.accept(context, &entry);
        if record.is_news && !context.local.address.is_unspecified() {
            context.outputs.push(Output::Flood(self.gossip(now, &entry, true)));
        }
        Ok(())
    }

    /// A lease from a block goes with its tenant's application.
    pub fn gossip(&self, now: Instant, entry: &Record, is_news: bool) -> Outgoing {
        let mut outgoing = gossip(now, entry, is_news);
        if let Some(held) = tenant_of_block(entry).and_then(|key| self.applications.get(&key)) {
            outgoing.message.extensions.set(&Consent { application: held.statement.clone() });
        }
        outgoing
    }

    pub fn expire(&mut self, context: &mut Context) {
        let has_revoked = self.revocations != context.keyring.revocation_count();
        if self.records.db.expire(context.now) || has_revoked {
            self.rebuild(context);
        }
    }

    /// What this node has signed and what proves its own address. The rest it can learn again.
    pub fn save(&self, context: &mut Context) {
        let standing = self.records.db.iter().filter(|entry| self.must_save(context, entry));
        let records: Vec<&Record> = standing.chain(&self.unsaved).collect();
        let tenants = records.iter().filter_map(|entry| tenant_of_block(entry));
        let applications = tenants.filter_map(|key| self.applications.get(&key));
        let all = records.iter().copied().chain(applications);
        context.outputs.push(Output::Save(all.map(|entry| entry.statement.clone()).collect()));
    }

    fn sign(&mut self, context: &Context, record: LeaseRecord) -> Record {
        let expires = matches!(record, LeaseRecord::Application(_));
        let lifetime = if expires { marked(APPLICATION_LIFETIME) } else { Duration::ZERO };
        self.records.sign(context.now, context.keyring, record, lifetime, 0)
    }

    /// Brings the table up to date with a new record, and saves that if need be.
    fn accept(&mut self, context: &mut Context, entry: &Record) {
        self.note_application(entry);
        self.rebuild(context);
        if self.must_save(context, entry) {
            self.save(context);
        }
    }

    fn is_new_application(&self, entry: &Record) -> bool {
        let held = self.applications.get(&entry.author().key);
        matches!(entry.says(), LeaseRecord::Application(_))
            && self.table.allows(entry)
            && held.is_none_or(|held| held.serial() < entry.serial())
    }

    fn note_application(&mut self, entry: &Record) {
        if self.is_new_application(entry) {
            self.applications.insert(entry.author().key, entry.clone());
        }
    }

    fn rebuild(&mut self, context: &mut Context) {
        let (db, keyring) = (&mut self.records.db, context.keyring);
        db.remove_where(|entry| keyring.is_revoked(&entry.author().key));
        self.table = LeaseTable::of(db, &self.applications, keyring);
        if db.remove_where(|entry| !self.table.allows(entry)) {
            self.table = LeaseTable::of(db, &self.applications, keyring);
        }
        self.applications.retain(|key, _| {
            let title = self.table.lease_of(key).map(|(title, _)| title);
            title.is_some_and(Title::needs_block) || db.by(key).next().is_some()
        });
        self.revocations = keyring.revocation_count();
        let holders: Vec<_> = self.table.holders().collect();
        keyring.update_leases(&holders);
        context.outputs.push(Output::Holders(holders));
    }

    fn must_save(&self, context: &Context, entry: &Record) -> bool {
        let (own, author) = (context.own(), entry.author().key);
        match entry.says() {
            LeaseRecord::Application(_) => false,
            _ if author == own.key => true,
            LeaseRecord::Lease(lease) => lease.key == own.key || own.is_seed && lease.key == author,
            LeaseRecord::Block(block) => {
                let leased = self.table.address_of(&own.key);
                block.key == own.key || leased.is_some_and(|own| block.addresses.contains(&own))
            }
            LeaseRecord::Return(_) => false,
        }
    }
}

/// The tenant, if the record is a lease from a block.
fn tenant_of_block(entry: &Record) -> Option<PublicKey> {
    match entry.says() {
        LeaseRecord::Lease(lease) if !entry.is_by_seed() && lease.key != entry.author().key => {
            Some(lease.key)
        }
        _ => None,
    }
}
