//! Nodes that attack: when they begin, what their kernels do to data, and a wormhole's tunnel.

use std::sync::atomic::Ordering;
use std::time::Duration;

use netns_lab::attack::{Attack, Fate, NOBODY, SPOILED_CHECKSUM};
use rand::RngExt;

use super::air::Transmission;
use super::kernel::{TTL, belongs_to_a_flow, payload_offset};
use super::{Event, Network, checksum, node_at};

const TUNNEL_DELAY: Duration = Duration::from_micros(100);

impl Network {
    /// Restarts the node as an attacker that defends nothing.
    pub fn corrupt(&mut self, node: usize, attack: Attack) {
        self.stations[node].attack = Some(attack);
        self.stations[node].settings.defense = super::undefended().defense;
        self.restart_with(node, |_| {});
    }

    /// Restarts the node as an attacker whose daemon is otherwise like any other.
    pub fn subvert(&mut self, node: usize, attack: Attack) {
        attack.restrain(&mut self.stations[node].settings.defense);
        self.stations[node].attack = Some(attack);
        self.restart_with(node, |_| {});
    }

    /// The same, but it behaves until [`Self::cue_attackers`].
    pub fn plant(&mut self, node: usize, attack: Attack) {
        self.stations[node].cue = Some(Default::default());
        self.subvert(node, attack);
    }

    pub fn cue_attackers(&mut self) {
        for station in &mut self.stations {
            if let Some(cue) = &station.cue {
                cue.store(true, Ordering::Relaxed);
                station.cued_at = Some(self.now);
            }
        }
    }

    pub fn is_honest(&self, node: usize) -> bool {
        self.stations.get(node).is_none_or(|station| station.attack.is_none())
    }

    /// What the node has in mind for a packet in transit.
    pub(super) fn fate_at(&mut self, node: usize, packet: &[u8]) -> Fate {
        if self.is_honest(node) {
            return Fate::Forward;
        }
        if let Some((flow, number)) = self.place_in_flow(packet) {
            flow.crossed_an_attacker.insert(number);
        }
        let station = &self.stations[node];
        let began = if station.cue.is_some() { station.cued_at } else { Some(station.started) };
        match (&station.attack, began) {
            (Some(attack), Some(began)) if station.was_promoted || !attack.is_patient => {
                attack.data_at(self.now - began).fate_of(packet, self.random.random())
            }
            _ => Fate::Forward,
        }
    }

    pub(super) fn forward(&mut self, node: usize, fate: Fate, mut packet: Vec<u8>) {
        let is_data = belongs_to_a_flow(&packet);
        let is_harmed = match fate {
            Fate::Forward | Fate::PassTo(_) => false,
            Fate::Drop | Fate::SendToNobody => true,
            Fate::Alter => alter(&mut packet),
            Fate::SpoilChecksum => checksum::offset(&packet)
                .map(|at| packet[at..at + 2].copy_from_slice(&SPOILED_CHECKSUM.to_be_bytes()))
                .is_some(),
            Fate::CutTtl => std::mem::replace(&mut packet[TTL], 1) > 1,
        };
        self.harmed += usize::from(is_harmed && is_data);
        checksum::fill_header(&mut packet);
        match fate {
            Fate::Drop => {}
            Fate::PassTo(accomplice) => self.hand_over(node, node_at(accomplice), packet),
            Fate::SendToNobody => self.hand_over(node, NOBODY.0[5].into(), packet),
            _ => self.route(node, packet),
        }
    }

    /// Sends a frame through its sender's tunnel if it is for the far end. Says whether it is for
    /// nobody else, and so stays off the air.
    pub(super) fn tunnel(&mut self, transmission: &Transmission) -> bool {
        let attack = self.stations.get(transmission.from).and_then(|from| from.attack.as_ref());
        let Some(far_end) = attack.and_then(|attack| attack.tunnel).map(node_at) else {
            return false;
        };
        if transmission.to.is_none_or(|to| to == far_end) {
            self.schedule(self.now + TUNNEL_DELAY, Event::Tunneled(far_end, transmission.clone()));
        }
        transmission.to == Some(far_end)
    }
}

/// Says whether there was a payload to change.
fn alter(packet: &mut [u8]) -> bool {
    let Some(byte) = packet.get_mut(payload_offset(packet)) else { return false };
    // Not a flip, which a second attacker would undo.
    *byte = 0xff;
    checksum::fill(packet);
    true
}
