//! RFC 3561 as a state machine. Start at [`Router`].
//!
//! This module knows of no defense. It takes [`Command`]s, and what it hears and says passes the
//! defenses as [`Received`] and [`Outgoing`] messages. `docs/routing.md` lists where it reads the
//! RFC more strictly than the text does, and why.

mod airtime;
mod answer;
mod avoidance;
mod data;
mod flood;
mod flooded_reply;
mod gateway;
mod hello;
mod improvement;
mod io;
mod link;
mod link_check;
mod link_cost;
mod local;
mod neighbors;
mod own_numbers;
mod parameters;
mod pins;
mod postponed;
mod quality;
mod queue;
mod radio;
mod reply;
mod reporter;
mod request;
mod resend;
mod restart;
mod route;
mod route_error;
mod router;
mod search;
mod search_plan;
mod searches;
mod subnet;
mod table;
mod unconfirmed;

pub use airtime::{Airtime, Priority, broadcast_time, unicast_time};
pub use gateway::{GATEWAY, GatewayRole};
pub use io::{Command, Direction, Effect, Event, Outgoing, Received, Recipient};
pub use local::{Interface, InterfaceId, LocalConfig, NeighborId};
pub use neighbors::Neighbor;
pub use parameters::{Parameters, RebootWait};
pub use radio::Transmissions;
pub use request::ONE_ANSWER_WITHIN;
pub use restart::{PersistentState, Start};
pub use route::Route;
pub use router::Router;
