//! Giving addresses out.
//!
//! At any time one node alone may lease a free address: the seed, or the holder of the block that
//! the seed has put it in. It stores each deed before anybody hears of it. A block never lapses,
//! and comes back only when its holder returns it. So no partition can cause a duplicate.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::seq::{IndexedRandom, SliceRandom};

use super::addresses;
use super::register::{Title, blocks_of, returned};
use crate::backbone::hierarchy::pulse_of;
use crate::backbone::seed::WAKING;
use crate::backbone::{Backbone, Turn, equations};
use crate::wire::backbone::{Pool, Role};
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Block, Lease, LeaseRecord, Return};

/// Small, because the block of a holder that never comes back is lost with it.
const BLOCK_SIZE: usize = 8;
/// A block stays within one message even while its leases have yet to reach the seed.
const LARGEST_BLOCK: usize = 32;
/// The seed delegates no more than one in so many of the addresses that it has left.
const DELEGATED_SHARE: usize = 4;
/// Also time for a holder that has restarted to learn that it is still in office.
const RETURN_AFTER: Duration = Duration::from_secs(20);

impl Backbone {
    pub(super) fn act_as_lessor(&mut self, turn: &mut Turn) {
        if turn.is_seed() {
            self.leasing.trouble = self.pool_range(turn).err();
            self.countersign(turn);
        }
        self.serve_applicants(turn);
        if turn.is_seed() {
            self.delegate(turn);
        } else {
            self.return_blocks(turn);
        }
    }

    /// For a seed's pulse.
    pub(in crate::backbone) fn own_pool(&self, turn: &Turn) -> Option<Pool> {
        let pool = turn.is_seed().then(|| self.pool_range(turn).ok())??;
        Some(Pool { has_room: self.undelegated(turn, pool).next().is_some(), ..pool })
    }

    /// The addresses that this key may still lease from its blocks.
    pub(super) fn free_in_blocks(&self, key: PublicKey) -> Vec<Ipv4Addr> {
        let book = &self.leasing.deeds.book;
        let open =
            blocks_of(book, key).filter(|(entry, block)| returned(book, entry, block).is_none());
        let addresses = open.flat_map(|(_, block)| block.addresses.iter().copied());
        addresses.filter(|address| !self.leasing.register.is_taken(*address)).collect()
    }

    /// The error says what the seed is waiting for.
    fn pool_range(&self, turn: &Turn) -> Result<Pool, String> {
        let (own, prefix) = (turn.address(), turn.context.router.local().prefix);
        let Some((first, last)) =
            equations::pool(prefix, self.settings.pool_size, self.settings.pool, own)
        else {
            return Err(format!(
                "a pool within {prefix}; lower `pool` or `pool_size` in [defense.backbone]"
            ));
        };
        let mut seniors =
            self.hierarchy.members().filter(|seat| seat.role == Role::Seed && seat.node < own);
        let rival = seniors.find(|seed| {
            let pool = pulse_of(&self.acts.book, seed).and_then(|pulse| pulse.pool);
            pool.is_some_and(|pool| pool.first <= last && first <= pool.last)
        });
        match rival {
            None => Ok(Pool { first, last, has_room: true }),
            Some(rival) => Err(format!(
                "a pool of its own, as {first} to {last} overlaps that of the seed {}; give each seed a different `pool` in [defense.backbone]",
                rival.node,
            )),
        }
    }

    fn undelegated(&self, turn: &Turn, pool: Pool) -> impl Iterator<Item = Ipv4Addr> {
        let blocks = self.leasing.deeds.book.iter().filter_map(|entry| match entry.says() {
            LeaseRecord::Block(block) => Some(&block.addresses),
            _ => None,
        });
        let delegated: Vec<Ipv4Addr> = blocks.flatten().copied().collect();
        let local = turn.context.router.local();
        addresses(pool).filter(move |address| {
            local.is_peer(*address)
                && local.advertised_subnet(*address).is_none()
                && !self.leasing.register.is_taken(*address)
                && !delegated.contains(address)
        })
    }

    fn free_addresses(&self, turn: &Turn) -> Vec<Ipv4Addr> {
        match turn.is_seed() {
            // The static nodes must have had time to claim theirs.
            true if turn.now() < self.started + WAKING => Vec::new(),
            true => self
                .pool_range(turn)
                .into_iter()
                .flat_map(|pool| self.undelegated(turn, pool))
                .collect(),
            false => self.free_in_blocks(turn.key()),
        }
    }

