//! The control plane of an attack. Like a defense, it has no sockets, clock or OS randomness.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use aodvd::defense::{Context, Defense, Event};
use aodvd::node::Interceptor;
use aodvd::routing::{Direction, Outgoing, Received};
use aodvd::support::{Instant, earliest};
use aodvd::wire::{Body, Message, Reply};

use super::cover::Cover;
use super::feeder::Feeder;
use super::forger::Forger;
use super::mole::Mole;
use super::rusher::{self, Rusher};
use super::stale_replies::StaleReplies;
use super::{Attack, slander};

/// It sees what arrives before the honest daemon behind
/// it does, and has the last word on what leaves.
pub struct Attacker {
    attack: Attack,
    cue: Arc<AtomicBool>,
    began: Option<Instant>,
    next_tick: Instant,
    forger: Forger,
    feeder: Feeder,
    cover: Cover,
    stale_replies: StaleReplies,
    mole: Mole,
    rusher: Rusher,
    /// Set when it gets a seat in the backbone.
    promoted: Arc<AtomicBool>,
}

impl Attacker {
    /// An attacker that begins at once or, if it is patient, when it is promoted.
    pub fn new(attack: Attack) -> Self {
        let cue = Arc::new(AtomicBool::new(!attack.is_patient));
        Self { promoted: Arc::clone(&cue), ..Self::on_cue(attack, cue) }
    }

    /// A flag that is set when it gets a seat in the backbone.
    pub fn promotion(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.promoted)
    }

    /// An attacker that behaves, and only listens, until `cue` is set.
    pub fn on_cue(attack: Attack, cue: Arc<AtomicBool>) -> Self {
        Self {
            attack,
            cue,
            began: None,
            next_tick: Instant::ORIGIN,
            forger: Forger::new(),
            feeder: Feeder::new(),
            cover: Cover::new(),
            stale_replies: StaleReplies::new(),
            mole: Mole::default(),
            rusher: Rusher::new(),
            promoted: Arc::default(),
        }
    }

    /// From then on it sticks to its story, also between its bursts.
    fn has_begun(&mut self, now: Instant) -> bool {
        if self.began.is_none() && self.cue.load(Ordering::Relaxed) {
            (self.began, self.next_tick) = (Some(now), now);
        }
        self.began.is_some()
    }

    fn is_on(&mut self, now: Instant) -> bool {
        self.has_begun(now) && self.began.is_some_and(|began| self.attack.is_on(now - began))
    }
}

impl Interceptor for Attacker {
    fn intercept(&mut self, context: &mut Context, mut received: Received) -> Option<Received> {
        self.forger.learn(context.now, &received);
        self.mole.learn(&self.attack, &received);
        if self.has_begun(context.now)
            && self.cover.take_audit(context, self.attack.story, &received)
        {
            return None;
        }
        if !self.is_on(context.now) {
            return Some(received);
        }
        let (attack, own_address) = (&self.attack, context.router.address());
        if slander::exposes_gang(&received.message, attack, own_address) {
            return None;
        }
        if attack.rushes {
            self.rusher.rush(context, &mut received);
        }
        if attack.replays_replies {
            self.stale_replies.take(context, &received);
        }
        if let Body::Request(request) = &received.message.body
            && request.originator != own_address
        {
            slander::mark_replies(context, attack, request, &received);
            self.feeder.feed(context, attack, request);
            if self.forger.answer(context, attack, request, &received) {
                // The daemon learns the way back, but does not help the honest search along.
                return Some(Received { ttl: 1, ..received });
            }
        }
        Some(received)
    }
}

impl Defense for Attacker {
    fn outgoing(&mut self, context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
        if !self.is_on(context.now) {
            return Some(outgoing);
        }
        let (attack, own_address) = (&self.attack, context.router.address());
        if slander::exposes_gang(&outgoing.message, attack, own_address) {
            return None;
        }
        slander::doctor_list(context, attack, &mut outgoing.message);
        if attack.rushes {
            rusher::claim_least_cost(&mut outgoing.message, own_address);
        }
        match &mut outgoing.message.body {
            Body::Error(_) if attack.forgery.is_some() => return None,
            Body::Request(request) if request.originator == own_address => {
                self.forger.outbid_own_lie(request);
                return slander::signed(context, outgoing);
            }
            Body::Request(request) if attack.tamper.is_some() => request.hop_count = 1,
            Body::Reply(reply) if reply.destination != own_address => {
                if attack.replays_replies {
                    reply.hop_count = reply.hop_count.min(1);
                }
                if let Some(boost) = attack.tamper {
                    reply.destination_sequence = reply.destination_sequence.plus(boost);
                    reply.hop_count = 1;
                }
            }
            Body::Reply(hello) if hello.originator == own_address && attack.hellos.is_some() => {
                return None;
            }
            _ => {}
        }
        Some(outgoing)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        if let Event::EndToEnd { sender, message } = event
            && self.has_begun(context.now)
        {
            Cover::take_question(context, self.attack.story, *sender, message);
            slander::vote(context, &self.attack, *sender, message);
        }
        if let Event::Seated { role, cluster, term } = *event {
            self.mole.take_seat(role, cluster, term);
            self.promoted.store(true, Ordering::Relaxed);
            if self.is_on(context.now) {
                self.mole.abuse_seat(context, &self.attack);
            }
        }
        let Event::Data(data) = event else { return };
        if self.has_begun(context.now) {
            let excuses = self.attack.excuses && self.is_on(context.now);
            self.cover.take_data(context, excuses, data);
        }
        let (source, destination) = (data.packet.source, data.packet.destination);
        self.forger.note(context.now, source, None);
        self.forger.note(context.now, destination, None);
        if self.is_on(context.now)
            && data.direction == Direction::Arrived
            && destination != context.router.address()
            && self.attack.spares_some_data()
            && let Some(search) = self.forger.way_to_real_route(context, destination)
        {
            context.command(search);
        }
    }

    fn tick(&mut self, context: &mut Context) {
        self.cover.tick(context);
        let (router, is_on) = (context.router, self.is_on(context.now));
        let interval = router.parameters().hello_interval;
        self.next_tick = context.now + interval.mul_f32(0.95).max(Duration::from_millis(10));
        if !is_on {
            return;
        }
        slander::raise_alerts(context, &self.attack);
        self.mole.abuse_seat(context, &self.attack);
        self.feeder.plant(context, &self.attack);
        if self.attack.hellos == Some(true) {
            let lifetime = interval * router.parameters().allowed_hello_loss;
            let (address, sequence) = (router.address(), router.own_sequence());
            let hello = Reply::from_destination(address, sequence, address, lifetime);
            context.send(Outgoing::broadcast(1, Message::new(Body::Reply(hello))));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let Attack { hellos, accused, framed, .. } = &self.attack;
        let speaks_unasked = self.attack.is_patient
            || *hellos == Some(true)
            || !accused.is_empty()
            || !framed.is_empty();
        earliest([speaks_unasked.then_some(self.next_tick), self.cover.deadline()])
    }

    fn watches_data(&self) -> bool {
        true
    }
}
