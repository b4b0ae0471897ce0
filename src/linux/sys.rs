//! The calls that have no safe wrapper. All of the project's `unsafe` is here.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::libc;
use socket2::{SockAddr, SockAddrStorage};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// The types whose descriptor stays open, and the same, for as long as they live.
pub(super) trait OwnsDescriptor: AsRawFd {}
impl OwnsDescriptor for std::fs::File {}
impl OwnsDescriptor for socket2::Socket {}

pub(super) fn register_for_reading<T: OwnsDescriptor>(owner: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: `owner` holds its descriptor, and the only caller never lends it out mutably.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE) }?)
}

nix::ioctl_write_ptr_bad!(set_tun_interface, libc::TUNSETIFF, libc::ifreq);

/// Makes `tun` a new device that carries bare IP packets. Fails with `EBUSY` if the name is taken.
pub(super) fn create_tun(tun: BorrowedFd<'_>, name: &str) -> io::Result<()> {
    // SAFETY: `ifreq` is plain data, for which all zeroes is a valid value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags =
        (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as libc::c_short;
    // SAFETY: the descriptor is open. The kernel writes the name back, and the pointer comes from
    // a mutable value that outlives the call.
    unsafe { set_tun_interface(tun.as_raw_fd(), &raw mut request) }?;
    Ok(())
}

/// The address that binds a packet socket to every protocol on one interface.
pub(super) fn packet_address(interface: u32) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the address types that the storage is made to hold.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET as libc::sa_family_t;
    address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
    address.sll_ifindex = interface as libc::c_int;
    // SAFETY: the family and the length both describe the `sockaddr_ll` written above.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t) }
}

/// Lets the interface pass up frames for other stations, for as long as the socket is open.
pub(super) fn make_promiscuous(socket: BorrowedFd<'_>, interface: u32) -> io::Result<()> {
    let request = libc::packet_mreq {
        mr_ifindex: interface as libc::c_int,
        mr_type: libc::PACKET_MR_PROMISC as libc::c_ushort,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_packet_option(socket, libc::PACKET_ADD_MEMBERSHIP, &request)
}

/// Has a packet socket give a `tpacket_auxdata` with each frame.
pub(super) fn report_frame_status(socket: BorrowedFd<'_>) -> io::Result<()> {
    set_packet_option::<libc::c_int>(socket, libc::PACKET_AUXDATA, &1)
}

fn set_packet_option<T>(socket: BorrowedFd<'_>, name: libc::c_int, value: &T) -> io::Result<()> {
    // SAFETY: the pointer and the length both describe `value`, which the kernel only reads.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            name,
            std::ptr::from_ref(value).cast(),
            size_of::<T>() as libc::socklen_t,
        )
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// How many frames a packet socket had no room for since the last call.
pub(super) fn packet_drops(socket: BorrowedFd<'_>) -> io::Result<u32> {
    // `struct tpacket_stats`: the frames seen, then the frames dropped.
    let [_, _, _, _, drops @ ..] = option::<8>(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
    Ok(u32::from_ne_bytes(drops))
}

/// A number that no other network namespace has had since boot. Needs Linux 5.14.
pub(super) fn namespace_cookie(socket: BorrowedFd<'_>) -> io::Result<u64> {
    const SO_NETNS_COOKIE: libc::c_int = 71;
    option(socket, libc::SOL_SOCKET, SO_NETNS_COOKIE).map(u64::from_ne_bytes)
}

fn option<const N: usize>(
    socket: BorrowedFd<'_>,
    level: libc::c_int,
    name: libc::c_int,
) -> io::Result<[u8; N]> {
    let mut value = [0; N];
    let mut length = N as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `value`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, value.as_mut_ptr().cast(), &mut length)
    };
    nix::errno::Errno::result(result)?;
    Ok(value)
}
