//! Data packets that this node holds: those that wait for a route, and copies to send again.

mod queue;
mod retransmit;
mod unconfirmed;

pub use queue::Queue;
pub use retransmit::RetransmitBuffer;
