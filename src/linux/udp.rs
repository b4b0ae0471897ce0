//! AODV's UDP socket on one interface.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::task::{self, Poll};

use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};

use super::readable::{Readable, widen_receive_buffer};
use super::{Context, SystemError, priority, privileges};
use crate::wire::PORT;

/// DSCP CS6, network control (RFC 4594). Qdiscs such as cake choose the queue by it.
const NETWORK_CONTROL_TOS: u32 = 0xc0;

pub(crate) struct Datagram<'a> {
    pub(crate) source: Ipv4Addr,
    pub(crate) destination: Ipv4Addr,
    pub(crate) ttl: u8,
    pub(crate) broadcast: bool,
    pub(crate) payload: &'a [u8],
}

pub(crate) struct AodvSocket(Readable<Socket>);

impl AodvSocket {
    /// Fails if the port cannot be had. The interfaces may not exist yet, so this tries it on all.
    pub(crate) fn check_port() -> Result<(), SystemError> {
        let result = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT)).map(drop);
        match result.as_ref().map_err(io::Error::kind) {
            Err(io::ErrorKind::AddrInUse) => Err(SystemError::new(
                format_args!("UDP port {PORT} is in use"),
                format_args!(
                    "stop the program that holds it, which `ss -ulpn sport = {PORT}` names"
                ),
            )),
            _ => result.cannot(format_args!("bind UDP port {PORT}"), privileges::REMEDY),
        }
    }

    pub(crate) fn open(interface: u32, port: u16) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), Some(Protocol::UDP))?;
        socket.bind_device_by_index_v4(NonZeroU32::new(interface))?;
        socket.set_broadcast(true)?;
        // A message to a neighbor goes straight to it, even while its data takes a longer way.
        setsockopt(&socket, sockopt::DontRoute, &true)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        // In this order, because setting the TOS resets the priority.
        socket.set_tos_v4(NETWORK_CONTROL_TOS)?;
        socket.set_priority(priority::CONTROL)?;
        widen_receive_buffer(&socket)?;
        // Datagrams that wait for the ARP answer of a neighbor that has gone count against the
        // send buffer, up to about the default size for each such neighbor.
        let _ = setsockopt(&socket, sockopt::SndBufForce, &(1024 * 1024));
        socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port).into())?;
        Readable::new(socket).map(Self)
    }

    pub(crate) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        self.0.poll_arrival(context)
    }

    /// The next waiting datagram, if any.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Datagram<'a>> {
        let mut control = nix::cmsg_space!(libc::in_pktinfo, libc::c_int);
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrIn>(
            self.0.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )
        .ok()?;
        let (mut destination, mut ttl, mut broadcast) = (Ipv4Addr::UNSPECIFIED, 0, false);
        for item in message.cmsgs().into_iter().flatten() {
            match item {
                ControlMessageOwned::Ipv4Ttl(value) => ttl = value as u8,
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    destination = u32::from_be(info.ipi_addr.s_addr).into();
                    // The two are equal exactly when the destination is an address of ours.
                    broadcast = info.ipi_addr.s_addr != info.ipi_spec_dst.s_addr;
                }
                _ => {}
            }
        }
        let source = message.address.map_or(Ipv4Addr::UNSPECIFIED, |address| address.ip());
        let length = message.bytes;
        Some(Datagram { source, destination, ttl, broadcast, payload: buffer.get(..length)? })
    }

    pub(crate) fn send(
        &self,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        ttl: u8,
        payload: &[u8],
    ) -> io::Result<()> {
        let info = libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: libc::in_addr { s_addr: source.to_bits().to_be() },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        let ttl = libc::c_int::from(ttl);
        sendmsg(
            self.0.as_raw_fd(),
            &[IoSlice::new(payload)],
            &[ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Ttl(&ttl)],
            MsgFlags::empty(),
            Some(&SockaddrIn::from(SocketAddrV4::new(destination, PORT))),
        )?;
        Ok(())
    }
}
