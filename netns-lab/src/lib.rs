//! The lab: meshes of network namespaces, attackers, and measurements.

pub mod flow;
pub mod mesh;
