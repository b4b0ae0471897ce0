//! Tells when another program has changed a link, an address, a route or a sysctl.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::task::{self, Poll};

use nix::libc;
use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{Domain, Protocol, Socket, Type};

use super::netlink::Netlink;
use super::readable::Readable;

const GROUPS: [libc::c_uint; 4] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_NETCONF,
];

/// Bounds one look, so that a storm of notifications cannot keep the daemon from routing.
const MOST_AT_ONCE: usize = 1024;

/// Notifications are not interpreted. The kernel sends none for the routes that go with a link or
/// an address, and drops some when it overruns, so only a fresh dump tells the truth. That also
/// makes an overrun nothing special.
pub(crate) struct NetlinkMonitor {
    socket: Readable<Socket>,
    own_port: u32,
}

impl NetlinkMonitor {
    /// Changes requested through `own` are not reported.
    pub(crate) fn open(own: &Netlink) -> io::Result<Self> {
        let protocol = Protocol::from(libc::NETLINK_ROUTE);
        let socket =
            Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW.nonblocking(), Some(protocol))?;
        let groups = GROUPS.iter().map(|group| 1 << (group - 1)).sum();
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self { socket: Readable::new(socket)?, own_port: own.port })
    }

    pub(crate) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        self.socket.poll_arrival(context)
    }

    /// Whether anything may have changed since the last call.
    pub(crate) fn take_changed(&self) -> bool {
        let mut changed = false;
        for _ in 0..MOST_AT_ONCE {
            // `struct nlmsghdr`, which ends with the port of whoever asked for the change.
            let mut header = [0; 16];
            match (&*self.socket).read(&mut header) {
                Ok(_) => changed |= header[12..] != self.own_port.to_ne_bytes(),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return changed,
                Err(_overrun) => changed = true,
            }
        }
        true
    }
}
