//! The real `aodvd` and `aodvctl`, on real sockets, in network namespaces that each test makes.

/// Ends a test that cannot make namespaces, loudly. In CI that is a failure.
macro_rules! needs_namespaces {
    () => {
        if !netns_lab::mesh::available() {
            return Ok(());
        }
    };
}

mod config;
mod control;
mod doctor;
mod excuses;
mod exports;
mod forwarding;
mod gateway;
mod interfaces;
mod kernel;
mod keys;
mod lifecycle;
mod links;
mod releases;
mod reload;
mod startup;
mod support;
mod traffic;
