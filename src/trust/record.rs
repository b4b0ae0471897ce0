//! What the ledger stores.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::Finding;
use crate::support::Instant;
use crate::wire::keyed::PublicKey;

/// A finding, when it was last made, and how often.
#[derive(Clone, Debug)]
pub struct FindingRecord {
    pub finding: Finding,
    pub at: Instant,
    pub times: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlacklistEntry {
    pub detector: String,
    pub reason: String,
    pub on_own_evidence: bool,
    /// The whole mesh knows, so discoveries need not name the node.
    #[serde(default)]
    pub is_proven: bool,
    /// In keyed mode the entry belongs to the key; the address is where that was last seen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<PublicKey>,
}

/// A node's record as it is stored, so its fields may only be added to. Without a trustworthy
/// date, the times that were left at the last save start again after a restart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offender {
    pub address: Ipv4Addr,
    pub convictions: u32,
    pub sentence: Option<BlacklistEntry>,
    pub sentence_left_s: u64,
    pub record_left_s: u64,
}
