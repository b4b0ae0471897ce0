//! Bytes to values and back: AODV messages, their extensions, and the frames around them.
//!
//! No input makes a parser here panic, and none allocates more than a small multiple of its input.
//! `docs/protocol.md` gives the layouts of everything beyond RFC 3561.

pub mod audit;
pub mod backbone;
pub mod codec;
pub mod content;
pub mod cost;
pub mod extension;
pub mod frame;
pub mod icmp;
pub mod keyed;
pub mod lease;
mod message;
pub mod packet;
pub mod poll;
mod position;
pub mod private;
pub mod radio;
pub mod receipts;
mod reply;
mod request;
pub mod reverse;
mod route_error;
pub mod sampling;
mod sequence;
pub mod statement;
pub(crate) mod unaddressed;

pub use cost::Cost;
pub use extension::Extensions;
pub use message::{Body, Message};
pub use position::Position;
pub use private::PrivateMessage;
pub use reply::Reply;
pub use request::Request;
pub use route_error::{RouteError, Unreachable};
pub use sequence::SequenceNumber;

/// The UDP port of AODV, at both ends.
pub const PORT: u16 = 654;

/// The UDP port, at both ends, of messages that cross several hops. Other implementations take
/// whoever sends to [`PORT`] for a neighbor. RFC 4727 sets this one aside for experiments.
pub const ROUTED_PORT: u16 = 1021;

/// The longest message that we send. AODV-UU reads into a buffer of 812 bytes.
pub const MAX_MESSAGE_LENGTH: usize = 799;
