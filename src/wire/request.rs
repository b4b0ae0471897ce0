//! RREQ (RFC 3561 section 5.1).

use std::net::Ipv4Addr;

use super::SequenceNumber;
use super::codec::{Field, bit};
use crate::support::Discard;

const JOIN: u8 = 0x80;
const REPAIR: u8 = 0x40;
const GRATUITOUS: u8 = 0x20;
const DESTINATION_ONLY: u8 = 0x10;
const UNKNOWN_SEQUENCE: u8 = 0x08;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Multicast; passed on and otherwise ignored.
    pub join: bool,
    /// Multicast; passed on and otherwise ignored.
    pub repair: bool,
    pub gratuitous: bool,
    pub destination_only: bool,
    pub unknown_sequence: bool,
    pub hop_count: u8,
    pub id: u32,
    pub destination: Ipv4Addr,
    /// Meaningless while `unknown_sequence` is set; see [`Request::asked`].
    pub destination_sequence: SequenceNumber,
    pub originator: Ipv4Addr,
    pub originator_sequence: SequenceNumber,
}

impl Request {
    /// The lowest sequence number that a reply may carry, if the request sets one.
    pub fn asked(&self) -> Option<SequenceNumber> {
        (!self.unknown_sequence).then_some(self.destination_sequence)
    }

    pub fn set_asked(&mut self, sequence: Option<SequenceNumber>) {
        self.unknown_sequence = sequence.is_none();
        self.destination_sequence = sequence.unwrap_or_default();
    }
}

impl Field for Request {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let [flags, _reserved, hop_count] = Field::parse(input)?;
        Ok(Self {
            join: flags & JOIN != 0,
            repair: flags & REPAIR != 0,
            gratuitous: flags & GRATUITOUS != 0,
            destination_only: flags & DESTINATION_ONLY != 0,
            unknown_sequence: flags & UNKNOWN_SEQUENCE != 0,
            hop_count,
            id: Field::parse(input)?,
            destination: Field::parse(input)?,
            destination_sequence: Field::parse(input)?,
            originator: Field::parse(input)?,
            originator_sequence: Field::parse(input)?,
        })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        let flags = bit(self.join, JOIN)
            | bit(self.repair, REPAIR)
            | bit(self.gratuitous, GRATUITOUS)
            | bit(self.destination_only, DESTINATION_ONLY)
            | bit(self.unknown_sequence, UNKNOWN_SEQUENCE);
        [flags, 0, self.hop_count].emit(output);
        self.id.emit(output);
        self.destination.emit(output);
        self.destination_sequence.emit(output);
        self.originator.emit(output);
        self.originator_sequence.emit(output);
    }
}
