//! The lab: meshes of network namespaces, attackers, and measurements.
