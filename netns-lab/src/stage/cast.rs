//! What is settled before a run begins: who runs what, and which flow has which port.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

use super::Programs;
use crate::scenario::{Attacker, FlowPlan, Protocol, Scenario, Variant};

const FIRST_FLOW_PORT: u16 = 9000;

/// The UDP port of a flow, by which its packets are known on the air.
pub fn flow_port(flow: usize) -> u16 {
    FIRST_FLOW_PORT + flow as u16
}

/// The flow that has this port, if there are enough flows.
pub fn flow_of_port(port: u16) -> Option<usize> {
    port.checked_sub(FIRST_FLOW_PORT).map(usize::from)
}

/// All that decides one run.
#[derive(Clone, Copy)]
pub struct Cast<'a> {
    pub scenario: &'a Scenario,
    pub variant: &'a Variant,
    pub seed: u64,
    pub programs: &'a Programs,
    /// Set to end the run early.
    pub interrupted: &'a AtomicBool,
}

impl<'a> Cast<'a> {
    pub fn flows(&self) -> Vec<FlowPlan> {
        self.scenario.traffic.flows(self.seed)
    }

    pub fn attackers(&self) -> &'a [Attacker] {
        &self.scenario.attackers[..self.variant.attackers]
    }

    /// The ends of each wormhole whose nodes both attack.
    pub fn tunnels(&self) -> impl Iterator<Item = (usize, usize)> {
        let attackers = self.attackers();
        attackers.iter().enumerate().filter_map(move |(place, one)| {
            let is_far_end =
                |other: &&Attacker| one.attack.tunnel == Some(self.scenario.address(other.node));
            Some((one.node, attackers[..place].iter().find(is_far_end)?.node))
        })
    }

    pub fn software(&self, node: usize) -> Software {
        let attacks = self.attackers().iter().any(|attacker| attacker.node == node);
        match self.variant.protocol {
            Protocol::Babeld | Protocol::BabeldTuned => Software::Babeld,
            Protocol::Static | Protocol::Ns3Aodv => Software::Nothing,
            Protocol::Aodvd if attacks => Software::Attacker,
            Protocol::Aodvd if self.scenario.ns3.contains(&node) => Software::Ns3,
            Protocol::Aodvd => Software::Aodvd,
        }
    }

    pub(super) fn carry_on(&self) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }
}

/// What a node runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Software {
    Aodvd,
    Attacker,
    Babeld,
    Ns3,
    /// Its routes are static, or the channel's business.
    Nothing,
}

impl Software {
    /// Whether it is the daemon, honest or not.
    pub fn is_aodvd(self) -> bool {
        matches!(self, Self::Aodvd | Self::Attacker)
    }
}
