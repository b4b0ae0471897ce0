//! Sets what the daemons held against others beside who really attacked.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use serde::Serialize;

use super::Log;
use super::verdicts::Verdict;
use crate::attack::Fate;
use crate::scenario::Attacker;
use crate::stage::Cast;

/// The first verdict on a node.
#[derive(Debug, Serialize)]
pub struct Conviction {
    pub address: Ipv4Addr,
    /// Whether it had turned malicious by then.
    pub guilty: bool,
    pub at_s: f64,
    pub time_to_block_s: Option<f64>,
    pub by: Ipv4Addr,
    pub detector: String,
    pub reason: String,
    /// How many honest nodes blacklisted it in the end.
    pub observers: usize,
    /// Like `time_to_block_s`, until the last of them did.
    pub time_to_spread_s: Option<f64>,
}

/// What was held against nodes that had not turned malicious by then, and their links to each other.
#[derive(Debug, Default, Serialize)]
pub struct Wronged {
    pub honest_suspected: BTreeSet<Ipv4Addr>,
    /// The part of those that was seen to be avoided or blacklisted.
    pub honest_avoided: BTreeSet<Ipv4Addr>,
    pub honest_links_suspected: BTreeSet<[Ipv4Addr; 2]>,
}

impl Wronged {
    pub(super) fn new(cast: &Cast, log: &Log) -> Self {
        let mut wronged = Self::default();
        for (doubt, &time) in &log.opinions.doubts {
            let is_honest = |address| culprit(cast, log, address, time).is_none();
            let address = doubt.address;
            match doubt.link_to {
                _ if !is_honest(address) => {}
                Some(other) => {
                    let link = [address.min(other), address.max(other)];
                    wronged.honest_links_suspected.extend(is_honest(other).then_some(link));
                }
                None => {
                    wronged.honest_suspected.insert(address);
                    wronged.honest_avoided.extend(doubt.is_avoided.then_some(address));
                }
            }
        }
        wronged
    }

    /// How many nodes and links were suspected.
    pub fn count(&self) -> usize {
        self.honest_suspected.len() + self.honest_links_suspected.len()
    }
}

pub(super) fn convictions(cast: &Cast, log: &Log) -> Vec<Conviction> {
    let mut convictions: Vec<Conviction> = Vec::new();
    for verdict in &log.opinions.verdicts {
        match convictions.iter_mut().find(|known| known.address == verdict.convict) {
            Some(known) => {
                known.observers += 1;
                let later = verdict.time - known.at_s;
                known.time_to_spread_s = known.time_to_block_s.map(|block| block + later);
            }
            None => convictions.push(conviction(cast, log, verdict)),
        }
    }
    convictions
}

/// The attacker with this address, if it had begun by `time`.
fn culprit<'a>(cast: &Cast<'a>, log: &Log, address: Ipv4Addr, time: f64) -> Option<&'a Attacker> {
    cast.attackers().iter().find(|attacker| {
        let turned = log.malicious.get(&attacker.node);
        // Roles are read less often than blacklists, so any seat that it ever had counts.
        let has_begun = !attacker.attack.is_patient
            || log.rolls.iter().any(|roll| roll.is_seated(attacker.node));
        cast.scenario.address(attacker.node) == address
            && has_begun
            && turned.is_some_and(|turned| turned.as_secs_f64() <= time)
    })
}

fn conviction(cast: &Cast, log: &Log, verdict: &Verdict) -> Conviction {
    let culprit = culprit(cast, log, verdict.convict, verdict.time);
    let struck = culprit.and_then(|attacker| first_misdeed(log, attacker));
    let time_to_block_s = struck.map(|struck| (verdict.time - struck).max(0.0));
    Conviction {
        address: verdict.convict,
        guilty: culprit.is_some(),
        at_s: verdict.time,
        time_to_block_s,
        by: log.addresses[verdict.observer],
        detector: verdict.detector.clone(),
        reason: verdict.reason.clone(),
        observers: 1,
        time_to_spread_s: time_to_block_s,
    }
}

/// The first moment at which an attacker could have done harm. If it held back then, the time to
/// block it comes out longer, never shorter.
fn first_misdeed(log: &Log, Attacker { node, attack, .. }: &Attacker) -> Option<f64> {
    let lies = attack.forgery.is_some() || attack.tamper.is_some();
    let lied = log.air.first_reply.get(node).filter(|_| lies);
    let harmed = log.air.first_transit.get(node).filter(|_| attack.data.fate != Fate::Forward);
    lied.into_iter().chain(harmed).copied().reduce(f64::min)
}
