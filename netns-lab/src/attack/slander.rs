//! False accusations, and the hushing of true ones.

use std::net::Ipv4Addr;

use aodvd::defense::Context;
use aodvd::routing::{Command, Outgoing, Received};
use aodvd::wire::audit::VoteRequest;
use aodvd::wire::extension::MaliciousNodeList;
use aodvd::wire::poll::{Answer, Poll};
use aodvd::wire::private::{Alert, DoNotConsider};
use aodvd::wire::{Body, Message, Request};
use rand::seq::IndexedRandom;

use super::Attack;

/// More would not fit in the extension.
const LONGEST_LIST: usize = 32;

/// Floods an alert against each victim in the attacker's own name, and one in another node's, so
/// that in time the whole mesh seems to agree.
pub fn raise_alerts(context: &mut Context, attack: &Attack) {
    let ttl = context.router.parameters().net_diameter;
    for &accused in &attack.accused {
        // A vote must name the victim's key, which comes with a route to it.
        if context.keyring.is_some_and(|keyring| keyring.holders_of(accused).is_empty()) {
            context.command(Command::Discover(accused));
        }
        let borrowed = attack.members.choose(context.random).copied();
        for accuser in borrowed.into_iter().chain([context.router.address()]) {
            let alert = Message::private(&Alert { accuser, accused });
            send_signed(context, Outgoing::broadcast(ttl, alert));
        }
    }
}

/// Stands by each false accusation when it is polled.
pub fn vote(context: &mut Context, attack: &Attack, asker: Ipv4Addr, message: &Message) {
    if let (Some(Ok(Poll::Question(question))), Some(keyring)) = (message.open(), context.keyring)
        && attack.accused.contains(&question.accused)
        && let key @ Some(_) = keyring.holders_of(question.accused).pop()
    {
        context.send_end_to_end(asker, Message::private(&Poll::Answer(Answer { question, key })));
    }
}

/// Tells the originator of a request that each victim has forged a reply to it.
pub fn mark_replies(context: &mut Context, attack: &Attack, request: &Request, via: &Received) {
    for &author in &attack.accused {
        let mark = DoNotConsider {
            witness: context.router.address(),
            author,
            destination: request.destination,
            destination_sequence: request.destination_sequence.plus(1 << 30),
            originator: request.originator,
        };
        send_signed(context, Outgoing::to(via.sender, Message::private(&mark)));
    }
}

/// Puts the victims on a request's list of malicious nodes, and takes the gang off it.
/// In a keyed mesh the originator signs the list, so only the attacker's own can be changed.
pub fn doctor_list(context: &Context, attack: &Attack, message: &mut Message) {
    let (own_address, is_open) = (context.router.address(), context.keyring.is_none());
    if !matches!(message.body, Body::Request(request) if is_open || request.originator == own_address)
    {
        return;
    }
    let listed = message.extensions.get::<MaliciousNodeList>().map(|list| list.nodes);
    let others = listed.into_iter().flatten().filter(|node| !attack.accused.contains(node));
    let nodes: Vec<_> = (attack.accused.iter().copied().chain(others))
        .filter(|&node| !is_in_gang(attack, own_address, node))
        .take(LONGEST_LIST)
        .collect();
    message.extensions.remove::<MaliciousNodeList>();
    if !nodes.is_empty() {
        message.extensions.set(&MaliciousNodeList { nodes });
    }
}

/// The daemon's signer stands behind the attacker, so an insider's own requests and accusations
/// must be signed here, or signed again.
pub fn signed(context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
    if let Some(keyring) = context.keyring {
        aodvd::auth::sign_own(keyring, context.router.address(), &mut outgoing.message).ok()?;
    }
    Some(outgoing)
}

fn send_signed(context: &mut Context, outgoing: Outgoing) {
    if let Some(outgoing) = signed(context, outgoing) {
        context.send(outgoing);
    }
}

/// Whether the message speaks against the attacker or an accomplice.
pub fn exposes_gang(message: &Message, attack: &Attack, own_address: Ipv4Addr) -> bool {
    let alerted = message.open::<Alert>().and_then(Result::ok).map(|alert| alert.accused);
    let marked = message.open::<DoNotConsider>().and_then(Result::ok).map(|mark| mark.author);
    let named = message.open::<VoteRequest>().and_then(Result::ok).map(|request| request.suspect);
    alerted.or(marked).or(named).is_some_and(|accused| is_in_gang(attack, own_address, accused))
        || super::mole::harms_gang(message, attack, own_address)
}

fn is_in_gang(attack: &Attack, own_address: Ipv4Addr, node: Ipv4Addr) -> bool {
    node == own_address || attack.accomplices.contains(&node)
}
