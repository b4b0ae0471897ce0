//! The sockets on one mesh interface.

use std::io;

use super::broadcasts::Broadcasts;
use crate::linux::capture::CaptureSocket;
use crate::linux::filter::Program;
use crate::linux::reinject::ReinjectSocket;
use crate::linux::udp::AodvSocket;
use crate::wire::{PORT, ROUTED_PORT};

pub(super) struct InterfaceSockets {
    pub(super) udp: AodvSocket,
    /// Only for receiving. Routed messages leave as reinjected packets do.
    pub(super) routed: AodvSocket,
    pub(super) capture: CaptureSocket,
    pub(super) reinject: ReinjectSocket,
    pub(super) broadcasts: Broadcasts,
}

impl InterfaceSockets {
    pub(super) fn open(interface: u32, filter: &Program) -> io::Result<Self> {
        Ok(Self {
            udp: AodvSocket::open(interface, PORT)?,
            routed: AodvSocket::open(interface, ROUTED_PORT)?,
            capture: CaptureSocket::open(interface, filter)?,
            reinject: ReinjectSocket::open(interface)?,
            broadcasts: Broadcasts::default(),
        })
    }
}
