//! Who has which address, as the deeds in the book say.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::defense::backbone::book::{Book, Entry};
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Block, Deed};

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
    pub fn of(book: &Book<Deed>, is_revoked: impl Fn(&PublicKey) -> bool) -> Self {
        let mut holders = BTreeMap::new();
        for entry in book.iter() {
            if let Deed::Lease(lease) = entry.says()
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

fn title(entry: &Entry<Deed>, holder: PublicKey) -> Title {
    match entry.author() {
        author if author.key == holder && author.fixed_address().is_some() => Title::Static,
        _ if entry.is_by_seed() => Title::FromSeed,
        _ => Title::FromBlock,
    }
}

/// The blocks that this key holds.
pub fn blocks_of(
    book: &Book<Deed>,
    key: PublicKey,
) -> impl Iterator<Item = (&Entry<Deed>, &Block)> {
    book.iter().filter_map(move |entry| match entry.says() {
        Deed::Block(block) if block.key == key => Some((entry, block)),
        _ => None,
    })
}

/// What the holder has given back of a block, if anything.
pub fn returned<'a>(
    book: &'a Book<Deed>,
    entry: &Entry<Deed>,
    block: &Block,
) -> Option<&'a [Ipv4Addr]> {
    book.by(&block.key).find_map(|said| match said.says() {
        Deed::Return(unused)
            if (unused.seed, unused.serial) == (entry.author().address, entry.serial()) =>
        {
            Some(unused.addresses.as_slice())
        }
        _ => None,
    })
}

/// Whether the author of a deed has the right to it.
pub fn allows(book: &Book<Deed>, entry: &Entry<Deed>) -> bool {
    let author = entry.author();
    let mut blocks = blocks_of(book, author.key);
    match entry.says() {
        Deed::Application(_) => author.fixed_address().is_none() && !entry.is_lasting(),
        _ if !entry.is_lasting() => false,
        Deed::Lease(lease) if lease.key == author.key => {
            author.fixed_address() == Some(lease.address)
        }
        Deed::Lease(lease) => {
            entry.is_by_seed() || blocks.any(|(_, block)| block.addresses.contains(&lease.address))
        }
        Deed::Block(_) => entry.is_by_seed(),
        Deed::Return(unused) => blocks.any(|(held, _)| {
            (held.author().address, held.serial()) == (unused.seed, unused.serial)
        }),
    }
}
