//! Whole meshes on the 802.11 channel.

mod cases;
mod channel;
mod delivery;
mod figures;
mod honest;
mod run;
mod sweep;

pub use cases::random_pairs;
pub use figures::median;
