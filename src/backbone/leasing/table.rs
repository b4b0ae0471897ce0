//! Who has which address and which block, as the lease records say.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::backbone::database::{Entry, StatementDb};
use crate::trust::keys::Keyring;
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Block, LeaseRecord};

/// Of two leases for one address, the first kind stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Title {
    /// The holder's certificate names the address.
    Static,
    FromSeed,
    FromBlock,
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
    delegations: Vec<Delegation>,
}

impl LeaseTable {
    pub fn of(db: &StatementDb<LeaseRecord>, keyring: &Keyring) -> Self {
        let mut table = Self::default();
        for entry in db.iter() {
            match entry.says() {
                LeaseRecord::Lease(lease) if !keyring.is_revoked(&lease.key) => {
                    let claim = (title(entry, lease.key), lease.key);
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
        table
    }

    pub fn is_taken(&self, address: Ipv4Addr) -> bool {
        self.holders.contains_key(&address)
    }

    pub fn title(&self, address: Ipv4Addr) -> Option<Title> {
        self.holders.get(&address).map(|(title, _)| *title)
    }

    pub fn holders(&self) -> impl Iterator<Item = (Ipv4Addr, PublicKey)> {
        self.holders.iter().map(|(address, (_, key))| (*address, *key))
    }

    /// Without the static addresses.
    pub fn leases(&self) -> impl Iterator<Item = (Ipv4Addr, PublicKey)> {
        self.holders().filter(|(address, _)| self.title(*address) != Some(Title::Static))
    }

    /// A key that was served twice, across a partition, goes by the lower address.
    pub fn address_of(&self, key: &PublicKey) -> Option<Ipv4Addr> {
        self.leases().find(|(_, holder)| holder == key).map(|(address, _)| address)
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
                entry.is_by_seed()
                    || blocks.any(|held| held.block.addresses.contains(&lease.address))
            }
            LeaseRecord::Block(_) => entry.is_by_seed(),
            LeaseRecord::Return(unused) => {
                blocks.any(|held| held.id == (unused.seed, unused.serial))
            }
        }
    }
}

fn title(entry: &Entry<LeaseRecord>, holder: PublicKey) -> Title {
    match entry.author() {
        author if author.key == holder && author.fixed_address().is_some() => Title::Static,
        _ if entry.is_by_seed() => Title::FromSeed,
        _ => Title::FromBlock,
    }
}
