//! The internals of `aodvd` and `aodvctl`.
//!
//! This library exists for the two binaries, the lab and the tests. It is not an API: anything in
//! it may change in any release.

#![doc(hidden)]

pub mod auth;
pub mod backbone;
pub mod config;
pub mod control;
pub mod daemon;
pub mod defense;
mod linux;
pub mod node;
pub mod observe;
pub mod routing;
pub mod support;
pub mod trust;
pub mod wire;
