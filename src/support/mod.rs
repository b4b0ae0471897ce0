//! The vocabulary that every layer shares: time, bounded tables, text files, and reasons to drop a
//! packet.

mod backoff;
mod chance;
mod discard;
mod fading;
mod invalid;
mod rate_limit;
mod settings;
mod text;
mod time;
mod timed_map;

pub use backoff::Backoff;
pub use chance::Proportion;
pub use discard::{Discard, Outcome};
pub use fading::Fading;
pub use invalid::{Invalid, check_count, check_number, check_span};
pub use rate_limit::{RateLimit, TokenBucket};
pub(crate) use settings::settings;
pub use text::{Legacy, decode_text};
pub use time::{Instant, earliest};
pub use timed_map::TimedMap;
