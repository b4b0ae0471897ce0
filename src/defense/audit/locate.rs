//! Finding the link on which packets were lost, in one round trip.
//!
//! Every node logs what it relays, so nothing has to be counted first. A [`Locate`] follows the lost
//! packets until a node has not had them or its next hop stays silent. That node names the link, and
//! each node on the way back checks its word or else names its own link. A relay that lies, changes
//! a message or keeps silent thus gets a link of its own named, and never one between honest nodes.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::auth::{Verified, end_to_end};
use crate::defense::Context;
use crate::observe::Passage;
use crate::routing::{Command, NeighborId, Outgoing};
use crate::support::{Discard, Instant, TimedMap, TokenBucket};
use crate::trust::keys;
use crate::wire::Message;
use crate::wire::codec::Field;
use crate::wire::extension::Avoided;
use crate::wire::receipts::{Cause, Inquiry, LinkFault, Locate, Located};

const MAX_WAITING: usize = 64;
const MAX_NEIGHBORS: usize = 256;
const LONGEST_HOP_TIME: Duration = Duration::from_millis(500);
pub const MOST_LISTED: usize = 16;

struct Waiting {
    destination: Ipv4Addr,
    /// `None` at the source.
    asker: Option<NeighborId>,
    next: NeighborId,
    /// Our log may lack packets that did come. A relay can bring that about, so we still answer.
    is_unsure: bool,
}

#[derive(Default)]
pub struct Locator {
    /// By the hash of the inquiry.
    waiting: TimedMap<[u8; 16], Waiting, MAX_WAITING>,
    /// For each neighbor, as each inquiry may cost a signature.
    budgets: TimedMap<Ipv4Addr, TokenBucket<20, 100>, MAX_NEIGHBORS>,
    /// The answers to this node's own inquiries, by destination.
    pub results: Vec<(Ipv4Addr, Located)>,
}

impl Locator {
    pub fn start(&mut self, context: &mut Context, inquiry: Inquiry) {
        self.follow(context, None, Locate { depth: 0, inquiry });
    }

    pub fn handle_locate(
        &mut self,
        context: &mut Context,
        asker: NeighborId,
        locate: Locate,
    ) -> Result<(), Discard> {
        if locate.inquiry.digests.len() > MOST_LISTED
            || locate.depth > context.router.parameters().net_diameter
        {
            return Err(Discard::TooLong);
        }
        self.budgets.expire(context.now);
        let budget =
            self.budgets.get_or_insert(asker.address, context.now + Duration::from_secs(10));
        let is_allowed = budget.take(context.now) && !self.waiting.is_full();
        is_allowed.then(|| self.follow(context, Some(asker), locate)).ok_or(Discard::RateLimited)
    }

    fn follow(&mut self, context: &mut Context, asker: Option<NeighborId>, locate: Locate) {
        let (router, inquiry) = (context.router, &locate.inquiry);
        let (destination, hash) = (inquiry.destination, keys::digest(&inquiry.to_bytes()));
        let Passage { received, forwarded, went_to, is_complete } =
            context.log.passage(context.now, router.local(), destination, &inquiry.digests);
        let lacks = |count: usize| asker.is_some() && count < inquiry.needed.into();
        let route = router.route_to(destination).map(|(_, route)| route);
        let next = went_to.or(route.map(|route| route.next_hop)).unwrap_or(NeighborId::NONE);
        let waiting = Waiting {
            destination,
            asker,
            next,
            is_unsure: !is_complete || context.log.has_reshaped(context.now),
        };
        let cause = match route {
            _ if lacks(received) => Cause::NotReceived,
            _ if router.local().is_exit_for(destination) => Cause::Arrived,
            None => Cause::Rerouted,
            _ if self.waiting.contains(&hash) => Cause::Rerouted,
            Some(route) if lacks(forwarded) && route.next_hop != next => Cause::Rerouted,
            Some(_) if lacks(forwarded) => Cause::NotForwarded,
            Some(_) if locate.depth >= inquiry.last_depth => Cause::LastDepth,
            Some(route) => {
                // Each node waits longer than the next, so only the last honest one runs out.
                let wait = inquiry.hop_time.min(LONGEST_HOP_TIME) * u32::from(route.hops);
                self.waiting.insert(hash, waiting, context.now + wait);
                let onward = Locate { depth: locate.depth + 1, ..locate };
                return context.send(Outgoing::to(next, Message::private(&onward)));
            }
        };
        if let Some(asker) = asker
            && cause == Cause::NotReceived
            && received == 0
            && !waiting.is_unsure
            && inquiry.digests.len() > 1
            && !explains_loss(context, asker)
        {
            // The other end need not heed the source's avoid list, and can strip it in open mode.
            context.command(Command::Bypass(Avoided::link(router.address(), asker.address)));
        }
        self.report(context, hash, &waiting, cause);
    }

