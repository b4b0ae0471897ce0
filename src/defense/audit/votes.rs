//! From faults to avoidance: disputed links, the findMalicious and hole tables, and the vote.
//!
//! All of it rests on what other nodes say, so a hole is avoided and never blacklisted.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::NAME;
use super::blame::{Fault, Place};
use crate::defense::Context;
use crate::observe::FloodGuard;
use crate::routing::{Command, Outgoing};
use crate::support::{Discard, TimedMap};
use crate::trust::{Finding, Severity, Subject};
use crate::wire::Message;
use crate::wire::audit::{VoteReply, VoteRequest};

const MAX_ENTRIES: usize = 256;
const MAX_VOTERS: usize = 16;
const KEPT_FOR: Duration = Duration::from_secs(120);
const FLOOD_REMEMBERED: Duration = Duration::from_secs(30);

/// One row of the findMalicious table.
#[derive(Default)]
struct Candidate {
    voters: BTreeSet<Ipv4Addr>,
    /// The other ends of its disputed links.
    disputes: BTreeSet<Ipv4Addr>,
    /// Of our request for votes.
    nonce: Option<u64>,
    /// The destination of the flow that it was found on.
    destination: Option<Ipv4Addr>,
}

#[derive(Default)]
pub struct Votes {
    threshold: usize,
    find_malicious: TimedMap<Ipv4Addr, Candidate, MAX_ENTRIES>,
    /// With whether our own audit found it, without the votes of others.
    holes: TimedMap<Ipv4Addr, bool, MAX_ENTRIES>,
    /// For each destination with a fault, whether the search that followed found a route.
    rerouted: TimedMap<Ipv4Addr, bool, MAX_ENTRIES>,
    /// The nodes at either end of a bypassed link, each with the other end.
    poor: TimedMap<Ipv4Addr, Ipv4Addr, MAX_ENTRIES>,
    /// By asker and nonce.
    floods: FloodGuard,
    /// The paper's findHoleStatus: the destinations that need a new route.
    pub to_reroute: BTreeSet<Ipv4Addr>,
}

impl Votes {
    pub fn new(threshold: u32) -> Self {
        Self { threshold: threshold as usize, ..Self::default() }
    }

    /// For a fault that may be nobody's. A node that has it on a second link is left out whole.
    pub fn bypass(&mut self, context: &mut Context, destination: Ipv4Addr, fault: &Fault) {
        self.to_reroute.insert(destination);
        self.poor.expire(context.now);
        let (from, to) = match fault.place {
            Place::Node(node) => return context.command(Command::Bypass(Subject::Node(node))),
            Place::Link(from, to) => (from, to),
        };
        context.command(Command::Bypass(Subject::link(from, to)));
        for (node, other) in [(from, to), (to, from)] {
            if self.poor.get(&node).is_some_and(|earlier| *earlier != other) {
                context.command(Command::Bypass(Subject::Node(node)));
            }
            self.poor.insert(node, other, context.now + KEPT_FOR);
        }
    }

    pub fn handle_fault(&mut self, context: &mut Context, destination: Ipv4Addr, fault: &Fault) {
        let own_address = context.router.address();
        let is_relay = |node: Ipv4Addr| ![own_address, destination].contains(&node);
        let reason = fault.reason.clone();
        self.to_reroute.insert(destination);
        let was_rerouted = self.rerouted.get(&destination) == Some(&true);
        self.rerouted.insert(destination, false, context.now + KEPT_FOR);
        let (from, to) = match fault.place {
            Place::Node(node) => return self.enter_hole(context, node, true, reason),
            Place::Link(from, to) => (from, to),
        };
        let subject = Subject::link(from, to);
        if context.ledger.avoided_until(subject).is_some() && is_relay(from) && was_rerouted {
            // The new route was to leave that link out, so the node may name it to shift blame.
            let reason = format!("its link to {to} is avoided, and yet: {reason}");
            self.enter_hole(context, from, true, reason);
        }
        context.report(Finding { subject, detector: NAME, severity: Severity::Suspicion, reason });
        for (node, other) in [(from, to), (to, from)] {
            if !is_relay(node) || !context.router.local().is_peer(node) {
                continue;
            }
            let candidate = self.candidate(context, node);
            candidate.destination = Some(destination);
            if candidate.disputes.len() < MAX_VOTERS {
                candidate.disputes.insert(other);
            }
            if candidate.disputes.len() >= 2 {
                let others: Vec<_> = candidate.disputes.iter().map(Ipv4Addr::to_string).collect();
                let reason = format!("packets go missing on its links to {}", others.join(" and "));
                self.enter_hole(context, node, true, reason);
            } else {
                candidate.nonce = Some(flood(context, node, false));
                self.count_votes(context, node);
            }
        }
    }

