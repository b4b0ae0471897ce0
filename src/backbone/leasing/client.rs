//! Getting an address.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::table::Title;
use super::{Context, LeaseStore, Output};
use crate::support::Instant;
use crate::wire::lease::{Advice, LeaseRecord, Offer};

/// Time to hear all neighbors, and to learn of a lease that this key has had before.
const LISTENING: Duration = Duration::from_millis(700);
const APPLY_AGAIN_AFTER: Duration = Duration::from_secs(2);
/// Another server might serve us too, and waste an address, so one gets this many applications.
const TRIES_PER_SERVER: u32 = 3;
/// A node says what it is waiting for when it has had no advice for this long.
const ADVICE_TIMEOUT: Duration = Duration::from_secs(10);
/// Between two acceptances of a lease that the seed has yet to confirm.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct LeaseClient {
    /// The leased address in use.
    address: Option<Ipv4Addr>,
    /// Since when the node has been without a lease.
    wanting: Option<Instant>,
    best_offer: Option<Offer>,
    pools_are_full: bool,
    advised: Instant,
    /// The server last applied to, and how often.
    applied: Option<(Ipv4Addr, u32)>,
    next_application: Option<Instant>,
    /// When this node last accepted its lease, and how long it waits before it does so again.
    accepted: (Instant, Duration),
    waiting_for: Option<&'static str>,
}

impl LeaseClient {
    pub fn is_wanting(&self) -> bool {
        self.wanting.is_some()
    }

    pub fn waiting_for(&self) -> Option<&'static str> {
        self.waiting_for
    }

    /// Advice is not authenticated. Bad advice can only delay us.
    pub fn handle_advice(&mut self, now: Instant, advice: Advice) {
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

    fn choose_server(&mut self, now: Instant) -> Option<Ipv4Addr> {
        self.next_application.take_if(|due| *due <= now)?;
        let offered = self.best_offer.take()?.lessor;
        let (server, tries) =
            self.applied.filter(|(_, tries)| *tries < TRIES_PER_SERVER).unwrap_or((offered, 0));
        self.applied = Some((server, tries + 1));
        self.next_application = Some(now + APPLY_AGAIN_AFTER);
        Some(server)
    }

    /// Takes up the lease that the table gives this key. An address is kept until the table gives
    /// it to another, since records can be missing for a moment.
    pub fn review_lease(&mut self, context: &mut Context, store: &LeaseStore) {
        if context.keyring.certificate().body.fixed_address().is_some() {
            return;
        }
        let leased = store.table().address_of(&context.own().key);
        let address = leased.or(self.address.filter(|address| !store.table().is_taken(*address)));
        self.wanting = leased.is_none().then(|| self.wanting.unwrap_or(context.now));
        if std::mem::replace(&mut self.address, address) != address {
            context.outputs.push(Output::Address(address));
        }
    }

    pub fn apply(&mut self, context: &mut Context, store: &mut LeaseStore, started: Instant) {
        let waiting_for = self.wanting.map(|since| {
            if context.now - self.advised.max(since).max(started) > ADVICE_TIMEOUT {
                "an address, but no neighbor knows a seed; check that one is running and within the mesh's reach"
            } else if self.pools_are_full {
                "an address, but every pool is full; raise `pool_size` in the seed's [defense.backbone], add a seed, or revoke the keys of retired nodes"
            } else {
                "an address"
            }
        });
        if std::mem::replace(&mut self.waiting_for, waiting_for) != waiting_for {
            context.outputs.extend(waiting_for.map(Output::Waiting));
        }
        if let Some(server) = self.wanting.and_then(|_| self.choose_server(context.now)) {
            store.originate(context, LeaseRecord::Application(server));
        }
        self.accept_lease(context, store);
    }

    /// Names an address from a block under this node's signature, so that the block's holder can
    /// give it no other. It repeats that for a seed that was away, as relays of earlier releases
    /// keep no application.
    fn accept_lease(&mut self, context: &mut Context, store: &mut LeaseStore) {
        let (last, pause) = self.accepted;
        match store.table().lease_of(&context.own().key) {
            Some((Title::FromBlock, address))
                if context.now >= last + pause.min(APPLY_AGAIN_AFTER) =>
            {
                self.accepted = (context.now, APPLY_AGAIN_AFTER);
                store.originate(context, LeaseRecord::Application(address));
                store.save(context);
            }
            Some((Title::Accepted, address)) if context.now >= last + pause => {
                self.accepted = (context.now, (2 * pause).clamp(APPLY_AGAIN_AFTER, LONGEST_PAUSE));
                store.originate(context, LeaseRecord::Application(address));
            }
            _ => {}
        }
    }
}
