//! Getting an address, advising a neighbor that wants one, and guarding a static one.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::register::Title;
use crate::backbone::hierarchy::{Seat, pulse_of};
use crate::backbone::{Backbone, Turn};
use crate::defense::{Action, Event};
use crate::support::Instant;
use crate::wire::backbone::Role;
use crate::wire::lease::{Advice, Lease, LeaseRecord, Offer};

/// Time to hear all neighbors, and to learn of a lease that this key has had before.
const LISTENING: Duration = Duration::from_millis(700);
const APPLY_AGAIN_AFTER: Duration = Duration::from_secs(2);
/// Another lessor might serve us too, and waste an address, so one gets this many applications.
const TRIES_PER_LESSOR: u32 = 3;
/// A node says what it is waiting for when it has had no advice for this long.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Tenant {
    /// The leased address in use.
    address: Option<Ipv4Addr>,
    /// Since when the node has been without a lease.
    pub wanting: Option<Instant>,
    best_offer: Option<Offer>,
    pools_are_full: bool,
    advised: Instant,
    /// The lessor last applied to, and how often.
    applied: Option<(Ipv4Addr, u32)>,
    next_application: Option<Instant>,
}

impl Tenant {
    /// The advice has no seal. Bad advice can only delay us.
    pub fn take_advice(&mut self, now: Instant, advice: Advice) {
        match advice {
            _ if self.wanting.is_none() => {}
            Advice::Apply(offer) => {
                let cost = |offer: &Offer| (offer.hops, u8::MAX - offer.power);
                self.best_offer = self.best_offer.into_iter().chain([offer]).min_by_key(cost);
                self.next_application.get_or_insert(now + LISTENING);
                (self.pools_are_full, self.advised) = (false, now);
            }
            Advice::PoolsAreFull => (self.pools_are_full, self.advised) = (true, now),
            Advice::Nothing | Advice::Wanted => {}
        }
    }

    fn choose_lessor(&mut self, now: Instant) -> Option<Ipv4Addr> {
        self.next_application.take_if(|due| *due <= now)?;
        let offered = self.best_offer.take()?.lessor;
        let (lessor, tries) =
            self.applied.filter(|(_, tries)| *tries < TRIES_PER_LESSOR).unwrap_or((offered, 0));
        self.applied = Some((lessor, tries + 1));
        self.next_application = Some(now + APPLY_AGAIN_AFTER);
        Some(lessor)
    }
}

impl Backbone {
    /// Takes up the lease that the register gives this key. An address is kept until the register
    /// gives it to another, since deeds can be missing for a moment.
    pub(in crate::backbone) fn review_own_lease(&mut self, turn: &mut Turn) {
        if turn.body().fixed_address().is_some() {
            return;
        }
        let (register, tenant) = (&self.leasing.register, &mut self.leasing.tenant);
        let leased = register.address_of(&turn.key());
        let address = leased.or(tenant.address.filter(|address| !register.is_taken(*address)));
        tenant.wanting = leased.is_none().then(|| tenant.wanting.unwrap_or(turn.now()));
        if std::mem::replace(&mut tenant.address, address) != address {
            turn.context.actions.push(Action::Lease(address));
        }
    }

    pub(super) fn apply_if_needed(&mut self, turn: &mut Turn) {
        let (now, tenant) = (turn.now(), &mut self.leasing.tenant);
        let Some(wanting) = tenant.wanting else {
            self.leasing.trouble.take_if(|_| !turn.is_seed());
            return;
        };
        let trouble = if now - tenant.advised.max(wanting).max(self.started) > PATIENCE {
            "an address, but no neighbor knows a seed; check that one is running and within the mesh's reach"
        } else if tenant.pools_are_full {
            "an address, but every pool is full; raise `pool_size` in the seed's [defense.backbone], add a seed, or revoke the keys of retired nodes"
        } else {
            "an address"
        };
        let lessor = tenant.choose_lessor(now);
        if self.leasing.trouble.replace(trouble.into()).as_deref() != Some(trouble) {
            turn.context.publish(Event::Waiting(trouble));
        }
        self.state_deeds(turn, lessor.map(LeaseRecord::Application).into_iter().collect());
    }

    /// A node with a static address inside a pool says so, and nobody is given that address.
    pub(super) fn claim_static_address(&mut self, turn: &mut Turn) {
        let Some(address) = turn.body().fixed_address() else { return };
        let title = self.leasing.register.title(address);
        let mut pools =
            self.hierarchy.members().filter_map(|seat| pulse_of(&self.acts.book, seat)?.pool);
        let is_at_risk =
            title.is_some() || pools.any(|pool| (pool.first..=pool.last).contains(&address));
        drop(pools);
        if is_at_risk && title != Some(Title::Static) {
            self.state_deeds(turn, vec![LeaseRecord::Lease(Lease { address, key: turn.key() })]);
        }
    }

    /// The head of our own cluster, which is the best for a neighbor too, if it has an address to
    /// give. Else its seed, and else whoever has one.
    pub(super) fn advice(&self) -> Advice {
        let tenant = &self.leasing.tenant;
        if tenant.wanting.is_some() {
            return Advice::Wanted;
        }
        let branch = self.neighborhood.branch;
        let pulse = |seat: &Seat| pulse_of(&self.acts.book, seat);
        let has_room = |seat: &&Seat| match seat.role {
            Role::Seed => {
                pulse(seat).and_then(|pulse| pulse.pool).is_some_and(|pool| pool.has_room)
            }
            Role::Head => pulse(seat).is_some() && !self.free_in_blocks(seat.key).is_empty(),
            Role::Vice => !self.free_in_blocks(seat.key).is_empty(),
            _ => false,
        };
        let is_foreign = |seat: &Seat| branch.is_none_or(|branch| branch.cluster != seat.cluster);
        let lessors = self.hierarchy.members().filter(has_room);
        match lessors
            .min_by_key(|seat| (seat.role == Role::Vice, is_foreign(seat), seat.role != Role::Head))
        {
            Some(seat) => Advice::Apply(Offer {
                lessor: seat.node,
                hops: branch.filter(|_| !is_foreign(seat)).map_or(u8::MAX, |branch| branch.hops),
                power: pulse(seat).map_or(0, |pulse| pulse.power),
            }),
            None if self
                .hierarchy
                .members()
                .any(|seat| pulse(seat).is_some_and(|pulse| pulse.pool.is_some())) =>
            {
                Advice::PoolsAreFull
            }
            None => Advice::Nothing,
        }
    }
}