    pub fn handle_discovery_result(&mut self, destination: Ipv4Addr, has_route: bool) {
        match self.rerouted.get_mut(&destination) {
            Some(rerouted) if has_route => *rerouted = true,
            _ => drop(self.rerouted.remove(&destination)),
        }
    }

    /// The voter has overheard the suspect drop packets, or has answered our request.
    pub fn handle_vote(&mut self, context: &mut Context, voter: Ipv4Addr, suspect: Ipv4Addr) {
        self.find_malicious.expire(context.now);
        // Others' votes must not push out the disputes that we have seen ourselves.
        let has_room = self.find_malicious.contains(&suspect) || !self.find_malicious.is_full();
        if !has_room || !context.router.local().is_peer(suspect) {
            return;
        }
        let voters = &mut self.candidate(context, suspect).voters;
        if voters.len() < MAX_VOTERS && voter != suspect {
            voters.insert(voter);
        }
        self.count_votes(context, suspect);
    }

    pub fn handle_reply(&mut self, context: &mut Context, voter: Ipv4Addr, reply: &VoteReply) {
        let candidate = self.find_malicious.get(&reply.suspect);
        if candidate.is_some_and(|candidate| candidate.nonce == Some(reply.nonce)) {
            self.handle_vote(context, voter, reply.suspect);
        }
    }

    /// `Ok` if the request is new, and is to be passed on.
    pub fn handle_request(
        &mut self,
        context: &mut Context,
        request: &VoteRequest,
    ) -> Result<(), Discard> {
        let now = context.now;
        let VoteRequest { asker, suspect, nonce, is_verdict } = *request;
        self.holes.expire(now);
        self.floods.admit(now, context.router, (asker, nonce), now + FLOOD_REMEMBERED)?;
        if is_verdict == 0 {
            if self.has_caught(context, suspect) {
                context.send_end_to_end(asker, Message::private(&VoteReply { suspect, nonce }));
            }
        } else if !self.find_malicious.contains(&suspect) {
            // However many say so, it makes one vote, or false verdicts could add up.
            self.handle_vote(context, asker, suspect);
        }
        Ok(())
    }

    /// A vote must rest on what this node found itself, or one accusation would echo.
    fn has_caught(&self, context: &Context, node: Ipv4Addr) -> bool {
        let is_ours =
            |finding: &Finding| finding.detector != NAME && finding.severity >= Severity::Suspicion;
        let still_stands = context.router.is_blacklisted(node)
            || context.ledger.avoided_until(Subject::Node(node)).is_some();
        self.holes.get(&node) == Some(&true)
            || still_stands
                && context.ledger.findings_on(node).iter().any(|note| is_ours(&note.finding))
    }

    fn candidate(&mut self, context: &Context, node: Ipv4Addr) -> &mut Candidate {
        self.find_malicious.expire(context.now);
        self.find_malicious.get_or_insert(node, context.now + KEPT_FOR)
    }

    /// Votes decide which end of a dispute is at fault. They accuse nobody by themselves.
    fn count_votes(&mut self, context: &mut Context, node: Ipv4Addr) {
        if let Some(Candidate { voters, destination: Some(destination), .. }) =
            self.find_malicious.get(&node)
            && voters.len() >= self.threshold
        {
            self.to_reroute.insert(*destination);
            let reason = format!(
                "packets go missing on one of its links, and {} nodes vote against it",
                voters.len()
            );
            self.enter_hole(context, node, false, reason);
        }
    }

    fn enter_hole(
        &mut self,
        context: &mut Context,
        node: Ipv4Addr,
        is_own_finding: bool,
        reason: String,
    ) {
        self.holes.expire(context.now);
        if !self.holes.contains(&node) {
            flood(context, node, true);
        }
        // Its disputes stay on file, so that one more makes it a hole again.
        let candidate = self.candidate(context, node);
        (candidate.voters, candidate.nonce, candidate.destination) = Default::default();
        self.holes.insert(node, is_own_finding, context.now + KEPT_FOR);
        context.report(Finding::new(node, NAME, Severity::Suspicion, reason));
    }
}

/// Returns the nonce.
fn flood(context: &mut Context, suspect: Ipv4Addr, is_verdict: bool) -> u64 {
    let (asker, nonce) = (context.router.address(), context.random.random());
    let request = VoteRequest { asker, suspect, nonce, is_verdict: is_verdict.into() };
    let ttl = context.router.parameters().net_diameter;
    context.command(Command::Flood(Outgoing::broadcast(ttl, Message::private(&request))));
    nonce
}
