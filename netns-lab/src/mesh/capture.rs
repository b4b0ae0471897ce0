//! A record of what was sent on a medium.

use std::fs::File;
use std::io::{BufWriter, IoSliceMut, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, bind, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Protocol, Socket, Type};

use super::Namespace;

const ETH_P_ALL: u16 = 3;
const LONGEST_FRAME: usize = 65_535;

/// One Ethernet frame.
#[derive(Clone, Debug)]
pub struct Frame {
    /// When the kernel saw it, since the Unix epoch.
    pub time: Duration,
    /// The frame, from its Ethernet header on.
    pub bytes: Vec<u8>,
    /// How long it held the air, with its retries and their ACKs. The bridge takes no time.
    pub airtime: Duration,
}

/// A running capture. Frames pile up in memory until they are taken.
#[derive(Debug)]
pub struct Capture {
    shared: Arc<Shared>,
    reader: Option<JoinHandle<()>>,
}

#[derive(Debug, Default)]
pub(super) struct Shared {
    pub(super) frames: Mutex<Vec<Frame>>,
    stop: AtomicBool,
}

impl Capture {
    pub(super) fn start(namespace: &Namespace, interface: &str) -> Result<Self> {
        let socket =
            namespace.enter(|| packet_socket(interface)).context("cannot capture the air")?;
        let shared = Arc::new(Shared::default());
        let reader = thread::spawn({
            let shared = shared.clone();
            move || read(&socket, &shared)
        });
        Ok(Self { shared, reader: Some(reader) })
    }

    /// A capture that another thread fills for as long as it lasts.
    pub(super) fn with_inlet() -> (Self, Weak<Shared>) {
        let shared = Arc::default();
        let inlet = Arc::downgrade(&shared);
        (Self { shared, reader: None }, inlet)
    }

    /// Takes the frames read since the last call. The newest few may come only with the next.
    pub fn take(&self) -> Vec<Frame> {
        std::mem::take(&mut self.shared.frames.lock().expect("the reader does not panic"))
    }

    /// Ends the capture, and returns all frames that were not taken.
    pub fn finish(mut self) -> Vec<Frame> {
        self.stop();
        self.take()
    }

    /// Ends the capture, and writes the frames that were not taken to a pcap file.
    pub fn save(self, path: &Path) -> Result<()> {
        let mut pcap = Pcap::create(path)?;
        pcap.write(&self.finish())?;
        pcap.close()
    }

    fn stop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        if let Some(reader) = self.reader.take() {
            let _ = reader.join();
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A pcap file that is being written.
pub(crate) struct Pcap(pcap_file::pcap::PcapWriter<BufWriter<File>>);

impl Pcap {
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self(pcap_file::pcap::PcapWriter::new(BufWriter::new(file))?))
    }

    pub(crate) fn write(&mut self, frames: &[Frame]) -> Result<()> {
        for Frame { time, bytes, .. } in frames {
            let packet = pcap_file::pcap::PcapPacket::new(*time, bytes.len() as u32, &bytes[..])?;
            self.0.write_packet(&packet)?;
        }
        Ok(())
    }

    pub(crate) fn close(self) -> Result<()> {
        Ok(self.0.into_inner().flush()?)
    }
}

/// A raw socket for all frames of one interface in the calling thread's namespace.
pub(crate) fn packet_socket(interface: &str) -> Result<Socket> {
    let address = nix::ifaddrs::getifaddrs()?
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .with_context(|| format!("{interface} is gone"))?;
    let protocol = Protocol::from(i32::from(ETH_P_ALL.to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol))?;
    bind(socket.as_raw_fd(), &address)?;
    // Until it was bound, the socket heard every interface.
    while recv_is_pending(&socket) {}
    setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    Ok(socket)
}

fn recv_is_pending(socket: &Socket) -> bool {
    nix::sys::socket::recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok()
}

/// Reads in batches: waking for every frame would take the processor from the nodes.
fn read(socket: &Socket, shared: &Shared) {
    let mut buffer = vec![0; LONGEST_FRAME];
    loop {
        let last_batch = shared.stop.load(Ordering::Relaxed);
        let batch: Vec<_> = std::iter::from_fn(|| next(socket, &mut buffer).ok()).collect();
        shared.frames.lock().expect("takers do not panic").extend(batch);
        if last_batch {
            return;
        }
        thread::sleep(Duration::from_millis(20));
    }
}

fn next(socket: &Socket, buffer: &mut [u8]) -> Result<Frame, Errno> {
    let mut control = nix::cmsg_space!(TimeSpec);
    let mut parts = [IoSliceMut::new(buffer)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT)?;
    let time = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(time) => Some(time.into()),
        _ => None,
    });
    let length = message.bytes;
    let bytes = buffer[..length].to_vec();
    Ok(Frame { time: time.unwrap_or_default(), bytes, airtime: Duration::ZERO })
}
