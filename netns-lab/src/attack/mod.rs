//! Attackers. They exist for the lab and the tests, and are never packaged.

mod plan;
pub mod rules;

pub use plan::{Attack, DataPlane, Duty, Fate, Forgery};
