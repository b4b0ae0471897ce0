//! Which node gives the receipts for a destination.
//!
//! That is the destination itself, unless it lies behind a gateway or a subnet router or is a
//! node's second address. The reply that brings such a route names the node.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::auth::Verified;
use crate::defense::Context;
use crate::support::TimedMap;
use crate::wire::extension::Gateway;
use crate::wire::keyed::RouteSignature;
use crate::wire::{Body, Message};

const MAX_NETWORKS: usize = 256;
/// A route that is in use brings no further reply.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

/// By network, and the neighbor through which the node is reached: there may be several gateways.
#[derive(Default)]
pub struct Exits(TimedMap<(Ipv4Net, Ipv4Addr), Ipv4Addr, MAX_NETWORKS>);

impl Exits {
    pub fn of(&self, context: &Context, destination: Ipv4Addr) -> Option<Ipv4Addr> {
        let (network, route) = context.router.entry_for(destination)?;
        let is_node = network.prefix_len() == 32 && context.router.local().is_peer(destination);
        self.0.get(&(network, route.next_hop.address)).copied().or(is_node.then_some(destination))
    }

    /// An inquiry has ended at this node, as a relay may have moved to another gateway. Returns
    /// whether it is believed.
    pub fn correct(&mut self, context: &Context, destination: Ipv4Addr, exit: Ipv4Addr) -> bool {
        let Some((network, route)) = context.router.entry_for(destination) else { return false };
        let is_believed = network.prefix_len() < 32
            && context.router.local().is_peer(exit)
            && context.keyring.is_none_or(|keyring| keyring.is_router_for(exit, network));
        if is_believed {
            self.0.insert((network, route.next_hop.address), exit, context.now + KEPT_FOR);
        }
        is_believed
    }

    /// A signed reply is believed only in what its certificate says.
    pub fn learn(&mut self, context: &Context, received: &Verified) {
        let Body::Reply(reply) = &received.message.body else { return };
        let (network, extensions) = (reply.network(), &received.message.extensions);
        let exit = match context.keyring.filter(|_| received.has_signed_route()) {
            Some(keyring) => (extensions.get::<RouteSignature>())
                .and_then(|signature| keyring.address_of(&signature.credential.certificate.body)),
            None => extensions.get::<Gateway>().map(|gateway| gateway.address),
        };
        let key = (network, received.sender.address);
        match exit.filter(|exit| context.router.local().is_peer(*exit) && network != (*exit).into())
        {
            Some(exit) => self.0.insert(key, exit, context.now + KEPT_FOR),
            None if network.prefix_len() == 32 => _ = self.0.remove(&key),
            None => {}
        }
    }

    /// Names the exit on a reply of this node's own, or from its table, that does not yet.
    pub fn name(&self, context: &Context, message: &mut Message) {
        let Body::Reply(reply) = &message.body else { return };
        let own = context.router.address();
        let exit = match reply.hop_count {
            0 => Some(own),
            _ => self.of(context, reply.destination),
        };
        let exit = exit.filter(|exit| reply.network() != (*exit).into());
        if let Some(address) = exit.filter(|_| !message.extensions.has::<Gateway>()) {
            message.extensions.set(&Gateway { address });
        }
    }
}
