//! A packet socket on one interface: it sees which routes are in use, and sends link probes.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::task::{self, Poll};

use nix::libc;
use nix::sys::socket::{LinkAddr, MsgFlags, recvmsg};
use socket2::{Domain, Socket, Type};

use super::filter::Program;
use super::readable::{Readable, widen_receive_buffer};
use super::{CONTROL_PRIORITY, sys};

pub(crate) struct Frame<'a> {
    pub(crate) outgoing: bool,
    /// As many of the first bytes as the filter keeps.
    pub(crate) bytes: &'a [u8],
}

pub(crate) struct CaptureSocket(Readable<Socket>);

impl CaptureSocket {
    pub(crate) fn open(interface: u32, filter: &Program) -> io::Result<Self> {
        // With no protocol it receives nothing, until the bind gives it one and an interface.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(filter.instructions())?;
        socket.set_priority(CONTROL_PRIORITY)?;
        widen_receive_buffer(&socket)?;
        socket.bind(&sys::packet_address(interface))?;
        Readable::new(socket).map(Self)
    }

    pub(crate) fn set_filter(&self, filter: &Program) -> io::Result<()> {
        self.0.attach_filter(filter.instructions())
    }

    pub(crate) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        self.0.poll_arrival(context)
    }

    /// The next waiting frame, if any.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Frame<'a>> {
        let mut read = || {
            let mut parts = [IoSliceMut::new(buffer)];
            let message =
                recvmsg::<LinkAddr>(self.0.as_raw_fd(), &mut parts, None, MsgFlags::empty())?;
            nix::Result::Ok((
                message.bytes,
                message.address.is_some_and(|address| address.pkttype() == libc::PACKET_OUTGOING),
            ))
        };
        let (length, outgoing) = match read() {
            // Reported once after the interface was down, ahead of any frames that wait.
            Err(nix::Error::ENETDOWN) => read(),
            result => result,
        }
        .ok()?;
        Some(Frame { outgoing, bytes: buffer.get(..length)? })
    }

    pub(crate) fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// How many frames were lost to a full buffer since the last call.
    pub(crate) fn take_drops(&self) -> u32 {
        sys::packet_drops(self.0.as_fd()).unwrap_or(0)
    }
}
