//! The backbone's replicated records, and the hierarchy that follows from them.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::KeyedContext;
use super::database::StatementDb;
use super::hierarchy::{Hierarchy, RoleAssignment};
use super::replicator::{Replicator, gossip};
use crate::defense::Event;
use crate::routing::Command;
use crate::support::{Instant, Outcome};
use crate::wire::backbone::{BackboneRecord, Role};
use crate::wire::statement::{Gossip, Inventory};

pub const REPORT_LIFETIME: Duration = Duration::from_secs(600);
pub const HEARTBEAT_LIFETIME: Duration = Duration::from_secs(65);
/// A head's and a vice's appointment last this many times as long as a capable node's, since the
/// cluster depends on them while its seed is away.
const LONG_TERM: u32 = 6;

#[derive(Default)]
pub struct Roster {
    records: Replicator<BackboneRecord>,
    hierarchy: Rc<Hierarchy>,
    own: Option<RoleAssignment>,
    has_changed: bool,
}

impl Roster {
    pub fn db(&self) -> &StatementDb<BackboneRecord> {
        &self.records.db
    }

    pub fn hierarchy(&self) -> &Rc<Hierarchy> {
        &self.hierarchy
    }

    pub fn own(&self) -> Option<RoleAssignment> {
        self.own
    }

    /// Whether the hierarchy has been rebuilt since this was last asked.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Signs a record and floods it.
    pub fn originate(&mut self, context: &mut KeyedContext, record: BackboneRecord) {
        let (now, term) = (context.now, context.settings.appointment_time);
        let lifetime = match &record {
            BackboneRecord::Appointment(appointment) if appointment.role == Role::Capable => term,
            BackboneRecord::Appointment(_) | BackboneRecord::Resignation(_) => term * LONG_TERM,
            BackboneRecord::Report(_) => REPORT_LIFETIME,
            BackboneRecord::Heartbeat(_) => HEARTBEAT_LIFETIME,
        };
        if let Some(entry) = self.records.sign(now, context.keyring, record, lifetime) {
            context.command(Command::Flood(gossip(now, &entry, true)));
            self.rebuild(context);
        }
    }

    pub fn handle_record(
        &mut self,
        context: &mut KeyedContext,
        record: Gossip<BackboneRecord>,
    ) -> Outcome {
        let (now, is_flooded) = (context.now, record.is_news);
        let allows = |entry: &_| self.hierarchy.allows(entry);
        let entry = self.records.receive(now, context.keyring, record, allows)?;
        if is_flooded {
            context.command(Command::Flood(gossip(now, &entry, true)));
        }
        self.rebuild(context);
        Ok(())
    }

    pub fn handle_digest(&mut self, context: &mut KeyedContext, sender: Ipv4Addr, digest: u32) {
        for inventory in self.records.compare(context.now, sender, digest) {
            context.send(inventory);
        }
    }

    pub fn handle_inventory(&mut self, context: &KeyedContext, asked: &Inventory<BackboneRecord>) {
        if asked.target == context.own.address {
            self.records.answer(context.now, asked, |entry| self.hierarchy.rank(entry));
        }
    }

    pub fn tick(&mut self, context: &mut KeyedContext) {
        if let Some(record) = self.records.poll(context.now) {
            context.send(record);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.records.deadline()
    }

    pub fn expire(&mut self, context: &mut KeyedContext) {
        if self.records.db.expire(context.now) {
            self.rebuild(context);
        }
    }

    pub fn rebuild(&mut self, context: &mut KeyedContext) {
        let (db, own) = (&mut self.records.db, context.own);
        db.remove_where(|entry| context.keyring.is_revoked(&entry.author().key));
        self.hierarchy = Rc::new(Hierarchy::of(db, |node| context.router.is_blacklisted(node)));
        db.remove_where(|entry| !self.hierarchy.allows(entry));
        self.has_changed = true;

        let held = self.hierarchy.member(own.address).copied().filter(|held| held.key == own.key);
        let [former, present] =
            [self.own, held].map(|held| held.map(|held| (held.role, held.cluster, held.term)));
        if former != present {
            let (role, cluster, term) =
                present.unwrap_or((Role::Regular, Ipv4Addr::UNSPECIFIED, 0));
            context.publish(Event::Seated { role, cluster, term });
        }
        self.own = held;
    }
}
