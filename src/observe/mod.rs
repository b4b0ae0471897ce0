//! What happened to data packets, and which floods were seen. This folder measures, and never
//! accuses.

mod blocks;
mod capture;
pub(crate) mod count;
mod delivery;
mod flood_guard;
mod flow_monitor;
mod matcher;
mod mtv;
mod packet_log;
mod path_loss;
mod sampler;
mod stations;
mod tags;

pub(crate) use blocks::{BlockOutcome, Blocks};
pub use capture::{AUDIBLE_FOR, CaptureEvent, Observation, Transfer};
pub(crate) use delivery::{Delivery, OwnPacket};
pub(crate) use flood_guard::FloodGuard;
pub(crate) use flow_monitor::{Fate, FlowKey, FlowMonitor, SentPacket};
pub use matcher::Forwarding;
pub(crate) use matcher::{ForwardMatcher, Match};
pub use mtv::{Mtv, MtvSettings, Rating};
pub use packet_log::PacketLog;
pub(crate) use packet_log::{EXIT_TTL, Passage, is_plausible_source};
pub(crate) use path_loss::{Conditions, PathLoss};
pub(crate) use sampler::Sampler;
pub(crate) use stations::OverheardStations;
pub(crate) use tags::TagKey;
