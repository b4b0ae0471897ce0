//! The TUN device, where the kernel delivers mesh packets for which it has no route.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::task::{self, Poll};

use nix::libc;
use nix::net::if_::if_nametoindex;

use super::readable::Readable;
use super::{Context, Result, SystemError, privileges, sys};

/// The name is fixed because the device is also the lock against a second daemon: a name is unique
/// in a network namespace, only a privileged process can take it, and it is freed when that ends.
pub(crate) const NAME: &str = "aodv0";

pub(crate) struct Tun {
    device: Readable<File>,
    index: u32,
}

impl Tun {
    /// Fails if another daemon runs in this network namespace. Creates nothing.
    pub(crate) fn check_free() -> Result<()> {
        match if_nametoindex(NAME) {
            Ok(_) => Err(taken()),
            Err(_) => Ok(()),
        }
    }

    /// Fails if the kernel or the permissions rule a device out. Creates nothing.
    pub(crate) fn check_available() -> Result<()> {
        open().map(drop)
    }

    /// Creates the device, down and without an address. It lasts until the value is dropped.
    pub(crate) fn create() -> Result<Self> {
        let file = open()?;
        match sys::create_tun(file.as_fd(), NAME) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => return Err(taken()),
            result => result.cannot(format_args!("create {NAME}"), privileges::REMEDY)?,
        }
        let index = if_nametoindex(NAME)
            .cannot(format_args!("find {NAME}"), "stop the program that renames it")?;
        let device = Readable::new(file)
            .cannot(format_args!("wait on {NAME}"), "raise the limit on open files")?;
        Ok(Self { device, index })
    }

    pub(crate) fn index(&self) -> u32 {
        self.index
    }

    pub(crate) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        self.device.poll_arrival(context)
    }

    /// The next waiting packet, if any.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let length = (&*self.device).read(buffer).ok()?;
        buffer.get(..length)
    }

    /// Hands an IP packet to the kernel as if it had arrived on the device.
    pub(crate) fn deliver(&self, packet: &[u8]) -> io::Result<()> {
        (&*self.device).write(packet).map(drop)
    }
}

fn open() -> Result<File> {
    let remedy = "run `modprobe tun`, and let aodvd's user or container use that device";
    File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")
        .cannot("open /dev/net/tun", remedy)
}

fn taken() -> SystemError {
    SystemError::new(
        format_args!(
            "another aodvd is already running in this network namespace (its device {NAME} exists)"
        ),
        "stop it first, or add the interface to its `interfaces` and run `aodvctl reload`",
    )
}
