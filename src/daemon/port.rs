//! The sockets on one mesh interface.

use std::io;
use std::net::Ipv4Addr;
use std::task::{Context, Poll};

use crate::linux::capture::CaptureSocket;
use crate::linux::filter::Program;
use crate::linux::release::ReleaseSocket;
use crate::linux::udp::AodvSocket;

pub(super) struct Port {
    pub(super) udp: AodvSocket,
    pub(super) capture: CaptureSocket,
    pub(super) release: ReleaseSocket,
    /// Where a message to all neighbors goes.
    pub(super) broadcast: Ipv4Addr,
}

impl Port {
    pub(super) fn open(interface: u32, filter: &Program) -> io::Result<Self> {
        Ok(Self {
            udp: AodvSocket::open(interface)?,
            capture: CaptureSocket::open(interface, filter)?,
            release: ReleaseSocket::open(interface)?,
            broadcast: Ipv4Addr::BROADCAST,
        })
    }

    pub(super) fn poll_arrival(&self, context: &mut Context<'_>) -> Poll<()> {
        if self.udp.poll_arrival(context).is_ready() {
            Poll::Ready(())
        } else {
            self.capture.poll_arrival(context)
        }
    }
}
