//! What the tests share: daemons, a reading of the air, and views of the kernel.

mod air;
mod daemon;
mod host;

use std::time::Duration;

pub use air::{Heard, Kind, aodv_messages};
pub use anyhow::Result;
pub use daemon::{AODVCTL, AODVD, Daemon, Home, refusal, start_all};
pub use host::{kernel_state, next_hop, own_routes, ping, sysctl, tcp_transfer};
pub use netns_lab::flow::Flow;
use netns_lab::flow::Running;
pub use netns_lab::mesh::{Mesh, Signal};

/// How long anything may take on a busy machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(45);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let reached = netns_lab::mesh::wait_for(PATIENCE, || holds().then_some(()));
    assert!(reached.is_some(), "waited in vain until {what}");
}

/// A flow of 50 datagrams a second that is already getting through, and runs until it is stopped.
pub fn steady_flow(mesh: &Mesh, from: usize, to: usize) -> Result<Running> {
    let flow = Flow::new(from, to).count(50 * 120).start(mesh)?;
    await_deliveries(&flow, 10);
    Ok(flow)
}

/// Waits until `count` more datagrams have arrived.
#[track_caller]
pub fn await_deliveries(flow: &Running, count: usize) {
    let goal = flow.so_far().delivered() + count;
    eventually("the flow gets through", || flow.so_far().delivered() >= goal);
}
