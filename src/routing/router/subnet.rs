//! The election among routers of one subnet: the lowest address wins (RFC 3561 section 7).
//!
//! A reply does not name the subnet router that sent it. So a router that answers also tells its
//! neighbors who it is, in a HELLO, and one with a lower address responds in kind.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Router;
use crate::routing::Outgoing;
use crate::support::{Instant, TimedMap, TokenBucket};
use crate::wire::Extensions;
use crate::wire::extension::{Subnet, SubnetRouter};

/// As many as fit into one extension.
const MAX_CLAIMS: usize = 50;

#[derive(Default)]
pub(super) struct SubnetRouters {
    /// Our subnets that a lower address has claimed, until we try again.
    lost: TimedMap<Ipv4Net, (), MAX_CLAIMS>,
    claims: TokenBucket<2, 1000>,
}

impl Router {
    pub(super) fn is_elected_for(&self, now: Instant, subnet: Ipv4Net) -> bool {
        !self.subnets.lost.is_live(now, &subnet)
    }

    /// Whether we are the router for `network`, and so take no route to it from another.
    pub(super) fn is_router_for(&self, now: Instant, network: Ipv4Net) -> bool {
        self.local.advertised.contains(&network) && self.is_elected_for(now, network)
    }

    pub(super) fn claim_subnets(&mut self, now: Instant) {
        if self.subnets.claims.take(now) {
            let ours = self.local.advertised.iter().take(MAX_CLAIMS);
            let subnets = ours
                .filter(|subnet| self.is_elected_for(now, **subnet))
                .map(|subnet| Subnet::from(*subnet))
                .collect();
            self.send(Outgoing::broadcast(1, self.hello().with(&SubnetRouter { subnets })));
        }
    }

    pub(super) fn hear_subnet_claims(
        &mut self,
        now: Instant,
        claimant: Ipv4Addr,
        extensions: &Extensions,
    ) {
        let claims = extensions.get::<SubnetRouter>().into_iter().flat_map(|claim| claim.subnets);
        for subnet in claims.filter_map(|claim| claim.to_network()) {
            if claimant < self.address() && self.local.advertised.contains(&subnet) {
                self.subnets.lost.insert(subnet, (), now + self.parameters.delete_period());
            } else if self.is_router_for(now, subnet) {
                self.claim_subnets(now);
            }
        }
    }
}
