//! The messages that we add to RFC 3561's four. Other implementations ignore their types.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use super::SequenceNumber;
use super::codec::{Blob, Field, record};
use crate::support::Discard;

/// The message types that share the framing of a [`PrivateMessage`].
pub(super) const TYPES: RangeInclusive<u8> = 100..=127;

/// The contents of one type of private message.
pub trait Content: Field {
    const TYPE: u8;
}

/// An added message whose contents are not parsed until the machine that owns its type asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrivateMessage {
    pub(super) kind: u8,
    pub(super) contents: Blob,
}

impl PrivateMessage {
    pub fn new<C: Content>(contents: &C) -> Self {
        Self { kind: C::TYPE, contents: Blob(contents.to_bytes()) }
    }

    /// `None` if the message is of another type.
    pub fn open<C: Content>(&self) -> Option<Result<C, Discard>> {
        (self.kind == C::TYPE).then(|| C::from_bytes(&self.contents.0))
    }

    pub(super) fn parse(kind: u8, input: &mut &[u8]) -> Result<Self, Discard> {
        let _reserved = u8::parse(input)?;
        Ok(Self { kind, contents: Field::parse(input)? })
    }

    pub(super) fn emit(&self, output: &mut Vec<u8>) {
        output.push(0);
        self.contents.emit(output);
    }
}

/// Gives each listed record its message type.
macro_rules! private_types {
    ($($kind:literal => $name:ty,)*) => {$(
        impl $crate::wire::private::Content for $name {
            const TYPE: u8 = $kind;
        }
    )*};
}

pub(super) use private_types;

private_types! {
    100 => DoNotConsider,
    101 => Alert,
}

record! {
    /// R-AODV's marked reply, on its way back to the originator. It is no RREP, because a node
    /// that did not know the mark would take the forged route.
    pub struct DoNotConsider {
        /// The node that found the reply to be forged.
        pub witness: Ipv4Addr,
        pub author: Ipv4Addr,
        pub destination: Ipv4Addr,
        pub destination_sequence: SequenceNumber,
        pub originator: Ipv4Addr,
    }
}

record! {
    /// The bait paper's ALERT: the accuser has blacklisted the accused on evidence of its own.
    pub struct Alert {
        pub accuser: Ipv4Addr,
        pub accused: Ipv4Addr,
    }
}
