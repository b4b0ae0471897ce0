//! Attackers. They exist for the lab and the tests, and are never packaged.
//!
//! An [`Attack`] says what a node does. Its control plane is the [`Attacker`], a state machine
//! that stands between the wire and an otherwise honest daemon. Its [`DataPlane`] is a plain value:
//! `rules` turns it into nftables rules, and a simulated network asks [`DataPlane::fate_of`].

mod forger;
mod machine;
mod plan;
pub mod program;
pub(crate) mod rules;
mod slander;

pub use machine::Attacker;
pub use plan::{Attack, DataPlane, Duty, Fate, Forgery};
