//! Sends on the packets that waited for a route.

use std::io;
use std::net::SocketAddrV4;
use std::num::NonZeroU32;

use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use pnet_packet::ipv4::Ipv4Packet;
use socket2::{Domain, Protocol, Socket, Type};

/// Room for a whole queue, which is sent at once and then waits for the next hop's ARP answer.
const SEND_BUFFER: usize = 2 * 1024 * 1024;

/// A raw IP socket. It is bound to one interface, so a packet cannot come back through the TUN
/// device or leave by a default route, even if its own route has just been removed.
pub(crate) struct ReinjectSocket(Socket);

impl ReinjectSocket {
    pub(crate) fn open(interface: u32) -> io::Result<Self> {
        // IPPROTO_RAW sends the header as it is given, and receives nothing.
        let protocol = Protocol::from(libc::IPPROTO_RAW);
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(protocol))?;
        socket.bind_device_by_index_v4(NonZeroU32::new(interface))?;
        setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)
            .or_else(|_| socket.set_send_buffer_size(SEND_BUFFER))?;
        Ok(Self(socket))
    }

    pub(crate) fn send(&self, packet: &[u8]) -> io::Result<()> {
        let destination =
            Ipv4Packet::new(packet).ok_or(io::ErrorKind::InvalidInput)?.get_destination();
        self.0.send_to(packet, &SocketAddrV4::new(destination, 0).into()).map(drop)
    }
}
