//! The running daemon.

pub mod node;
