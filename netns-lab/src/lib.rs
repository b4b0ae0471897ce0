//! The lab: meshes of network namespaces, attackers, and measurements.
//!
//! A `scenario` file describes a `world` of nodes and links. A `stage` builds that world as a
//! [`mesh`] with a router on each node, some of which [`attack`]. `measure` sends each [`flow`]
//! across it and works out the figures, and `report` shows them. `bench` makes the tables of
//! `docs/results.md` from such runs.
//!
//! Nodes are numbered from 0 in the code, and from 1 wherever a person sees them, so that node 5
//! has the address 10.77.0.5.

pub mod attack;
mod bench;
pub mod cli;
pub mod flow;
mod measure;
pub mod mesh;
mod report;
mod scenario;
mod shell;
mod stage;
mod world;
