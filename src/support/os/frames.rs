//! A packet socket: every Ethernet frame of a namespace.

use super::clock::{self, Nanos};
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg, setsockopt, sockopt};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

/// The kernel grants at most `net.core.rmem_max`.
const BUFFER_BYTES: usize = 16 << 20;
const PACKET_STATISTICS: i32 = 6;
const PACKET_QDISC_BYPASS: i32 = 20;

/// A frame that has been read.
pub struct Arrival {
    pub length: usize,
    pub interface: u32,
    /// When it reached the kernel, on the monotonic clock.
    pub at: Nanos,
}

/// Reads from, and writes to, all interfaces of the namespace in which it was opened.
pub struct FrameSocket(OwnedFd);

impl AsFd for FrameSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl FrameSocket {
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
        setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        // A new interface's queue drops everything for a moment.
        let (descriptor, on) = (socket.as_raw_fd(), 1i32);
        // SAFETY: the option is an `int`, which the kernel only reads.
        let result = unsafe {
            let value = (&raw const on).cast();
            libc::setsockopt(descriptor, libc::SOL_PACKET, PACKET_QDISC_BYPASS, value, 4)
        };
        nix::Error::result(result)?;
        Ok(Self(socket))
    }

    /// The next frame that has come in, if one waits.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<Arrival> {
        let mut control = nix::cmsg_space!(libc::timespec);
        loop {
            let (mut parts, flags) = ([IoSliceMut::new(buffer)], MsgFlags::empty());
            let message =
                recvmsg::<LinkAddr>(self.0.as_raw_fd(), &mut parts, Some(&mut control), flags)
                    .ok()?;
            let Some(from) = message.address.filter(|it| it.pkttype() != libc::PACKET_OUTGOING)
            else {
                continue;
            };
            let waited = message.cmsgs().ok()?.find_map(|control| match control {
                ControlMessageOwned::ScmTimestampns(at) => {
                    clock::wall().checked_sub(clock::nanos(at))
                }
                _ => None,
            });
            let at = clock::now().saturating_sub(waited.unwrap_or(0));
            return Some(Arrival { length: message.bytes, interface: from.ifindex() as u32, at });
        }
    }

    pub fn send(&self, interface: u32, frame: &[u8]) -> io::Result<()> {
        let to = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: interface as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (address, size) = ((&raw const to).cast(), size_of_val(&to) as u32);
        // SAFETY: the kernel only reads the frame and the address, whose lengths are given.
        let result = unsafe {
            libc::sendto(self.0.as_raw_fd(), frame.as_ptr().cast(), frame.len(), 0, address, size)
        };
        Ok(nix::Error::result(result).map(drop)?)
    }

    /// How many frames found the buffer full, since the last call.
    pub fn take_overflows(&self) -> io::Result<u64> {
        let (mut counts, mut size) = ([0u32; 2], 8);
        // SAFETY: the kernel writes at most `size` bytes: the frames seen, and those dropped.
        let result = unsafe {
            let (descriptor, value) = (self.0.as_raw_fd(), counts.as_mut_ptr().cast());
            libc::getsockopt(descriptor, libc::SOL_PACKET, PACKET_STATISTICS, value, &mut size)
        };
        nix::Error::result(result)?;
        Ok(counts[1].into())
    }
}
