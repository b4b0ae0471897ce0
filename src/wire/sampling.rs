//! Which packets a capture keeps under load.

use std::net::Ipv4Addr;

use super::codec::record;
use super::packet::Packet;

/// The multiplier of the hash, and the shift that follows each multiplication.
pub const GOLDEN_RATIO: u32 = 0x9e37_79b1;
pub const FOLD: u32 = 15;

/// One data packet in 2^shift is kept, picked by a hash under a key of fields that forwarding
/// leaves alone. So a kept packet's forward is kept too, and no neighbor can tell which packets
/// those are. The default keeps all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sampling {
    pub flows: Vec<SampledFlow>,
    /// These two are for the flows that are not listed.
    pub key: u64,
    pub default_shift: u8,
}

record! {
    /// The two ends of a flow use the same key, so that the destination sees what the source asks for.
    #[derive(Copy)]
    pub struct SampledFlow {
        pub source: Ipv4Addr,
        pub destination: Ipv4Addr,
        pub shift: u8,
        pub key: u64,
    }
}

impl Sampling {
    pub fn keeps_all(&self) -> bool {
        self.flows.is_empty() && self.default_shift == 0
    }

    pub fn shift_of(&self, source: Ipv4Addr, destination: Ipv4Addr) -> u8 {
        self.flow(source, destination).shift
    }

    /// What the kernel's filter decides.
    pub fn keeps(&self, packet: &Packet) -> bool {
        packet.is_control || !self.flow(packet.source, packet.destination).passes_over(packet)
    }

    fn flow(&self, source: Ipv4Addr, destination: Ipv4Addr) -> SampledFlow {
        let listed =
            self.flows.iter().find(|flow| (flow.source, flow.destination) == (source, destination));
        listed.copied().unwrap_or(SampledFlow {
            source,
            destination,
            shift: self.default_shift,
            key: self.key,
        })
    }
}

impl SampledFlow {
    /// Whether the packet is of this flow and outside its sample. The hash is a multiply-and-shift
    /// mix, which is as much as BPF affords, and enough against a neighbor that never sees its output.
    pub fn passes_over(&self, packet: &Packet) -> bool {
        let Packet { source, destination, id, transport_word, .. } = *packet;
        let mix = |hash: u32, word: u32| {
            let product = (hash ^ word).wrapping_mul(GOLDEN_RATIO);
            product ^ product >> FOLD
        };
        let (low, high) = (self.key as u32, (self.key >> 32) as u32);
        let words = [source.to_bits(), destination.to_bits(), id.into(), transport_word, high];
        (self.source, self.destination) == (source, destination)
            && words.into_iter().fold(low, mix) & mask(self.shift) != 0
    }
}

/// The bits of the hash that must be zero.
pub fn mask(shift: u8) -> u32 {
    (1 << shift.min(31)) - 1
}
