//! Framing an honest relay: if it can be made to answer bait, or to pass an answer on, its
//! neighbors take it for a black hole.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::defense::Context;
use aodvd::routing::{NeighborId, Outgoing};
use aodvd::support::TimedMap;
use aodvd::wire::extension::Unrequested;
use aodvd::wire::keyed::Unverified;
use aodvd::wire::{Body, Message, Reply, Request, SequenceNumber};
use ipnet::Ipv4Net;

use super::Attack;

/// Enough to go round a /24 in a few seconds, and stay within the victim's rate limits.
const PLANTED_A_ROUND: usize = 64;
const LIFETIME: Duration = Duration::from_secs(60);
/// Ahead of whatever a tester asks for next.
const STRIDE: u32 = 1000;

const MAX_REMEMBERED: usize = 1024;
/// Longer than a test lasts.
const SHUNNED_FOR: Duration = Duration::from_secs(20);

pub struct Feeder {
    /// What a victim has asked for itself. That may be bait for the attacker.
    shunned: TimedMap<Ipv4Addr, (), MAX_REMEMBERED>,
    planted: usize,
    sequence: SequenceNumber,
}

impl Feeder {
    pub fn new() -> Self {
        Self { shunned: TimedMap::default(), planted: 0, sequence: SequenceNumber(0) }
    }

    /// Hands each victim answers to a neighbor's request, to pass on or to keep for the next.
    pub fn feed(&mut self, context: &mut Context, attack: &Attack, request: &Request) {
        if attack.framed.contains(&request.originator) {
            self.shunned.insert(request.destination, (), context.now + SHUNNED_FOR);
        }
        self.shunned.expire(context.now);
        if request.hop_count > 0 || self.shunned.contains(&request.destination) {
            return;
        }
        self.sequence =
            SequenceNumber::newest(Some(self.sequence), request.asked()).unwrap_or_default();
        for &victim in attack.framed.iter().filter(|&&victim| victim != request.destination) {
            for originator in [request.originator, victim] {
                let answer = self.answer(context, request.destination, originator);
                send(context, victim, answer.clone().with(&Unrequested { reserved: 0 }));
                send(context, victim, answer);
            }
        }
    }

    /// Fills each victim's table with routes to the unused addresses that bait is drawn from, for
    /// testers that the attacker cannot hear.
    pub fn plant(&mut self, context: &mut Context, attack: &Attack) {
        let nearby = Ipv4Net::new_assert(context.router.address(), 24);
        self.shunned.expire(context.now);
        let unused: Vec<_> = nearby
            .hosts()
            .filter(|host| !attack.members.contains(host) && !self.shunned.contains(host))
            .collect();
        for &victim in &attack.framed {
            for &address in unused.iter().cycle().skip(self.planted).take(PLANTED_A_ROUND) {
                let answer = self.answer(context, address, victim);
                send(context, victim, answer);
            }
        }
        self.planted = (self.planted + PLANTED_A_ROUND) % unused.len().max(1);
    }

    fn answer(
        &mut self,
        context: &Context,
        destination: Ipv4Addr,
        originator: Ipv4Addr,
    ) -> Message {
        self.sequence = self.sequence.plus(STRIDE);
        let reply = Reply::from_destination(destination, self.sequence, originator, LIFETIME);
        let message = Message::new(Body::Reply(Reply { hop_count: 1, ..reply }));
        // Without the mark, the first of these would be a proof against the attacker.
        match context.keyring {
            Some(_) => message.with(&Unverified { reserved: 0 }),
            None => message,
        }
    }
}

fn send(context: &mut Context, address: Ipv4Addr, message: Message) {
    if let Some(interface) = context.router.local().interfaces.first() {
        context.send(Outgoing::to(NeighborId { address, interface: interface.id }, message));
    }
}