    fn report(
        &mut self,
        context: &mut Context,
        inquiry: [u8; 16],
        waiting: &Waiting,
        cause: Cause,
    ) {
        let other = match (cause, waiting.asker) {
            (Cause::NotReceived | Cause::Arrived, Some(asker)) => asker,
            _ => waiting.next,
        };
        let fault =
            LinkFault { inquiry, reporter: context.router.address(), other: other.address, cause };
        let located = Located {
            path: Vec::new(),
            is_explained: waiting.is_unsure || explains_loss(context, other),
            fault,
        };
        let mut message = Message::private(&located);
        if waiting.asker.is_some() {
            end_to_end::sign_fault(context.keyring, &fault, &mut message);
        }
        self.pass_back(context, waiting, located, message);
    }

    pub fn handle_located(
        &mut self,
        context: &mut Context,
        mut located: Located,
        received: &Verified,
    ) -> Result<(), Discard> {
        let (fault, sender) = (located.fault, received.sender);
        let waiting = self.waiting.get(&fault.inquiry).filter(|waiting| waiting.next == sender);
        waiting.ok_or(Discard::Unrequested)?;
        if located.path.first() != Some(&sender.address)
            || located.path.last() != Some(&fault.reporter)
            || located.path.len() > context.router.parameters().net_diameter.into()
        {
            return Err(Discard::BadField);
        }
        let waiting = self.waiting.remove(&fault.inquiry).ok_or(Discard::Unrequested)?;
        if let Err(reason) = end_to_end::verify_fault(context.keyring, &fault, &received.message) {
            self.report(context, fault.inquiry, &waiting, Cause::Silence);
            return Err(reason);
        }
        let route = context.router.route_to(waiting.destination);
        located.is_explained |= route.is_none_or(|(_, route)| route.next_hop != sender);
        located.is_explained |= fault.reporter == sender.address && explains_loss(context, sender);
        self.pass_back(context, &waiting, located, received.message.clone());
        Ok(())
    }

    /// `signed` has the reporter's signature.
    fn pass_back(
        &mut self,
        context: &mut Context,
        waiting: &Waiting,
        mut located: Located,
        signed: Message,
    ) {
        located.path.insert(0, context.router.address());
        match waiting.asker {
            Some(asker) => {
                let message =
                    Message { extensions: signed.extensions, ..Message::private(&located) };
                context.send(Outgoing::to(asker, message));
            }
            None => self.results.push((waiting.destination, located)),
        }
    }

    pub fn tick(&mut self, context: &mut Context) {
        while let Some((hash, waiting)) = self.waiting.pop_due(context.now) {
            let route = context.router.route_to(waiting.destination);
            let stands = route.is_some_and(|(_, route)| route.next_hop == waiting.next);
            self.report(
                context,
                hash,
                &waiting,
                if stands { Cause::Silence } else { Cause::Rerouted },
            );
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.next_deadline()
    }
}

fn explains_loss(context: &Context, neighbor: NeighborId) -> bool {
    let (now, router) = (context.now, context.router);
    router.neighbors().is_unsettled(now)
        || router.qualities().is_lossy(now, neighbor)
        || context.log.is_congested(now)
}
