//! The vocabulary that every layer shares: time, bounded tables, and reasons to drop a packet.

mod chance;
mod discard;
mod invalid;
mod rate_limit;
mod time;
mod timed_map;

pub use chance::Share;
pub use discard::Discard;
pub use invalid::{Invalid, check_count, check_span};
pub use rate_limit::{Budget, RateLimit};
pub use time::{Instant, earliest};
pub use timed_map::TimedMap;
