//! Bytes to values and back: AODV messages, their extensions, and the frames around them.
//!
//! No input makes a parser here panic, and none allocates more than a small multiple of its input.
//! `docs/protocol.md` gives the layouts of everything beyond RFC 3561.

pub mod codec;
pub mod extension;
pub mod frame;
pub mod icmp;
pub mod keyed;
mod message;
pub mod notice;
mod position;
mod reply;
mod request;
pub mod reverse;
mod route_error;
mod sequence;

pub use extension::Extensions;
pub use message::{Body, Message};
pub use notice::Notice;
pub use position::Position;
pub use reply::Reply;
pub use request::Request;
pub use route_error::{RouteError, Unreachable};
pub use sequence::SequenceNumber;

/// The UDP port of AODV, at both ends.
pub const PORT: u16 = 654;

/// The longest message that we send. AODV-UU reads into a buffer of 812 bytes.
pub const MAX_MESSAGE_LENGTH: usize = 799;
