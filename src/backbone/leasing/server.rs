//! Giving addresses out.
//!
//! At any time one node alone may lease a free address: the seed, or the holder of the block that
//! the seed has put it in. It stores each record before anybody hears of it. A block never lapses,
//! and comes back only when its holder returns it. So no partition can cause a duplicate.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::seq::{IndexedRandom, SliceRandom};

use super::table::{LeaseTable, Title};
use super::{Context, LeaseStore, addresses};
use crate::backbone::seed::WAKING;
use crate::backbone::{RoleAssignment, equations};
use crate::support::Instant;
use crate::wire::backbone::{Pool, Role};
use crate::wire::lease::{Advice, Block, Lease, LeaseRecord, Offer, Return};

/// Small, because the block of a holder that never comes back is lost with it.
const BLOCK_SIZE: usize = 8;
/// A block stays within one message even while its leases have yet to reach the seed.
const LARGEST_BLOCK: usize = 32;
/// The seed delegates no more than one in so many of the addresses that it has left.
const DELEGATED_SHARE: usize = 4;
/// Also time for a holder that has restarted to learn that it still has its role.
const RETURN_AFTER: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct LeaseServer {
    /// A seed's pool, or what it is waiting for.
    pool: Option<Result<Pool, String>>,
    /// When this node last was a head or a vice.
    last_in_role: Instant,
}

impl LeaseServer {
    pub fn pool(&self) -> Option<Result<Pool, String>> {
        self.pool.clone()
    }

    pub fn act(&mut self, context: &mut Context, store: &mut LeaseStore, started: Instant) {
        let own = context.own();
        self.pool = own.is_seed.then(|| own_pool(context));
        let pool = self.pool().and_then(Result::ok);
        // The static nodes must have had time to claim their addresses.
        let open = pool.filter(|_| context.now >= started + WAKING);
        countersign(context, store);
        serve(context, store, open);
        match own.is_seed {
            true => delegate(context, store, open),
            false => self.return_blocks(context, store, started),
        }
        if let Some(Ok(own_pool)) = &mut self.pool {
            own_pool.has_room = !free_addresses(context, store, pool).is_empty();
        }
    }

    fn return_blocks(&mut self, context: &mut Context, store: &mut LeaseStore, started: Instant) {
        let own = context.own();
        let held = context.outline.hierarchy.member(own.address).filter(|held| held.key == own.key);
        if held.is_some_and(|held| matches!(held.role, Role::Head | Role::Vice)) {
            self.last_in_role = context.now;
        }
        if context.now < self.last_in_role.max(started) + RETURN_AFTER {
            return;
        }
        let returns = store.table().open_blocks(own.key).filter_map(|held| {
            let ((seed, serial), addresses) = (held.id, store.table().untaken(&held.block));
            (!addresses.is_empty()).then_some(Return { seed, serial, addresses })
        });
        store.originate(context, returns.map(LeaseRecord::Return).collect());
    }
}

fn own_pool(context: &Context) -> Result<Pool, String> {
    let (own, prefix, settings) = (context.local.address, context.local.prefix, context.settings);
    let (first, last) = equations::pool(prefix, settings.pool_size, settings.pool, own)
        .ok_or_else(|| {
            format!("a pool within {prefix}; lower `pool` or `pool_size` in [defense.backbone]")
        })?;
    let overlaps = |pool: Pool| pool.first <= last && first <= pool.last;
    let mut seeds = context.outline.hierarchy.members().filter(|held| held.role == Role::Seed);
    match seeds.find(|seed| seed.node < own && seed.pool().is_some_and(overlaps)) {
        None => Ok(Pool { first, last, has_room: true }),
        Some(rival) => Err(format!(
            "a pool of its own, as {first} to {last} overlaps that of the seed {}; give each seed a different `pool` in [defense.backbone]",
            rival.node,
        )),
    }
}

/// What this node may lease: a seed from its pool, any other node from its blocks.
fn free_addresses(context: &Context, store: &LeaseStore, pool: Option<Pool>) -> Vec<Ipv4Addr> {
    let (local, table) = (context.local, store.table());
    let is_free = |address: &Ipv4Addr| {
        local.is_peer(*address)
            && local.advertised_subnet(*address).is_none()
            && !table.is_taken(*address)
            && !table.delegations().any(|held| held.block.addresses.contains(address))
    };
    match context.own().is_seed {
        true => pool.into_iter().flat_map(addresses).filter(is_free).collect(),
        false => table.free_in_blocks(context.own().key),
    }
}

