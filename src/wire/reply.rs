//! RREP (RFC 3561 section 5.2).

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::SequenceNumber;
use super::codec::{Field, bit};
use crate::support::Discard;

const REPAIR: u8 = 0x80;
const ACKNOWLEDGE: u8 = 0x40;
const PREFIX_SIZE: u8 = 0x1f;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// Multicast; passed on and otherwise ignored.
    pub repair: bool,
    pub acknowledge: bool,
    /// Zero for a host, else the length of the subnet around `destination`, up to 31.
    pub prefix_size: u8,
    /// As sent. The router adds the last hop.
    pub hop_count: u8,
    pub destination: Ipv4Addr,
    pub destination_sequence: SequenceNumber,
    pub originator: Ipv4Addr,
    /// Whole milliseconds on the wire.
    pub lifetime: Duration,
}

impl Reply {
    /// The reply that a destination gives about itself.
    pub fn from_destination(
        destination: Ipv4Addr,
        destination_sequence: SequenceNumber,
        originator: Ipv4Addr,
        lifetime: Duration,
    ) -> Self {
        Self {
            repair: false,
            acknowledge: false,
            prefix_size: 0,
            hop_count: 0,
            destination,
            destination_sequence,
            originator,
            lifetime,
        }
    }

    /// How far the sequence number is beyond `expected`, or beyond zero if none is expected.
    pub fn excess_over(&self, expected: Option<SequenceNumber>) -> u32 {
        let sequence = self.destination_sequence;
        expected.map_or(sequence.0, |expected| sequence.ahead_of(expected).try_into().unwrap_or(0))
    }

    /// The host or subnet that the reply offers a route to. A gateway names 0.0.0.0 for the
    /// default route.
    pub fn network(&self) -> Ipv4Net {
        match Ipv4Net::new(self.destination, self.prefix_size) {
            _ if self.destination.is_unspecified() => Ipv4Net::default(),
            Ok(subnet) if self.prefix_size != 0 => subnet.trunc(),
            _ => self.destination.into(),
        }
    }
}

impl Field for Reply {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let [flags, prefix_size, hop_count] = Field::parse(input)?;
        Ok(Self {
            repair: flags & REPAIR != 0,
            acknowledge: flags & ACKNOWLEDGE != 0,
            prefix_size: prefix_size & PREFIX_SIZE,
            hop_count,
            destination: Field::parse(input)?,
            destination_sequence: Field::parse(input)?,
            originator: Field::parse(input)?,
            lifetime: Field::parse(input)?,
        })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        let flags = bit(self.repair, REPAIR) | bit(self.acknowledge, ACKNOWLEDGE);
        [flags, self.prefix_size & PREFIX_SIZE, self.hop_count].emit(output);
        self.destination.emit(output);
        self.destination_sequence.emit(output);
        self.originator.emit(output);
        self.lifetime.emit(output);
    }
}
