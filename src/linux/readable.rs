//! Waiting for input apart from reading it.

use std::io;
use std::ops::Deref;
use std::task::{Context, Poll};

use tokio::io::unix::AsyncFd;

use super::sys::{self, OwnsDescriptor};

/// A non-blocking descriptor that wakes the task when input arrives.
///
/// Reads go straight to the kernel. After a stall, tokio's idea of what is readable is as old as
/// the stall, and the daemon must see all that arrived before it lets a timer fire.
pub(super) struct Readable<T: OwnsDescriptor>(AsyncFd<T>);

impl<T: OwnsDescriptor> Readable<T> {
    pub(super) fn new(descriptor: T) -> io::Result<Self> {
        sys::register_for_reading(descriptor).map(Self)
    }

    /// Ready once for each arrival, so the caller must then read until nothing is left.
    pub(super) fn poll_arrival(&self, context: &mut Context<'_>) -> Poll<()> {
        self.0.poll_read_ready(context).map(|guard| {
            if let Ok(mut guard) = guard {
                guard.clear_ready();
            }
        })
    }
}

impl<T: OwnsDescriptor> Deref for Readable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.get_ref()
    }
}

/// Makes room for a burst. `CAP_NET_ADMIN` may exceed `rmem_max`, except in a user namespace.
pub(super) fn widen_receive_buffer(socket: &socket2::Socket) -> io::Result<()> {
    use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
    const BYTES: usize = 512 * 1024;
    setsockopt(socket, RcvBufForce, &BYTES).or_else(|_| socket.set_recv_buffer_size(BYTES))
}
