//! Attackers. They exist for the lab and the tests, and are never packaged.
//!
//! An [`Attack`] says what a node does. Its control plane is the [`Attacker`], a state machine
//! that stands between the wire and an otherwise honest daemon. Its [`DataPlane`] is a plain value:
//! `rules` turns it into nftables rules, and a simulated network asks [`DataPlane::fate_of`].
//! What it does with raw frames, beneath any daemon, is the [`Intruder`].

mod cover;
mod data_plane;
pub(crate) mod datagram;
mod false_faults;
mod false_frames;
mod feeder;
mod forger;
mod intruder;
pub(crate) mod junk;
mod machine;
mod mole;
mod plan;
pub mod program;
mod radio;
pub(crate) mod rules;
mod rusher;
mod slander;
mod stale_replies;

pub use cover::Story;
pub use data_plane::{DataPlane, Fate, Messages, NOBODY, Protocol, SPOILED_CHECKSUM};
pub use false_frames::frame_up;
pub use intruder::Intruder;
pub use machine::Attacker;
pub use plan::{Attack, Duty, Forgery};
