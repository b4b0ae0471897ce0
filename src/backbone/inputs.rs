//! Which message and which event goes to which part of the backbone.

use std::net::Ipv4Addr;

use super::{Backbone, NAME, Turn};
use crate::auth::Verified;
use crate::defense::{Context, Defense, Event, Status};
use crate::routing::{self, Received};
use crate::support::{Discard, Instant, earliest};
use crate::trust::{Finding, Severity, Verdict};
use crate::wire::Body;
use crate::wire::backbone::{BackboneRecord, Beacon, Charge, Trace, Traced};
use crate::wire::lease::is_leasing;
use crate::wire::statement::{Gossip, Inventory};

impl Backbone {
    /// `None` if the notice is not one of ours.
    fn take_notice(&mut self, turn: &mut Turn, received: &Received) -> Option<Result<(), Discard>> {
        let (sender, message) = (received.sender, &received.message);
        Some(if let Some(beacon) = message.open() {
            beacon.map(|beacon| self.take_beacon(turn, sender.address, beacon))
        } else if let Some(gossip) = message.open() {
            gossip.and_then(|gossip| self.take_act(turn, gossip))
        } else if let Some(inventory) = message.open::<Inventory<BackboneRecord>>() {
            inventory.map(|inventory| {
                self.acts.answer(turn.context, &inventory, |entry| self.hierarchy.rank(entry))
            })
        } else if let Some(trace) = message.open::<Trace>() {
            trace.map(|trace| {
                if self.tracer.follow(turn.context, sender, &trace, turn.now() - self.started) {
                    self.examiner.examine(turn.now());
                }
            })
        } else {
            message.open()?.map(|traced| self.take_traced(turn, sender.address, &traced))
        })
    }

    fn take_beacon(&mut self, turn: &mut Turn, sender: Ipv4Addr, beacon: Beacon) {
        let now = turn.now();
        self.acts.compare(turn.context, sender, beacon.digest);
        let is_behind = beacon.digest == 0;
        let is_new = self.neighborhood.hear(now, sender, beacon);
        if is_new && self.neighborhood.iter().count() == 1 || is_behind {
            self.schedule.hurry(now);
        }
        if !self.hierarchy.is_empty() && (is_new || is_behind) {
            self.review_soon(now);
        }
    }

    fn take_act(&mut self, turn: &mut Turn, gossip: Gossip<BackboneRecord>) -> Result<(), Discard> {
        let is_news = gossip.is_news;
        self.acts
            .receive(turn.context, turn.keyring, gossip, |_, entry| self.hierarchy.allows(entry))?;
        if !is_news {
            // Others may lack it too, and will see that from our digest.
            self.schedule.hurry(turn.now());
        }
        self.digest_acts(turn);
        Ok(())
    }

    fn take_traced(&mut self, turn: &mut Turn, sender: Ipv4Addr, traced: &Traced) {
        if self.tracer.is_admission(turn.now(), sender, traced) {
            let reason = format!(
                "it sent a reply for the restricted address {}, and had it from nobody",
                traced.address
            );
            turn.context.report(Finding::new(sender, NAME, Severity::Suspicion, reason));
            self.testify_on_neighbor(turn, sender, Charge::Suspicious);
        }
    }

    fn testify_on_neighbor(&mut self, turn: &mut Turn, node: Ipv4Addr, charge: Charge) {
        if let Some(key) = turn.keyring.neighbor_key(node) {
            self.testify(turn, node, key, charge);
        }
    }

    fn take_verdict(&mut self, turn: &mut Turn, verdict: &Verdict) {
        match verdict {
            Verdict::Suspected(finding) => {
                if finding.severity == Severity::Suspicion {
                    self.wakes_at = turn.now();
                }
                // Every neighbor is a possible first-hand voter, whether or not it has a seat.
                if finding.subject.node().is_some_and(|node| self.neighborhood.get(node).is_some())
                {
                    self.examiner.examine(turn.now());
                }
            }
            Verdict::Blacklisted { node, on_own_evidence, .. } => {
                // While anybody can speak in a neighbor's name, evidence may have been planted.
                if *on_own_evidence && !turn.keyring.accepts_open() {
                    self.testify_on_neighbor(turn, *node, Charge::Convicted);
                }
                self.rebuild_hierarchy(turn);
            }
            Verdict::Released(_) => self.rebuild_hierarchy(turn),
            Verdict::Avoid(_) => {}
        }
    }
}

impl Defense for Backbone {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let mut turn = Turn::new(context)?;
        let now = turn.now();
        // These have no seal, so they say nothing about their sender.
        if is_leasing(&received.message) {
            let outcome = self.take_leasing_message(&mut turn, &received);
            return outcome.map_or_else(|reason| context.discard(reason), |()| None);
        }
        if let Some((_, heard)) =
            self.partner.as_mut().filter(|(node, _)| *node == received.sender.address)
        {
            *heard = now;
        }
        match &received.message.body {
            Body::Request(request) => {
                let is_bait =
                    self.hierarchy.leaders().any(|leader| leader.node == request.originator);
                if !is_bait && (received.ttl > 1 || request.hop_count > 0) {
                    self.schedule.searched = Some(now);
                }
            }
            Body::Reply(_) if self.examiner.take_answer(turn.context, &received) => {
                return context.discard(Discard::BaitAnswer);
            }
            Body::Reply(_) => {
                if self.tracer.note_reply(context, &received) {
                    self.examiner.examine(now);
                }
                if self.tracer.is_bait_answer(context, &received) {
                    return context.discard(Discard::BaitAnswer);
                }
            }
            Body::Private(_) => match self.take_notice(&mut turn, &received) {
                Some(Ok(())) => return None,
                Some(Err(reason)) => return context.discard(reason),
                None => {}
            },
            Body::Error(_) | Body::Acknowledgment => {}
        }
        Some(received)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        let Some(mut turn) = Turn::new(context) else { return };
        let now = turn.now();
        match event {
            Event::Attached => self.review_soon(now),
            Event::Kept(deeds) => self.restore_leases(&mut turn, deeds),
            Event::Sensed(readings) => self.readings = *readings,
            &Event::Rated(neighbor, rating) => {
                self.records.note(now, neighbor, rating, self.settings.demotion_threshold);
                self.schedule.carried_data = Some(now);
                if rating.mtv < self.least_mtv_for_a_seat(&turn, neighbor)
                    && self.hierarchy.seat(neighbor).is_some()
                {
                    self.wakes_at = now;
                }
            }
            Event::Routing(routing::Event::DiscoveryStarted(_)) => {
                self.schedule.searched = Some(now)
            }
            Event::Verdict(verdict) => self.take_verdict(&mut turn, verdict),
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        let Some(mut turn) = Turn::new(context) else { return };
        self.acts.tick(turn.context);
        self.leasing.deeds.tick(turn.context);
        // One of the two at a time, so that each sees the rate limit as the other left it.
        if self.next_review.is_some_and(|due| due <= turn.now()) {
            self.review(&mut turn);
        } else {
            self.examiner.tick(turn.context);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([
            self.next_review,
            self.acts.deadline(),
            self.leasing.deeds.deadline(),
            self.examiner.deadline(),
        ])
    }

    fn describe(&self, context: &mut Context, description: &mut Status) {
        description.add(self.view(context));
    }
}
