//! A packet socket on one interface: it sees and overhears data, and sends link probes.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::task::{self, Poll};

use nix::libc;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg};
use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::filter::Program;
use super::readable::{Readable, widen_receive_buffer};
use super::{offload, priority, sys};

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
    wakeup: RefCell<Option<Readable<Socket>>>,
    /// Set for each frame. A socket for each priority would make this one capture their frames.
    priority: Cell<u32>,
}

impl CaptureSocket {
    pub(crate) fn open(interface: u32, filter: &Program) -> io::Result<Self> {
        // With no protocol it receives nothing, until the bind gives it one and an interface.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(filter.instructions())?;
        sys::report_frame_status(socket.as_fd())?;
        widen_receive_buffer(&socket)?;
        socket.bind(&sys::packet_address(interface))?;
        // An interface that cannot be promiscuous is merely blind.
        let _ = sys::make_promiscuous(socket.as_fd(), interface);
        let capture = Self { socket, wakeup: RefCell::default(), priority: Cell::new(0) };
        capture.set_wakeup(true).map(|()| capture)
    }

    /// Without the wake-up, frames wait until the caller looks for them.
    pub(crate) fn set_wakeup(&self, is_on: bool) -> io::Result<()> {
        let mut wakeup = self.wakeup.borrow_mut();
        if is_on != wakeup.is_some() {
            *wakeup = is_on.then(|| Readable::new(self.socket.try_clone()?)).transpose()?;
        }
        Ok(())
    }

    pub(crate) fn set_filter(&self, filter: &Program) {
        if let Err(error) = self.socket.attach_filter(filter.instructions()) {
            warn!("cannot change the capture filter: {error}; raise net.core.optmem_max");
        }
    }

    pub(crate) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        self.wakeup.borrow().as_ref().map_or(Poll::Pending, |wakeup| wakeup.poll_arrival(context))
    }

    /// The next waiting frame, if any.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Frame<'a>> {
        let mut control = nix::cmsg_space!(libc::tpacket_auxdata);
        let mut read = || {
            let mut parts = [IoSliceMut::new(buffer)];
            let (socket, control) = (self.socket.as_raw_fd(), Some(&mut control[..]));
            let message = recvmsg::<LinkAddr>(socket, &mut parts, control, MsgFlags::empty())?;
            nix::Result::Ok((
                message.bytes,
                message.address,
                message.cmsgs().into_iter().flatten().any(|item| lacks_checksum(&item)),
            ))
        };
        let outcome = match read() {
            // Reported once after the interface was down, ahead of any frames that wait.
            Err(nix::Error::ENETDOWN) => read(),
            result => result,
        };
        let (length, address, is_unfinished) = outcome.ok()?;
        let bytes = buffer.get_mut(..length)?;
        // The daemon may send a copy, and no hardware finishes that.
        if is_unfinished && address.is_some_and(|address| address.hatype() == libc::ARPHRD_ETHER) {
            offload::finish_checksum(bytes);
        }
        let outgoing = address.is_some_and(|address| address.pkttype() == libc::PACKET_OUTGOING);
        Some(Frame { outgoing, bytes })
    }

    pub(crate) fn send(&self, frame: &[u8]) -> io::Result<()> {
        let wanted = priority::of_frame(frame);
        if wanted != self.priority.get() {
            self.socket.set_priority(wanted)?;
            self.priority.set(wanted);
        }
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

/// The only control message is a `tpacket_auxdata`, which begins with the frame's status.
fn lacks_checksum(item: &ControlMessageOwned) -> bool {
    let ControlMessageOwned::Unknown(item) = item else { return false };
    let status = item.data_bytes.first_chunk().copied().map(u32::from_ne_bytes);
    status.is_some_and(|status| status & libc::TP_STATUS_CSUMNOTREADY != 0)
}
