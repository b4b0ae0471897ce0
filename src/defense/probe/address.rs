//! Choosing an address for a probe.

use std::net::Ipv4Addr;

use rand::seq::IndexedRandom;

use crate::defense::{Context, ProbeKind as Kind};
use crate::routing::Route;
use crate::wire::SequenceNumber;

type Choice = (Kind, Ipv4Addr, Option<SequenceNumber>);

/// An address of the wanted kind if there is one, else of the other, and the number that a real
/// discovery of it would ask for.
pub fn pick(
    context: &mut Context,
    kind: Kind,
    is_free: impl Fn(Ipv4Addr) -> bool,
) -> Option<Choice> {
    match kind {
        Kind::Unused => unused(context, &is_free).or_else(|| known(context, &is_free)),
        Kind::Known => known(context, &is_free).or_else(|| unused(context, &is_free)),
        Kind::DestinationOnly(wanted) => {
            // While we look for it ourselves, an honest relay may bring replies for it. An honest
            // table may answer an earlier probe for it.
            let (now, router) = (context.now, context.router);
            let wanted = wanted
                .filter(|wanted| !router.may_get_relayed_replies(now, *wanted) && is_free(*wanted));
            let address = wanted.or_else(|| context.unused_address(is_free))?;
            let sequence = router.entry_for(address).and_then(|(_, route)| route.sequence);
            Some((Kind::DestinationOnly(wanted), address, sequence))
        }
    }
}

fn unused(context: &mut Context, is_free: impl Fn(Ipv4Addr) -> bool) -> Option<Choice> {
    Some((Kind::Unused, context.unused_address(is_free)?, None))
}

/// We know a neighbor's number best, so the fewest honest tables can answer for one.
fn known(context: &mut Context, is_free: impl Fn(Ipv4Addr) -> bool) -> Option<Choice> {
    let hosts = context.router.routes().filter(|(network, ..)| network.prefix_len() == 32);
    let mut choices: Vec<_> = hosts
        .filter(|(network, ..)| context.can_ask_for(network.addr()) && is_free(network.addr()))
        .collect();
    let is_neighbor = |route: &Route| route.valid && route.hops == 1 && route.sequence.is_some();
    if choices.iter().any(|(_, route, _)| is_neighbor(route)) {
        choices.retain(|(_, route, _)| is_neighbor(route));
    }
    let (network, route, _) = choices.choose(context.random)?;
    Some((Kind::Known, network.addr(), route.sequence.map(SequenceNumber::next)))
}
