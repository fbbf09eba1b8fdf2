//! What `std::net` does not offer of a TCP socket: receive times, and its unread bytes.

use super::clock::{self, Nanos};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use std::io::{self, IoSliceMut};
use std::net::TcpStream;
use std::os::fd::AsRawFd;

/// Room for the one control message that is asked for, aligned as the kernel's header is.
#[repr(C, align(8))]
struct ControlBuffer([u8; 64]);

/// Bytes that were copied out of a socket and are still in it.
pub(crate) struct Peeked {
    pub count: usize,
    /// When the last of them reached the kernel, on the wall clock.
    pub received: Option<Nanos>,
}

/// Has the kernel note when each packet arrives. The first few may still come without a time.
pub(crate) fn stamp_arrivals(stream: &TcpStream) -> io::Result<()> {
    Ok(setsockopt(stream, sockopt::ReceiveTimestampns, &true)?)
}

/// Waits for bytes as a read does, and leaves them in the socket.
pub(crate) fn peek(stream: &TcpStream, buffer: &mut [u8]) -> io::Result<Peeked> {
    let mut control = ControlBuffer([0; 64]);
    let mut parts = [IoSliceMut::new(buffer)];
    let message =
        recvmsg::<()>(stream.as_raw_fd(), &mut parts, Some(&mut control.0), MsgFlags::MSG_PEEK)?;
    let time: Option<TimeSpec> =
        message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => Some(time),
            _ => None,
        });
    Ok(Peeked { count: message.bytes, received: time.map(clock::nanos) })
}

/// How many bytes have arrived and are still in the socket.
pub(crate) fn unread_bytes(stream: &TcpStream) -> u64 {
    let mut count: libc::c_int = 0;
    // SAFETY: FIONREAD writes one int, which outlives the call. A failure leaves it at 0.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::FIONREAD, &mut count) };
    count.max(0) as u64
}
