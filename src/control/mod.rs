//! The control socket's requests and replies, and `aodvctl`, which sends and shows them.

mod backbone;
mod client;
mod command_line;
mod keys;
mod metrics;
mod netjson;
mod protocol;
mod show;
mod table;

pub use client::{ClientError, Connection, ask};
pub use command_line::Invocation;
pub use protocol::{Check, Request};
pub(crate) use protocol::{
    Discovery, Event, Explanation, GatewayState, InterfaceState, InterfaceStatus, KernelStats,
    Neighbor, Outcome, Reloaded, Reply, Stats, Status,
};
