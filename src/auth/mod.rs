//! Keyed mode.

pub mod neighbor;
pub mod revocation_sync;
pub mod signatures;

use crate::defense::{Action, Context, Defense, Event};