fn serve(context: &mut Context, store: &mut LeaseStore, pool: Option<Pool>) {
    let applicants = store.applicants(context.local.address);
    if !applicants.is_empty() {
        let mut free = free_addresses(context, store, pool);
        free.shuffle(context.random);
        let leases = free.into_iter().zip(applicants).map(|(address, key)| Lease { address, key });
        store.originate(context, leases.map(LeaseRecord::Lease).collect());
    }
}

/// With the seed's own lease an address needs its block no longer, nor can the holder lease it a
/// second time.
fn countersign(context: &mut Context, store: &mut LeaseStore) {
    let (table, seed) = (store.table(), context.own().key);
    let pending = table.leases().filter(|(address, _)| {
        table.title(*address) == Some(Title::FromBlock)
            && table.delegated_by(seed).any(|held| held.block.addresses.contains(address))
    });
    let leases = pending.map(|(address, key)| LeaseRecord::Lease(Lease { address, key }));
    store.originate(context, leases.collect());
}

/// Takes back what is returned, and keeps the head and the vice supplied. A mesh in which nobody
/// has asked for an address has no blocks.
fn delegate(context: &mut Context, store: &mut LeaseStore, pool: Option<Pool>) {
    let (own, outline) = (context.own(), context.outline);
    let shrunk = store.table().delegated_by(own.key).filter_map(|held| {
        let returned = held.returned.as_ref()?;
        let mut addresses = store.table().untaken(&held.block);
        addresses.retain(|address| !returned.contains(address));
        Some(LeaseRecord::Block(Block { addresses, ..held.block }))
    });
    store.originate(context, shrunk.collect());
    let holders = [Role::Head, Role::Vice].map(|role| outline.hierarchy.holder(own.address, role));
    for &RoleAssignment { node: holder, key, .. } in holders.into_iter().flatten() {
        let table = store.table();
        let present = table.delegated_by(own.key).find(|held| held.block.holder == holder);
        let present = present.map(|held| &held.block);
        if table.leases().next().is_none()
            || table.free_in_blocks(key).len() > BLOCK_SIZE / 4
            // Its address has passed to another key, which must not get what the old one holds.
            || present.is_some_and(|old| old.key != key && !context.keyring.is_revoked(&old.key))
        {
            continue;
        }
        let mut addresses = present.map(|block| table.untaken(block)).unwrap_or_default();
        let free = free_addresses(context, store, pool);
        let count = BLOCK_SIZE.min(free.len() / DELEGATED_SHARE);
        if count > 0 && addresses.len() + count <= LARGEST_BLOCK {
            addresses.extend(free.sample(context.random, count));
            store.originate(context, vec![LeaseRecord::Block(Block { holder, key, addresses })]);
        }
    }
}

/// Where a neighbor should apply: to the head of our own cluster if it has an address to give,
/// else to its seed, and else to whoever has one.
pub fn advice(context: &Context, table: &LeaseTable) -> Advice {
    let (hierarchy, branch) = (&context.outline.hierarchy, context.outline.branch);
    let servers = hierarchy.members().filter(|held| match held.role {
        Role::Seed => held.pool().is_some_and(|pool| pool.has_room),
        Role::Head if held.heartbeat.is_none() => false,
        Role::Head | Role::Vice => !table.free_in_blocks(held.key).is_empty(),
        _ => false,
    });
    let hops = |held: &RoleAssignment| Some(branch.filter(|own| own.cluster == held.cluster)?.hops);
    let rank = |held: &&RoleAssignment| {
        (held.role == Role::Vice, hops(held).is_none(), held.role != Role::Head)
    };
    match servers.min_by_key(rank) {
        Some(best) => Advice::Apply(Offer {
            lessor: best.node,
            hops: hops(best).unwrap_or(u8::MAX),
            power: best.heartbeat.map_or(0, |heartbeat| heartbeat.power),
        }),
        None if hierarchy.members().any(|held| held.pool().is_some()) => Advice::PoolsAreFull,
        None => Advice::Nothing,
    }
}
