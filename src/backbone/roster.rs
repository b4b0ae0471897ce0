//! The backbone's replicated records, and the hierarchy that follows from them.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::KeyedContext;
use super::budgets::Source;
use super::clocks::Clocks;
use super::database::{Entry, StatementDb};
use super::hierarchy::{Hierarchy, RoleAssignment};
use super::replicator::{Replicator, gossip};
use crate::defense::Event;
use crate::routing::Command;
use crate::support::{Discard, Instant, Outcome};
use crate::wire::backbone::{BackboneRecord, Role};
use crate::wire::statement::{Gossip, Inventory, marked};

pub const REPORT_LIFETIME: Duration = Duration::from_secs(600);
pub const HEARTBEAT_LIFETIME: Duration = Duration::from_secs(65);
/// A head's and a vice's appointment last this many times as long as a capable node's, since the
/// cluster depends on them while its seed is away.
pub const LONG_TERM: u32 = 6;

#[derive(Default)]
pub struct Roster {
    records: Replicator<BackboneRecord>,
    clocks: Clocks,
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

    /// `saved` is where a seed's clock stood.
    pub fn start_clock(&mut self, now: Instant, saved: u32) {
        self.clocks.start(now, saved);
    }

    /// The date for a record of this node's, by its seed's clock.
    pub fn date(&self, context: &KeyedContext) -> Option<u32> {
        self.clocks.date(context.now, context.own, &self.records.db, &self.hierarchy)
    }

    /// Whether an appointment of this node's is to be made again. One from before an upgrade is
    /// replaced by a dated one.
    pub fn is_due(&self, context: &KeyedContext, entry: &Entry<BackboneRecord>) -> bool {
        entry.is_aging(context.now) || !entry.is_marked() && self.date(context).is_some()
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
        let (lifetime, date) =
            self.date(context).map_or((lifetime, 0), |date| (marked(lifetime), date));
        let entry = self.records.sign(now, context.keyring, record, lifetime, date);
        if self.records.commit(now, &entry).is_ok() {
            context.command(Command::Flood(gossip(now, &entry, true)));
            self.rebuild(context);
        }
    }

    pub fn handle_record(
        &mut self,
        context: &mut KeyedContext,
        sender: Ipv4Addr,
        record: Gossip<BackboneRecord>,
    ) -> Outcome {
        let (now, own, source) = (context.now, context.own, Source::Sealed(sender));
        let entry = Entry::new(now, record.statement, record.left);
        let outcome = self.records.receive(now, context.keyring, source, &entry, || {
            Discard::NoAuthority.when(!self.hierarchy.allows(&entry))?;
            Discard::Legacy.when(!entry.is_marked() && !context.keyring.accepts_legacy())?;
            Discard::Expired.when(self.clocks.has_expired(now, own, &self.hierarchy, &entry))
        });
        if outcome == Err(Discard::Expired) {
            self.records.enqueue(now, source, self.clocks.corrections(&self.hierarchy, &entry))?;
        }
        outcome?;
        self.clocks.note(now, own, &entry);
        if record.is_news {
            context.command(Command::Flood(gossip(now, &entry, true)));
        }
        self.rebuild(context);
        Ok(())
    }

    pub fn handle_digest(&mut self, context: &mut KeyedContext, sender: Ipv4Addr, digest: u32) {
        let inventories = self.records.compare(context.now, Source::Sealed(sender), sender, digest);
        inventories.into_iter().flatten().for_each(|inventory| context.send(inventory));
    }

    pub fn handle_inventory(
        &mut self,
        context: &KeyedContext,
        sender: Ipv4Addr,
        asked: &Inventory<BackboneRecord>,
    ) -> Outcome {
        if asked.target != context.own.address {
            return Ok(());
        }
        let rank = |entry: &_| self.hierarchy.rank(entry);
        self.records.answer(context.now, Source::Sealed(sender), asked, rank)
    }

    pub fn tick(&mut self, context: &mut KeyedContext) {
        if let Some(entry) = self.records.poll(context.now) {
            let record = gossip(context.now, &entry, false);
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
        db.remove_where(|entry| {
            context.keyring.is_revoked(&entry.author().key)
                || self.clocks.has_expired(context.now, own, &self.hierarchy, entry)
        });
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
