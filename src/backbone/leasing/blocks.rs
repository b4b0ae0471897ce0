//! The blocks of its pool that a seed leaves to its head and its vice, and how it gets them back.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use rand::seq::IndexedRandom;

use super::table::{Delegation, LeaseTable};
use super::{Context, LeaseStore};
use crate::backbone::RoleAssignment;
use crate::backbone::roster::LONG_TERM;
use crate::support::Instant;
use crate::wire::backbone::Role;
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Block, LeaseRecord};

/// Small, because it is what a holder can waste.
const BLOCK_SIZE: usize = 8;
/// A block is refilled when no more than this is outstanding.
const LOW_WATER: usize = BLOCK_SIZE / 4;
/// The seed delegates no more than one in so many of the addresses that it has left.
const DELEGATED_SHARE: usize = 4;

#[derive(Default)]
pub struct Blocks {
    /// When the holder of each block last had its role.
    last_in_role: BTreeMap<PublicKey, Instant>,
    /// When each address was taken back without its holder's word. It may be in use out of our
    /// sight, so for one term of a head it is the last to be leased.
    reclaimed: BTreeMap<Ipv4Addr, Instant>,
}

impl Blocks {
    pub fn was_reclaimed(&self, address: Ipv4Addr) -> bool {
        self.reclaimed.contains_key(&address)
    }

    /// `free` is what the seed may lease itself, or `None` while it leases nothing.
    pub fn tend(
        &mut self,
        context: &mut Context,
        store: &mut LeaseStore,
        free: Option<Vec<Ipv4Addr>>,
    ) {
        let is_dry = free.as_ref().is_some_and(Vec::is_empty);
        let shrunk = self.take_back(context, store.table(), is_dry);
        let block = shrunk.or_else(|| self.refill(context, store.table(), free?));
        store.grant(context, block.map(LeaseRecord::Block));
    }

    /// The first block that is to shrink, as it will be.
    fn take_back(&mut self, context: &Context, table: &LeaseTable, is_dry: bool) -> Option<Block> {
        let (now, term) = (context.now, context.settings.appointment_time * LONG_TERM);
        let delegated: Vec<&Delegation> = table.delegated_by(context.own().key).collect();
        let former = std::mem::take(&mut self.last_in_role);
        for &Delegation { block: Block { holder, key, .. }, .. } in delegated.iter().copied() {
            let last = former.get(&key).filter(|_| !may_hold_one(context, holder, key));
            self.last_in_role.insert(key, last.copied().unwrap_or(now));
        }
        self.reclaimed.retain(|_, at| now - *at < term);
        delegated.into_iter().find_map(|Delegation { block, returned, .. }| {
            // After a whole term its appointment has run out beyond any partition too.
            let is_forfeit = context.keyring.is_revoked(&block.key)
                || is_dry && now - self.last_in_role[&block.key] >= term;
            let (reclaimed, mut addresses): (Vec<_>, Vec<_>) =
                (table.outstanding(block).into_iter())
                    .partition(|address| is_forfeit || table.is_surplus(*address));
            addresses.retain(|address| !returned.iter().flatten().any(|back| back == address));
            self.reclaimed.extend(reclaimed.iter().map(|address| (*address, now)));
            (returned.is_some() || !reclaimed.is_empty()).then_some(Block { addresses, ..*block })
        })
    }

    /// A fuller block for the head or the vice. A mesh in which nobody has asked for an address has
    /// no blocks.
    fn refill(
        &self,
        context: &mut Context,
        table: &LeaseTable,
        mut free: Vec<Ipv4Addr>,
    ) -> Option<Block> {
        let (own, hierarchy) = (context.own(), &context.outline.hierarchy);
        free.retain(|address| !self.was_reclaimed(*address));
        let count = BLOCK_SIZE.min(free.len() / DELEGATED_SHARE);
        table.leases().next().filter(|_| count > 0)?;
        let holders = [Role::Head, Role::Vice].map(|role| hierarchy.holder(own.address, role));
        holders.into_iter().flatten().find_map(|&RoleAssignment { node: holder, key, .. }| {
            let present = table.delegated_by(own.key).find(|held| held.block.holder == holder);
            let mut addresses =
                present.map(|held| table.outstanding(&held.block)).unwrap_or_default();
            // If its address has passed to another key, that must not get what the old one holds.
            let most =
                if present.is_some_and(|held| held.block.key != key) { 0 } else { LOW_WATER };
            (addresses.len() <= most).then(|| {
                addresses.extend(free.sample(context.random, count));
                Block { holder, key, addresses }
            })
        })
    }
}

/// Whether the node is a head or a vice.
pub fn may_hold_one(context: &Context, node: Ipv4Addr, key: PublicKey) -> bool {
    let held = context.outline.hierarchy.member(node);
    held.is_some_and(|held| held.key == key && matches!(held.role, Role::Head | Role::Vice))
}
