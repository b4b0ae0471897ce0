//! What happened to data packets. This folder measures, and never accuses.

mod capture;
mod sampler;
mod stations;

pub use capture::{AUDIBLE_FOR, CaptureEvent, Observation, Overheard};
pub(crate) use sampler::Sampler;
pub(crate) use stations::OverheardStations;
