//! What an attacker does, as plain values.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::wire::keyed::PublicKey;
use serde::{Deserialize, Serialize};

use super::{DataPlane, Fate, Story};

/// One node's misbehavior. The default is none; the parts combine freely.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Attack {
    /// Answers requests with made-up routes.
    pub forgery: Option<Forgery>,
    /// `Some(true)` sends HELLOs all the time, `Some(false)` never, and `None` when an honest
    /// node would.
    pub hellos: Option<bool>,
    /// Adds this to the sequence number of replies that it relays, and hides all hops.
    pub tamper: Option<u32>,
    /// Tells the mesh that these nodes are malicious.
    pub accused: Vec<Ipv4Addr>,
    /// From a seat in the backbone, it reports them under this key in place of their own.
    pub planted_key: Option<PublicKey>,
    /// Feeds these neighbors answers to bait, so that they look like black holes.
    pub framed: Vec<Ipv4Addr>,
    /// Sends forged messages under these nodes' addresses.
    pub spoofed: Vec<Ipv4Addr>,
    /// Sends these nodes' messages again, as they were and altered.
    pub replayed: Vec<Ipv4Addr>,
    /// Claims these nodes' addresses in ARP.
    pub poisoned: Vec<Ipv4Addr>,
    /// Sends false data frames under these nodes' MACs.
    pub impersonated: Vec<Ipv4Addr>,
    /// Answers requests with true replies that it has recorded, and hides the hops of all replies.
    pub replays_replies: bool,
    /// Sends requests on at once whatever they are meant to avoid, and claims the least cost.
    pub rushes: bool,
    /// The other end of a wormhole: it has a private link to this node, even while it behaves.
    pub tunnel: Option<Ipv4Addr>,
    /// What it says when asked about the data that it was handed.
    pub story: Story,
    /// Sends a RERR for the data that it is handed, as if its route had just broken.
    pub excuses: bool,
    /// The chance that it harms a packet rises from nothing over this time.
    #[serde(with = "humantime_serde")]
    pub ramp: Option<Duration>,
    /// Never lies to these nodes, nor passes on a word against them.
    pub accomplices: Vec<Ipv4Addr>,
    /// The addresses that it knows from the start to be in use, as an insider would.
    pub members: Vec<Ipv4Addr>,
    /// What becomes of the data that it should forward.
    pub data: DataPlane,
    /// Behaves until it has a seat in the backbone.
    pub is_patient: bool,
    /// Attacks only part of the time.
    pub duty: Option<Duty>,
}

impl Attack {
    /// Answers every request with a number higher by `boost`, and drops all data.
    pub fn black_hole(boost: u32) -> Self {
        Self {
            forgery: Some(Forgery { boost, ..Forgery::default() }),
            data: DataPlane { fate: Fate::Drop, ..DataPlane::default() },
            ..Self::default()
        }
    }

    /// Routes honestly, and drops this share of the data.
    pub fn dropper(chance: f64) -> Self {
        Self {
            data: DataPlane { fate: Fate::Drop, chance, ..DataPlane::default() },
            ..Self::default()
        }
    }

    /// Switches off the watchdog of a daemon that would otherwise catch its own accomplice.
    pub fn restrain(&self, defenses: &mut aodvd::node::DefenseSettings) {
        if matches!(self.data.fate, Fate::PassTo(_)) {
            let mut enabled = defenses.active(true);
            enabled.retain(|name| *name != aodvd::node::Name::Watchdog);
            defenses.enabled = Some(enabled);
        }
    }

    /// What it does to data at this time after it began.
    pub fn data_at(&self, elapsed: Duration) -> DataPlane {
        const STEPS: f64 = 50.0;
        let risen = self.ramp.map_or(1.0, |ramp| elapsed.div_duration_f64(ramp).min(1.0));
        let chance = self.data.chance * (risen * STEPS).floor() / STEPS;
        match self.is_on(elapsed) {
            true => DataPlane { chance, ..self.data.clone() },
            false => DataPlane::default(),
        }
    }

    /// Whether it attacks at this time after it began.
    pub fn is_on(&self, elapsed: Duration) -> bool {
        self.duty.is_none_or(|duty| duty.phase(elapsed) < duty.on)
    }

    /// Whether it ever routes data that it could have harmed.
    pub(super) fn spares_some_data(&self) -> bool {
        self.data.routes_some() || self.duty.is_some() || self.ramp.is_some()
    }
}

/// How replies are forged.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Forgery {
    /// What it adds to the newest sequence number that it knows for the destination.
    pub boost: u32,
    /// Always claims this number instead.
    pub fixed: Option<u32>,
    /// The chance, from 0 to 1, that it lies to a request.
    pub chance: f64,
    /// Forges nothing for requests that only the destination may answer.
    pub heeds_destination_only: bool,
    /// Claims to be the destination, rather than its neighbor.
    pub pose_as_destination: bool,
    /// Smells bait: forges nothing for TTL 1 requests, or for addresses not known to be in use.
    pub wary: bool,
}

impl Default for Forgery {
    fn default() -> Self {
        Self {
            // Enough to beat an honest reply, and little enough to look like one.
            boost: 30,
            fixed: None,
            chance: 1.0,
            heeds_destination_only: false,
            pose_as_destination: false,
            wary: false,
        }
    }
}

/// Attack for `on`, behave for `off`, and repeat.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Duty {
    /// How long it attacks.
    #[serde(with = "humantime_serde")]
    pub on: Duration,
    /// How long it behaves.
    #[serde(with = "humantime_serde")]
    pub off: Duration,
}

impl Duty {
    fn phase(self, elapsed: Duration) -> Duration {
        let period = (self.on + self.off).as_nanos().max(1);
        Duration::from_nanos((elapsed.as_nanos() % period) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_time_attacker_begins_with_the_attack() {
        let seconds = Duration::from_secs;
        let duty = Some(Duty { on: seconds(2), off: seconds(3) });
        let attack = Attack { duty, ..Attack::black_hole(30) };
        assert_eq!([0, 2, 4, 5].map(|at| attack.is_on(seconds(at))), [true, false, false, true]);
    }
}
