//! The replicated lease records, the table that follows from them, and which of them are saved.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::table::LeaseTable;
use super::{Context, Output};
use crate::backbone::database::Entry;
use crate::backbone::replicator::{Replicator, gossip};
use crate::support::Discard;
use crate::wire::keyed::PublicKey;
use crate::wire::lease::LeaseRecord;
use crate::wire::statement::Gossip;

const APPLICATION_LIFETIME: Duration = Duration::from_secs(5);

pub struct LeaseStore {
    pub records: Replicator<LeaseRecord>,
    table: LeaseTable,
    /// How many revocations the table reflects.
    revocations: usize,
}

impl LeaseStore {
    pub fn new() -> Self {
        Self { records: Replicator::default(), table: LeaseTable::default(), revocations: 0 }
    }

    pub fn table(&self) -> &LeaseTable {
        &self.table
    }

    /// The keys without a lease that have applied to this server.
    pub fn applicants(&self, server: Ipv4Addr) -> Vec<PublicKey> {
        let asks = |entry: &&Entry<_>| *entry.says() == LeaseRecord::Application(server);
        let keys = self.records.db.iter().filter(asks).map(|entry| entry.author().key);
        keys.filter(|key| self.table.address_of(key).is_none()).collect()
    }

    /// Records are saved before they are sent, so a crash cannot make us lease an address twice.
    pub fn originate(&mut self, context: &mut Context, records: Vec<LeaseRecord>) {
        let (now, mut entries) = (context.now, Vec::new());
        for record in records {
            let expires = matches!(record, LeaseRecord::Application(_));
            let lifetime = if expires { APPLICATION_LIFETIME } else { Duration::ZERO };
            entries.extend(self.records.sign(now, context.keyring, record, lifetime));
        }
        self.accept(context, &entries);
        context.outputs.extend(entries.iter().map(|entry| Output::Flood(gossip(now, entry, true))));
    }

    pub fn handle_record(
        &mut self,
        context: &mut Context,
        record: Gossip<LeaseRecord>,
    ) -> Result<(), Discard> {
        let (now, is_flooded) = (context.now, record.is_news);
        let entry =
            self.records.receive(now, context.keyring, record, |entry| self.table.allows(entry))?;
        if is_flooded && !context.local.address.is_unspecified() {
            context.outputs.push(Output::Flood(gossip(now, &entry, true)));
        }
        self.accept(context, &[entry]);
        Ok(())
    }

    pub fn expire(&mut self, context: &mut Context) {
        let has_revoked = self.revocations != context.keyring.revocation_count();
        if self.records.db.expire(context.now) || has_revoked {
            self.rebuild(context);
        }
    }

    /// Brings the table up to date, and saves the records if any of the `new` ones needs that.
    fn accept(&mut self, context: &mut Context, new: &[Entry<LeaseRecord>]) {
        if !new.is_empty() {
            self.rebuild(context);
        }
        if new.iter().any(|entry| self.must_save(context, entry)) {
            let saved = self.records.db.iter().filter(|entry| self.must_save(context, entry));
            let statements = saved.map(|entry| entry.statement.clone()).collect();
            context.outputs.push(Output::Save(statements));
        }
    }

    pub fn rebuild(&mut self, context: &mut Context) {
        let (db, keyring) = (&mut self.records.db, context.keyring);
        db.remove_where(|entry| keyring.is_revoked(&entry.author().key));
        self.table = LeaseTable::of(db, keyring);
        if db.remove_where(|entry| !self.table.allows(entry)) {
            self.table = LeaseTable::of(db, keyring);
        }
        self.revocations = keyring.revocation_count();
        let holders: Vec<_> = self.table.holders().collect();
        keyring.update_leases(&holders);
        context.outputs.push(Output::Holders(holders));
    }

    /// What this node has signed and what proves its own address. The rest it can learn again.
    fn must_save(&self, context: &Context, entry: &Entry<LeaseRecord>) -> bool {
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
