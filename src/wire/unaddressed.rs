//! The frame in which a node without an address broadcasts a message.

use std::net::Ipv4Addr;

use super::PORT;
use super::frame::{Mac, ethernet};
use super::packet::{datagram, with_header};

/// From 0.0.0.0 to 255.255.255.255 with TTL 1. `None` if the message is too long for UDP.
pub(crate) fn frame(transmitter: Mac, message: &[u8]) -> Option<Vec<u8>> {
    u16::try_from(20 + 8 + message.len()).ok()?;
    let packet = datagram(Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST, PORT, message);
    Some(ethernet(transmitter, Mac::BROADCAST, &with_header(&packet, |header| header[8] = 1)))
}
