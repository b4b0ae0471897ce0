//! A node's copy of the signed statements on one topic, like a link-state database.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::support::{Discard, Instant, Outcome};
use crate::trust::keys;
use crate::wire::codec::Field;
use crate::wire::keyed::{CertificateBody, PublicKey};
use crate::wire::statement::{Statement, StatementId, Subject, Topic};

const MAX_ENTRIES: usize = 4096;
/// Beyond this an author's oldest statement gives way, unless the author is a seed.
const MAX_PER_AUTHOR: usize = 64;
const LONGEST_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// An expired statement is remembered for so many lifetimes, so that it cannot be replayed.
const LIFETIMES_REMEMBERED: u32 = 6;
/// A neighbor whose copy expires a moment after ours does not bring it back to life.
const LEAST_EXTENSION: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Entry<T> {
    pub statement: Statement<T>,
    pub id: StatementId,
    /// When this node first saw it.
    pub came: Instant,
    pub expires: Instant,
    is_live: bool,
}

impl<T: Topic> Entry<T> {
    /// `left` is the lifetime that a neighbor claims. It is capped at what the author signed.
    pub fn new(now: Instant, statement: Statement<T>, left: Duration) -> Self {
        let id = u32::from_be_bytes(keys::digest(&statement.to_bytes()));
        let expires = match statement.text.lifetime {
            Duration::ZERO => Instant::NEVER,
            lifetime => now + left.min(lifetime).min(LONGEST_LIFETIME),
        };
        Self { statement, id, came: now, expires, is_live: now < expires }
    }

    pub fn says(&self) -> &T {
        &self.statement.text.says
    }

    pub fn serial(&self) -> u32 {
        self.statement.text.serial
    }

    pub fn author(&self) -> &CertificateBody {
        &self.statement.credential.certificate.body
    }

    pub fn is_by_seed(&self) -> bool {
        self.author().has(CertificateBody::SEED) && self.author().fixed_address().is_some()
    }

    pub fn is_marked(&self) -> bool {
        self.statement.text.is_marked()
    }

    pub fn is_lasting(&self) -> bool {
        self.expires == Instant::NEVER
    }

    /// Whether less than half of its lifetime is left.
    pub fn is_aging(&self, now: Instant) -> bool {
        self.expires - now < self.statement.text.lifetime / 2
    }

    pub fn lifetime(&self) -> Duration {
        self.statement.text.lifetime.min(LONGEST_LIFETIME)
    }

    fn slot(&self) -> (PublicKey, Subject) {
        (self.author().key, self.says().subject())
    }
}

pub struct StatementDb<T> {
    entries: BTreeMap<(PublicKey, Subject), Entry<T>>,
    /// The XOR of the live statements' ids.
    digest: u32,
}

impl<T> Default for StatementDb<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), digest: 0 }
    }
}

impl<T: Topic> StatementDb<T> {
    /// The statements that have not expired.
    pub fn iter(&self) -> impl Iterator<Item = &Entry<T>> {
        self.entries.values().filter(|entry| entry.is_live)
    }

    pub fn by(&self, author: &PublicKey) -> impl Iterator<Item = &Entry<T>> + use<'_, T> {
        self.all_by(author).filter(|entry| entry.is_live)
    }

    pub fn get(&self, author: &PublicKey, subject: Subject) -> Option<&Entry<T>> {
        self.entries.get(&(*author, subject)).filter(|entry| entry.is_live)
    }

    /// The statement, live or not, that this one would replace or yield to.
    pub fn rival_of(&self, entry: &Entry<T>) -> Option<&Entry<T>> {
        self.entries.get(&entry.slot())
    }

    pub fn digest(&self) -> u32 {
        self.digest
    }

    /// The cheap test, for before a signature is checked.
    pub fn check_is_new(&self, now: Instant, entry: &Entry<T>) -> Outcome {
        match self.rival_of(entry) {
            // The first sender may have understated its lifetime, to make us drop it early.
            Some(held) if held.id == entry.id => {
                let expires = entry.expires.min(held.came + held.lifetime());
                let lasts_longer = expires > held.expires.max(now) + LEAST_EXTENSION;
                if lasts_longer { Ok(()) } else { Err(Discard::Duplicate) }
            }
            Some(held) if (held.serial(), held.id) > (entry.serial(), entry.id) => {
                Err(Discard::Stale)
            }
            _ => Ok(()),
        }
    }

    /// Takes a statement whose signature is good and that [is new](Self::check_is_new).
    pub fn insert(&mut self, mut entry: Entry<T>) -> Outcome {
        match self.rival_of(&entry) {
            Some(held) if held.id == entry.id => {
                (entry.came, entry.expires) =
                    (held.came, entry.expires.min(held.came + held.lifetime()));
            }
            Some(_) => {}
            None => self.make_room_for(&entry)?,
        }
        self.entries.insert(entry.slot(), entry);
        self.update_digest();
        Ok(())
    }

    /// Forgets the statements whose authors have no right to them any more. Says whether any went.
    pub fn remove_where(&mut self, is_void: impl Fn(&Entry<T>) -> bool) -> bool {
        let count = self.entries.len();
        self.entries.retain(|_, entry| !(entry.is_live && is_void(entry)));
        self.update_digest();
        self.entries.len() != count
    }

    /// Says whether any statement has just expired.
    pub fn expire(&mut self, now: Instant) -> bool {
        let mut has_expired = false;
        self.entries.retain(|_, entry| {
            if entry.is_live && entry.expires <= now {
                (entry.is_live, has_expired) = (false, true);
                self.digest ^= entry.id;
            }
            now < entry.expires + entry.lifetime() * LIFETIMES_REMEMBERED
        });
        has_expired
    }

    fn update_digest(&mut self) {
        self.digest = self.iter().fold(0, |digest, entry| digest ^ entry.id);
    }

    fn all_by(&self, author: &PublicKey) -> impl Iterator<Item = &Entry<T>> + use<'_, T> {
        let (first, last) =
            ((0, Ipv4Addr::UNSPECIFIED, 0), (u8::MAX, Ipv4Addr::BROADCAST, u32::MAX));
        self.entries.range((*author, first)..=(*author, last)).map(|(_, entry)| entry)
    }

    /// All nodes drop the same statement of an author, so their digests still agree.
    fn make_room_for(&mut self, entry: &Entry<T>) -> Outcome {
        let author = &entry.author().key;
        let victim = if !entry.is_by_seed() && self.all_by(author).count() >= MAX_PER_AUTHOR {
            let oldest = self.all_by(author).min_by_key(|held| (held.is_live, held.serial()));
            oldest.filter(|held| !held.is_live || held.serial() < entry.serial())
        } else if self.entries.len() >= MAX_ENTRIES {
            self.entries.values().filter(|held| !held.is_live).min_by_key(|held| held.expires)
        } else {
            return Ok(());
        };
        let slot = victim.ok_or(Discard::TableFull)?.slot();
        self.entries.remove(&slot);
        Ok(())
    }
}
