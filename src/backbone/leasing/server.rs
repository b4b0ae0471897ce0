//! Giving addresses out.
//!
//! At any time one node alone may lease a free address: the seed, or the holder of the block that
//! the seed has put it in. It stores each record before anybody hears of it. So no partition can
//! cause a duplicate, unless it outlasts the holder's role and the pool runs dry.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::seq::SliceRandom;

use super::blocks::{self, Blocks};
use super::table::{LeaseTable, Title};
use super::{Context, LeaseStore, addresses};
use crate::backbone::seed::WAKING;
use crate::backbone::{RoleAssignment, equations};
use crate::support::Instant;
use crate::wire::backbone::{Pool, Role};
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Advice, Lease, LeaseRecord, Offer, Return};

/// The seed serves an applicant that the holder of a block has left waiting for this long.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(10);
/// Also time for a holder that has restarted to learn that it still has its role.
const RETURN_AFTER: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct LeaseServer {
    /// A seed's pool, or what it is waiting for.
    pool: Option<Result<Pool, String>>,
    /// When this node last was a head or a vice.
    last_in_role: Instant,
    /// Since when each key without a lease has been applying.
    applying: BTreeMap<PublicKey, Instant>,
    blocks: Blocks,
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
        self.serve(context, store, open);
        match own.is_seed {
            true => {
                let free = open.map(|_| free_addresses(context, store, open));
                self.blocks.tend(context, store, free);
            }
            false => self.return_blocks(context, store, started),
        }
        if let Some(Ok(own_pool)) = &mut self.pool {
            own_pool.has_room = !free_addresses(context, store, pool).is_empty();
        }
    }

    fn serve(&mut self, context: &mut Context, store: &mut LeaseStore, pool: Option<Pool>) {
        let (now, own, former) = (context.now, context.own(), std::mem::take(&mut self.applying));
        let mut applicants = Vec::new();
        for (key, server) in store.applicants() {
            let since = former.get(&key).copied().unwrap_or(now);
            self.applying.insert(key, since);
            let is_neglected = now - since >= HOLDER_TIMEOUT
                && store.table().delegated_by(own.key).any(|held| held.block.holder == server);
            applicants.extend((server == own.address || is_neglected).then_some(key));
        }
        if !applicants.is_empty() {
            let mut free = free_addresses(context, store, pool);
            free.shuffle(context.random);
            free.sort_by_key(|address| self.blocks.was_reclaimed(*address));
            let leases =
                free.into_iter().zip(applicants).map(|(address, key)| Lease { address, key });
            store.grant(context, leases.map(LeaseRecord::Lease));
        }
    }

    fn return_blocks(&mut self, context: &mut Context, store: &mut LeaseStore, started: Instant) {
        let own = context.own();
        if blocks::may_hold_one(context, own.address, own.key) {
            self.last_in_role = context.now;
        }
        if context.now < self.last_in_role.max(started) + RETURN_AFTER {
            return;
        }
        let returns = store.table().open_blocks(own.key).filter_map(|held| {
            let ((seed, serial), addresses) = (held.id, store.table().untaken(&held.block));
            (!addresses.is_empty()).then_some(Return { seed, serial, addresses })
        });
        store.grant(context, Vec::from_iter(returns.map(LeaseRecord::Return)));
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

/// With the seed's own lease an address needs its block no longer, nor can the holder lease it a
/// second time. It takes the tenant's word, so that a holder gains nothing by making up keys.
fn countersign(context: &mut Context, store: &mut LeaseStore) {
    let (table, seed) = (store.table(), context.own().key);
    let pending = table.leases().filter(|(address, key)| {
        let has_consent = match table.title(*address) {
            Some(Title::Accepted) => true,
            // A tenant of an earlier release applies, and never accepts.
            Some(Title::FromBlock) if context.keyring.accepts_legacy() => {
                store.application_of(key).is_some_and(|its| !its.is_marked())
            }
            _ => false,
        };
        has_consent && table.delegated_by(seed).any(|held| held.block.addresses.contains(address))
    });
    let leases = pending.map(|(address, key)| LeaseRecord::Lease(Lease { address, key }));
    store.grant(context, Vec::from_iter(leases));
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
