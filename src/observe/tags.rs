//! The short names that a question gives its packets.

use std::hash::Hasher;
use std::net::Ipv4Addr;

use siphasher::sip::SipHasher24;

use crate::trust::keys::{self, Keyring};
use crate::wire::sampling::SampledFlow;

/// Good for one question. In keyed mode only its two ends can work it out, so a relay cannot make
/// up a packet with the tag of one that it has dropped.
#[derive(Clone, Copy)]
pub struct TagKey([u8; 16]);

impl TagKey {
    pub fn new(keyring: Option<&Keyring>, peer: Ipv4Addr, nonce: u64) -> Self {
        let secret = keyring.and_then(|keyring| keyring.pair_key_with(peer)).unwrap_or_default();
        Self(keys::digest(&[b"receipt tags", &secret[..], &nonce.to_be_bytes()].concat()))
    }

    pub fn tag(self, digest: u64) -> u16 {
        self.hash(0, digest) as u16
    }

    pub fn check(self) -> u16 {
        self.hash(1, 0) as u16
    }

    /// Hides the flow's sampling key, or brings it back.
    pub fn mask(self, flow: SampledFlow) -> SampledFlow {
        let ends = u64::from(flow.source.to_bits()) << 32 | u64::from(flow.destination.to_bits());
        SampledFlow { key: flow.key ^ self.hash(2, ends), ..flow }
    }

    fn hash(self, purpose: u8, value: u64) -> u64 {
        let mut hasher = SipHasher24::new_with_key(&self.0);
        hasher.write(&[purpose]);
        hasher.write(&value.to_be_bytes());
        hasher.finish()
    }
}
