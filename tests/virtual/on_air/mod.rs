//! Whole meshes on the 802.11 channel.

mod cases;
mod channel;
mod delivery;
mod figures;
mod run;
mod sweep;