    fn serve_applicants(&mut self, turn: &mut Turn) {
        let applications = self
            .leasing
            .deeds
            .book
            .iter()
            .filter(|entry| *entry.says() == LeaseRecord::Application(turn.address()));
        let mut applicants: Vec<PublicKey> = applications.map(|entry| entry.author().key).collect();
        applicants.retain(|key| self.leasing.register.address_of(key).is_none());
        if !applicants.is_empty() {
            let mut free = self.free_addresses(turn);
            free.shuffle(turn.context.random);
            let leases = free
                .into_iter()
                .zip(applicants)
                .map(|(address, key)| LeaseRecord::Lease(Lease { address, key }));
            self.state_deeds(turn, leases.collect());
        }
    }

    /// With the seed's own lease an address needs its block no longer, nor can the holder lease it
    /// a second time.
    fn countersign(&mut self, turn: &mut Turn) {
        let register = &self.leasing.register;
        let delegated: Vec<Ipv4Addr> =
            self.own_blocks(turn).into_iter().flat_map(|(block, _)| block.addresses).collect();
        let pending = register.leases().filter(|(address, _)| {
            register.title(*address) == Some(Title::FromBlock) && delegated.contains(address)
        });
        let leases =
            pending.map(|(address, key)| LeaseRecord::Lease(Lease { address, key })).collect();
        self.state_deeds(turn, leases);
    }

    /// Takes back what is returned, and keeps the head and the vice supplied. A mesh in which
    /// nobody has asked for an address has no blocks.
    fn delegate(&mut self, turn: &mut Turn) {
        for (mut block, unused) in self.own_blocks(turn) {
            if let Some(unused) = unused {
                block.addresses.retain(|address| {
                    !unused.contains(address) && !self.leasing.register.is_taken(*address)
                });
                self.state_deeds(turn, vec![LeaseRecord::Block(block)]);
            }
        }
        if self.leasing.register.leases().next().is_none() {
            return;
        }
        for role in [Role::Head, Role::Vice] {
            let Some(seat) = self.hierarchy.holder(turn.address(), role).copied() else { continue };
            if self.free_in_blocks(seat.key).len() > BLOCK_SIZE / 4 {
                continue;
            }
            let present = self
                .own_blocks(turn)
                .into_iter()
                .map(|(block, _)| block)
                .find(|block| block.holder == seat.node);
            // Its address has passed to another key, which must not get what the old one holds.
            if present
                .as_ref()
                .is_some_and(|block| block.key != seat.key && !turn.keyring.is_revoked(&block.key))
            {
                continue;
            }
            let mut addresses = present.map(|block| block.addresses).unwrap_or_default();
            addresses.retain(|address| !self.leasing.register.is_taken(*address));
            let free = self.free_addresses(turn);
            let count = BLOCK_SIZE.min(free.len() / DELEGATED_SHARE);
            if count > 0 && addresses.len() + count <= LARGEST_BLOCK {
                addresses.extend(free.sample(turn.context.random, count));
                self.state_deeds(
                    turn,
                    vec![LeaseRecord::Block(Block { holder: seat.node, key: seat.key, addresses })],
                );
            }
        }
    }

    /// Each with what its holder has returned of it.
    fn own_blocks(&self, turn: &Turn) -> Vec<(Block, Option<Vec<Ipv4Addr>>)> {
        let book = &self.leasing.deeds.book;
        let blocks = book.by(&turn.key()).filter_map(|entry| match entry.says() {
            LeaseRecord::Block(block) => {
                Some((block.clone(), returned(book, entry, block).map(<[_]>::to_vec)))
            }
            _ => None,
        });
        blocks.collect()
    }

    fn return_blocks(&mut self, turn: &mut Turn) {
        let now = turn.now();
        if self.seat.is_some_and(|seat| matches!(seat.role, Role::Head | Role::Vice)) {
            self.leasing.in_office = now;
        }
        if now < self.leasing.in_office.max(self.started) + RETURN_AFTER {
            return;
        }
        let free = self.free_in_blocks(turn.key());
        let returns =
            blocks_of(&self.leasing.deeds.book, turn.key()).filter_map(|(entry, block)| {
                let addresses: Vec<Ipv4Addr> = block
                    .addresses
                    .iter()
                    .copied()
                    .filter(|address| free.contains(address))
                    .collect();
                let (seed, serial) = (entry.author().address, entry.serial());
                (!addresses.is_empty()).then_some(LeaseRecord::Return(Return {
                    seed,
                    serial,
                    addresses,
                }))
            });
        let returns = returns.collect();
        self.state_deeds(turn, returns);
    }
}
