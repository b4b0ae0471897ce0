//! The control socket's requests and replies, and `aodvctl`, which sends and shows them.

mod client;
mod command_line;
mod keys;
mod protocol;
mod show;
mod table;

pub use client::{ClientError, Connection, ask};
pub use command_line::Invocation;
pub use protocol::Request;
pub(crate) use protocol::{
    Discovery, Event, Explanation, GatewayState, InterfaceState, InterfaceStatus, KernelStats,
    Reloaded, Reply, Stats, Status,
};
