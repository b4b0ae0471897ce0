//! RERR (RFC 3561 section 5.3).

use std::net::Ipv4Addr;

use super::SequenceNumber;
use super::codec::{Field, bit, record};
use crate::support::Discard;

const NO_DELETE: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteError {
    pub no_delete: bool,
    /// At least one.
    pub unreachable: Vec<Unreachable>,
}

record! {
    pub struct Unreachable {
        pub destination: Ipv4Addr,
        pub sequence: SequenceNumber,
    }
}

impl Field for RouteError {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let [flags, _reserved] = Field::parse(input)?;
        let unreachable: Vec<Unreachable> = Field::parse(input)?;
        Discard::BadField.when(unreachable.is_empty())?;
        Ok(Self { no_delete: flags & NO_DELETE != 0, unreachable })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        [bit(self.no_delete, NO_DELETE), 0].emit(output);
        self.unreachable.emit(output);
    }
}
