//! Who has which address, as the deeds in the book say.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::backbone::book::{Book, Entry};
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

#[derive(Default)]
pub struct Register {
    holders: BTreeMap<Ipv4Addr, (Title, PublicKey)>,
}

impl Register {
    pub fn of(book: &Book<LeaseRecord>, is_revoked: impl Fn(&PublicKey) -> bool) -> Self {
        let mut holders = BTreeMap::new();
        for entry in book.iter() {
            if let LeaseRecord::Lease(lease) = entry.says()
                && !is_revoked(&lease.key)
            {
                let claim = (title(entry, lease.key), lease.key);
                let best = holders.entry(lease.address).or_insert(claim);
                *best = claim.min(*best);
            }
        }
        Self { holders }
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
}

fn title(entry: &Entry<LeaseRecord>, holder: PublicKey) -> Title {
    match entry.author() {
        author if author.key == holder && author.fixed_address().is_some() => Title::Static,
        _ if entry.is_by_seed() => Title::FromSeed,
        _ => Title::FromBlock,
    }
}

/// The blocks that this key holds.
pub fn blocks_of(
    book: &Book<LeaseRecord>,
    key: PublicKey,
) -> impl Iterator<Item = (&Entry<LeaseRecord>, &Block)> {
    book.iter().filter_map(move |entry| match entry.says() {
        LeaseRecord::Block(block) if block.key == key => Some((entry, block)),
        _ => None,
    })
}

/// What the holder has given back of a block, if anything.
pub fn returned<'a>(
    book: &'a Book<LeaseRecord>,
    entry: &Entry<LeaseRecord>,
    block: &Block,
) -> Option<&'a [Ipv4Addr]> {
    book.by(&block.key).find_map(|said| match said.says() {
        LeaseRecord::Return(unused)
            if (unused.seed, unused.serial) == (entry.author().address, entry.serial()) =>
        {
            Some(unused.addresses.as_slice())
        }
        _ => None,
    })
}

/// Whether the author of a deed has the right to it.
pub fn allows(book: &Book<LeaseRecord>, entry: &Entry<LeaseRecord>) -> bool {
    let author = entry.author();
    let mut blocks = blocks_of(book, author.key);
    match entry.says() {
        LeaseRecord::Application(_) => author.fixed_address().is_none() && !entry.is_lasting(),
        _ if !entry.is_lasting() => false,
        LeaseRecord::Lease(lease) if lease.key == author.key => {
            author.fixed_address() == Some(lease.address)
        }
        LeaseRecord::Lease(lease) => {
            entry.is_by_seed() || blocks.any(|(_, block)| block.addresses.contains(&lease.address))
        }
        LeaseRecord::Block(_) => entry.is_by_seed(),
        LeaseRecord::Return(unused) => blocks.any(|(held, _)| {
            (held.author().address, held.serial()) == (unused.seed, unused.serial)
        }),
    }
}
