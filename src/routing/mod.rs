//! RFC 3561 as a state machine. Start at [`Router`].
//!
//! `router/` has the protocol's procedures. The state that they share is in the other modules,
//! none of which knows the router.
//!
//! This module knows of no defense. It takes [`Command`]s, and what it hears and says passes the
//! defenses as [`Received`] and [`Outgoing`] messages. `docs/routing.md` lists where it reads the
//! RFC more strictly than the text does, and why.

mod airtime;
mod avoidance;
mod buffers;
mod discovery;
mod io;
mod local;
mod neighbors;
mod own_numbers;
mod parameters;
mod pending_errors;
mod route;
mod router;
mod table;

pub use airtime::{Airtime, IP_AND_UDP_HEADERS, Priority, broadcast_time, unicast_time};
pub use discovery::ONE_ANSWER_WITHIN;
pub use io::{Command, Direction, Effect, Event, Outgoing, ProbeRreq, Received, Recipient};
pub(crate) use local::is_special;
pub use local::{GATEWAY, GatewayRole, Interface, InterfaceId, LocalConfig, NeighborId};
pub use neighbors::{Neighbor, Transmissions};
pub use parameters::{Parameters, RebootWait};
pub use route::Route;
pub use router::{PersistentState, Router, Start};

use crate::support::Outcome;
