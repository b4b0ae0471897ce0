//! The protocol in virtual time: whole nodes, as the daemon runs them, on a simulated medium.
//!
//! Every test also checks, at each change of any route, that the mesh holds no loop.

mod accusations;
mod backbone;
mod black_holes;
mod costs;
mod discovery;
mod droppers;
mod excuses;
mod floods;
mod gateways;
mod harm;
mod innocence;
mod insiders;
mod keyed;
mod maintenance;
mod network;
mod on_air;
mod properties;
mod radios;
mod restarts;
mod rid_aodv;
mod sessions;
mod stalls;
mod subnets;
mod vectors;
