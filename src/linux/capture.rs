//! A packet socket on one interface: it sees and overhears data, and sends link probes.

use std::cell::RefCell;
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

/// A buffer overflows only when it holds at least this many frames, even of the largest size.
const FEWEST_IN_A_FULL_BUFFER: usize = 4;

pub(crate) struct CaptureSocket {
    socket: Socket,
    /// A second descriptor of it, for as long as frames are to wake the daemon.
    alarm: RefCell<Option<Readable<Socket>>>,
}

impl CaptureSocket {
    pub(crate) fn open(interface: u32, filter: &Program) -> io::Result<Self> {
        // With no protocol it receives nothing, until the bind gives it one and an interface.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(filter.instructions())?;
        socket.set_priority(CONTROL_PRIORITY)?;
        widen_receive_buffer(&socket)?;
        socket.bind(&sys::packet_address(interface))?;
        // An interface that cannot be promiscuous is merely blind.
        let _ = sys::make_promiscuous(socket.as_fd(), interface);
        let capture = Self { socket, alarm: RefCell::default() };
        capture.set_alarm(true).map(|()| capture)
    }

    /// Without the alarm, frames wait until the caller looks for them.
    pub(crate) fn set_alarm(&self, is_on: bool) -> io::Result<()> {
        let mut alarm = self.alarm.borrow_mut();
        if is_on != alarm.is_some() {
            *alarm = is_on.then(|| Readable::new(self.socket.try_clone()?)).transpose()?;
        }
        Ok(())
    }

    pub(crate) fn set_filter(&self, filter: &Program) -> io::Result<()> {
        self.socket.attach_filter(filter.instructions())
    }

    pub(crate) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        self.alarm.borrow().as_ref().map_or(Poll::Pending, |alarm| alarm.poll_arrival(context))
    }

    /// The next waiting frame, if any.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Frame<'a>> {
        let mut read = || {
            let mut parts = [IoSliceMut::new(buffer)];
            let message =
                recvmsg::<LinkAddr>(self.socket.as_raw_fd(), &mut parts, None, MsgFlags::empty())?;
            nix::Result::Ok((
                message.bytes,
                message.address.is_some_and(|address| address.pkttype() == libc::PACKET_OUTGOING),
            ))
        };
        let outcome = match read() {
            // Reported once after the interface was down, ahead of any frames that wait.
            Err(nix::Error::ENETDOWN) => read(),
            result => result,
        };
        let (length, outgoing) = outcome.ok()?;
        Some(Frame { outgoing, bytes: buffer.get(..length)? })
    }

    pub(crate) fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.socket.send(frame).map(drop)
    }

    /// How many frames were lost to a full buffer since the last call, given how many have just
    /// been read in a row.
    pub(crate) fn drops_after(&self, read: usize) -> u32 {
        if read < FEWEST_IN_A_FULL_BUFFER {
            return 0;
        }
        sys::packet_drops(self.socket.as_fd()).unwrap_or(0)
    }
}
