//! Who has which address and which block, as the lease records say.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::backbone::database::{Entry, StatementDb};
use crate::trust::keys::Keyring;
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Block, Lease, LeaseRecord};

/// Each key's latest application, which shows that the key is certified and wants an address.
pub type Applications = BTreeMap<PublicKey, Entry<LeaseRecord>>;

/// Of two leases for one address or for one key, the first kind stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Title {
    /// The holder's certificate names the address.
    Static,
    FromSeed,
    /// From a block, and the tenant has accepted this very address.
    Accepted,
    FromBlock,
}

impl Title {
    /// Whether the lease stands only while its address is in its author's block.
    pub fn needs_block(self) -> bool {
        self > Self::FromSeed
    }
}

pub struct Delegation {
    pub block: Block,
    seed_key: PublicKey,
    /// The seed's address and the record's serial number, by which a return names the block.
    pub id: (Ipv4Addr, u32),
    /// What the holder has given back, if anything.
    pub returned: Option<Vec<Ipv4Addr>>,
}

#[derive(Default)]
pub struct LeaseTable {
    holders: BTreeMap<Ipv4Addr, (Title, PublicKey)>,
    /// The one address that each tenant goes by.
    tenants: BTreeMap<PublicKey, (Title, Ipv4Addr)>,
    delegations: Vec<Delegation>,
}

impl LeaseTable {
    pub fn of(
        db: &StatementDb<LeaseRecord>,
        applications: &Applications,
        keyring: &Keyring,
    ) -> Self {
        let mut table = Self::default();
        for entry in db.iter() {
            match entry.says() {
                LeaseRecord::Lease(lease) if !keyring.is_revoked(&lease.key) => {
                    let claim = (title(entry, lease, applications), lease.key);
                    let best = table.holders.entry(lease.address).or_insert(claim);
                    *best = claim.min(*best);
                }
                LeaseRecord::Block(block) => {
                    let (seed_key, id) =
                        (entry.author().key, (entry.author().address, entry.serial()));
                    let returned = db.by(&block.key).find_map(|said| match said.says() {
                        LeaseRecord::Return(unused) if (unused.seed, unused.serial) == id => {
                            Some(unused.addresses.clone())
                        }
                        _ => None,
                    });
                    table.delegations.push(Delegation {
                        block: block.clone(),
                        seed_key,
                        id,
                        returned,
                    });
                }
                _ => {}
            }
        }
        for (&address, &(title, key)) in &table.holders {
            let best = table.tenants.entry(key).or_insert((title, address));
            *best = (title, address).min(*best);
        }
        table
    }

    pub fn is_taken(&self, address: Ipv4Addr) -> bool {
        self.holders.contains_key(&address)
    }

    pub fn title(&self, address: Ipv4Addr) -> Option<Title> {
        self.holders.get(&address).map(|(title, _)| *title)
    }

    /// Without the second lease of a key that has two.
    pub fn holders(&self) -> impl Iterator<Item = (Ipv4Addr, PublicKey)> {
        let all = self.holders.iter().map(|(address, (_, key))| (*address, *key));
        all.filter(|(address, key)| self.tenants[key].1 == *address)
    }

    /// Without the static addresses.
    pub fn leases(&self) -> impl Iterator<Item = (Ipv4Addr, PublicKey)> {
        self.holders().filter(|(address, _)| self.title(*address) != Some(Title::Static))
    }

    /// Of two leases with the same title, as a partition can cause, the lower address counts.
    pub fn lease_of(&self, key: &PublicKey) -> Option<(Title, Ipv4Addr)> {
        self.tenants.get(key).copied().filter(|(title, _)| *title != Title::Static)
    }

    pub fn address_of(&self, key: &PublicKey) -> Option<Ipv4Addr> {
        self.lease_of(key).map(|(_, address)| address)
    }

    /// Whether the address is leased from a block to a key that needs none.
    pub fn is_surplus(&self, address: Ipv4Addr) -> bool {
        let holder = self.holders.get(&address).filter(|(title, _)| title.needs_block());
        holder.is_some_and(|(_, key)| !self.tenants[key].0.needs_block())
    }

    /// The addresses of a block that are free, or whose leases no seed has confirmed.
    pub fn outstanding(&self, block: &Block) -> Vec<Ipv4Addr> {
        let addresses = block.addresses.iter().copied();
        addresses.filter(|address| self.title(*address).is_none_or(Title::needs_block)).collect()
    }

    pub fn delegations(&self) -> impl Iterator<Item = &Delegation> {
        self.delegations.iter()
    }

    pub fn delegated_by(&self, seed: PublicKey) -> impl Iterator<Item = &Delegation> {
        self.delegations().filter(move |held| held.seed_key == seed)
    }

    /// The blocks that this key holds and has not returned.
    pub fn open_blocks(&self, key: PublicKey) -> impl Iterator<Item = &Delegation> {
        self.delegations().filter(move |held| held.block.key == key && held.returned.is_none())
    }

    pub fn untaken(&self, block: &Block) -> Vec<Ipv4Addr> {
        block.addresses.iter().copied().filter(|address| !self.is_taken(*address)).collect()
    }

    /// The addresses that this key may still lease from its blocks.
    pub fn free_in_blocks(&self, key: PublicKey) -> Vec<Ipv4Addr> {
        self.open_blocks(key).flat_map(|held| self.untaken(&held.block)).collect()
    }

    /// Whether the author of a record has the right to it.
    pub fn allows(&self, entry: &Entry<LeaseRecord>) -> bool {
        let author = entry.author();
        let mut blocks = self.delegations().filter(|held| held.block.key == author.key);
        match entry.says() {
            LeaseRecord::Application(_) => author.fixed_address().is_none() && !entry.is_lasting(),
            _ if !entry.is_lasting() => false,
            LeaseRecord::Lease(lease) if lease.key == author.key => {
                author.fixed_address() == Some(lease.address)
            }
            LeaseRecord::Lease(lease) => {
                // A lease that has been accepted is not the holder's to replace.
                let is_anothers = (self.holders.get(&lease.address))
                    .is_some_and(|&(title, key)| title == Title::Accepted && key != lease.key);
                entry.is_by_seed()
                    || !is_anothers
                        && blocks.any(|held| held.block.addresses.contains(&lease.address))
            }
            LeaseRecord::Block(_) => entry.is_by_seed(),
            LeaseRecord::Return(unused) => {
                blocks.any(|held| held.id == (unused.seed, unused.serial))
            }
        }
    }
}

fn title(entry: &Entry<LeaseRecord>, lease: &Lease, applications: &Applications) -> Title {
    let named = applications.get(&lease.key).map(Entry::says);
    match entry.author() {
        author if author.key == lease.key && author.fixed_address().is_some() => Title::Static,
        _ if entry.is_by_seed() => Title::FromSeed,
        _ if named == Some(&LeaseRecord::Application(lease.address)) => Title::Accepted,
        _ => Title::FromBlock,
    }
}
