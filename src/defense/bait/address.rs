//! Choosing an address for a bait.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::defense::Context;
use crate::wire::SequenceNumber;

const TRIES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// One that nobody is known to have.
    Fresh,
    /// A real node's, as in the paper, for an attacker that ignores the others.
    Known,
}

type Choice = (Kind, Ipv4Addr, Option<SequenceNumber>);

/// An address of the wanted kind if there is one, else of the other, and the number that a real
/// search for it would ask for.
pub fn pick(
    context: &mut Context,
    kind: Kind,
    is_free: impl Fn(Ipv4Addr) -> bool,
) -> Option<Choice> {
    let (now, router) = (context.now, context.router);
    let is_usable = |address| {
        let attachment = router.attachment();
        attachment.is_peer(address)
            && address != attachment.prefix.network()
            && attachment.advertised_subnet(address).is_none()
            && !router.has_searched_lately(now, address)
            && !router.is_banned(address)
            && is_free(address)
    };
    match kind {
        Kind::Fresh => fresh(context, is_usable).or_else(|| known(context, is_usable)),
        Kind::Known => known(context, is_usable).or_else(|| fresh(context, is_usable)),
    }
}

fn fresh(context: &mut Context, is_usable: impl Fn(Ipv4Addr) -> bool) -> Option<Choice> {
    let prefix = context.router.attachment().prefix;
    // In a wide prefix, an address far from those in use would stand out.
    let nearby = Ipv4Net::new(context.router.address(), prefix.prefix_len().max(24)).ok()?;
    let ranges = [nearby, prefix].into_iter().flat_map(|range| [range; TRIES]);
    let address = ranges
        .map(|range| {
            context.random.random_range(range.network().to_bits()..=range.broadcast().to_bits())
        })
        .map(Ipv4Addr::from)
        .find(|address| is_usable(*address) && context.router.entry_for(*address).is_none())?;
    Some((Kind::Fresh, address, None))
}

fn known(context: &mut Context, is_usable: impl Fn(Ipv4Addr) -> bool) -> Option<Choice> {
    let hosts = context.router.routes().filter(|(network, ..)| network.prefix_len() == 32);
    let choices: Vec<Choice> = hosts
        .filter(|(network, ..)| is_usable(network.addr()))
        .map(|(network, route, _)| {
            (Kind::Known, network.addr(), route.sequence.map(SequenceNumber::next))
        })
        .collect();
    choices.choose(context.random).copied()
}
