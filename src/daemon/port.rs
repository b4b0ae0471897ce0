//! The sockets on one mesh interface.

use std::io;
use std::task::{Context, Poll};

use super::broadcasts::Broadcasts;
use crate::linux::capture::CaptureSocket;
use crate::linux::filter::Program;
use crate::linux::release::ReleaseSocket;
use crate::linux::udp::AodvSocket;
use crate::wire::{PORT, ROUTED_PORT};

pub(super) struct Port {
    pub(super) udp: AodvSocket,
    /// Only for receiving. Routed messages leave as released packets do.
    pub(super) routed: AodvSocket,
    pub(super) capture: CaptureSocket,
    pub(super) release: ReleaseSocket,
    pub(super) broadcasts: Broadcasts,
}

impl Port {
    pub(super) fn open(interface: u32, filter: &Program) -> io::Result<Self> {
        Ok(Self {
            udp: AodvSocket::open(interface, PORT)?,
            routed: AodvSocket::open(interface, ROUTED_PORT)?,
            capture: CaptureSocket::open(interface, filter)?,
            release: ReleaseSocket::open(interface)?,
            broadcasts: Broadcasts::new(),
        })
    }

    pub(super) fn poll_arrival(&self, context: &mut Context<'_>) -> Poll<()> {
        if self.udp.poll_arrival(context).is_ready() || self.routed.poll_arrival(context).is_ready()
        {
            Poll::Ready(())
        } else {
            self.capture.poll_arrival(context)
        }
    }
}
