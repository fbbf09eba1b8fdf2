//! What `std::net` does not offer of a TCP socket: connecting without waiting, its queues and its path.

use super::clock::{self, Nanos};
use nix::poll::ppoll;
pub use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType};
use nix::sys::socket::{Backlog, Shutdown, bind, listen, shutdown};
use nix::sys::socket::{SockaddrStorage, connect, setsockopt, socket, sockopt};
use std::io::{self};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

/// Sends the first packet of a connection, and returns. The socket is non-blocking, and becomes
/// writable when the attempt has succeeded or failed.
pub fn start_connecting(address: SocketAddr) -> io::Result<TcpStream> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let socket = socket(family, SockType::Stream, flags, None)?;
    match connect(socket.as_raw_fd(), &SockaddrStorage::from(address)) {
        Ok(()) | Err(nix::Error::EINPROGRESS) => Ok(socket.into()),
        Err(error) => Err(error.into()),
    }
}

/// Sleeps until one of the sockets is ready. False if `until` or a signal came first.
pub fn await_any(sockets: &mut [PollFd], until: Nanos) -> bool {
    let timeout = Duration::from_nanos(until.saturating_sub(clock::now()));
    ppoll(sockets, Some(timeout.into()), None).is_ok_and(|ready| ready > 0)
}

/// Sleeps until a socket or a pipe can be read, or has closed. False if `until` or a signal came first.
pub fn await_readable(source: &impl AsFd, until: Nanos) -> bool {
    await_any(&mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)], until)
}

/// Like `await_readable`, but it sleeps on after a signal. False if `patience` ran out first.
pub fn await_input(source: impl AsFd, patience: Duration) -> bool {
    let until = clock::now() + clock::span(patience);
    while clock::now() < until {
        if await_readable(&source, until) {
            return true;
        }
    }
    false
}

/// Whether the connection has been reset or shut down here, or the pipe has no reader. A peer that has only stopped sending
/// may still be reading.
pub fn is_broken(stream: &impl AsFd) -> bool {
    await_any(&mut [PollFd::new(stream.as_fd(), PollFlags::empty())], 0)
}

/// Has the kernel probe an idle connection after two minutes, and close it if the other end is gone.
pub fn keep_alive(stream: &TcpStream) {
    let _ = setsockopt(stream, sockopt::KeepAlive, &true);
    let _ = setsockopt(stream, sockopt::TcpKeepIdle, &120);
    let _ = setsockopt(stream, sockopt::TcpKeepInterval, &10);
}

/// Makes closing the socket reset the connection, so that nothing unsent is delivered later.
pub fn discard_on_close(stream: &TcpStream) {
    let _ = setsockopt(stream, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 });
}

/// Has the kernel drop every packet that comes for this socket, or no longer. It needs no privilege,
/// and to the sender it is real loss. A listener passes the setting on to new connections.
pub fn drop_incoming(socket: &impl AsFd, dropping: bool) -> io::Result<()> {
    let bytes_to_keep = if dropping { 0 } else { u32::MAX };
    let code = (libc::BPF_RET | libc::BPF_K) as u16;
    let mut instruction = libc::sock_filter { code, jt: 0, jf: 0, k: bytes_to_keep };
    let program = libc::sock_fprog { len: 1, filter: &mut instruction };
    // SAFETY: the kernel copies the program and its one instruction, which outlive the call.
    let status = unsafe {
        let (place, length) = ((&raw const program).cast(), size_of_val(&program) as _);
        let descriptor = socket.as_fd().as_raw_fd();
        libc::setsockopt(descriptor, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, place, length)
    };
    Ok(nix::Error::result(status).map(drop)?)
}

/// The length of one of a descriptor's queues; 0 if the kernel does not say.
fn queued_bytes(source: &impl AsFd, request: libc::Ioctl) -> u64 {
    let mut count: libc::c_int = 0;
    // SAFETY: each of these requests writes one int, which outlives the call.
    unsafe { libc::ioctl(source.as_fd().as_raw_fd(), request, &mut count) };
    count.max(0) as u64
}

/// How many bytes have arrived and are still in the socket, or the pipe.
pub fn unread_bytes(source: &impl AsFd) -> u64 {
    queued_bytes(source, libc::FIONREAD)
}

/// How many written bytes the other end has not acknowledged yet, sent or not.
pub fn unacknowledged_bytes(stream: &TcpStream) -> u64 {
    queued_bytes(stream, libc::TIOCOUTQ)
}

/// How many written bytes have not been sent even once.
pub fn unsent_bytes(stream: &TcpStream) -> u64 {
    queued_bytes(stream, libc::SIOCOUTQNSD as _)
}

/// The start of the kernel's `tcp_info`, in 32-bit words. Not every libc 0.2 has all of its fields.
fn tcp_info(stream: &TcpStream) -> [u32; 38] {
    let mut info = [0; 38];
    let mut length = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, and both outlive the call.
    unsafe {
        let place = info.as_mut_ptr().cast();
        libc::getsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut length)
    };
    info
}

/// How many bytes have ever arrived, read or not. `None` once either end has begun to close, since
/// the kernel counts the close as a byte.
pub(super) fn received_bytes(stream: &TcpStream) -> Option<u64> {
    const ESTABLISHED: u8 = 1;
    const BYTES_RECEIVED: usize = 32;
    let info = tcp_info(stream).map(u32::to_ne_bytes);
    let count = info[BYTES_RECEIVED..][..2].as_flattened().try_into().ok()?;
    (info[0][0] == ESTABLISHED).then_some(u64::from_ne_bytes(count))
}

/// What the kernel has learned of a connection's path. A figure that it lacks is 0.
pub struct PathInfo {
    pub segment_bytes: u64,
    pub least_round_trip: Nanos,
    /// Since the other host last acknowledged anything, to the kernel's tick.
    pub since_last_ack: Nanos,
}

pub fn path_info(stream: &TcpStream) -> PathInfo {
    const SND_MSS: usize = 4;
    const LAST_ACK_RECV_MS: usize = 14;
    const MIN_RTT_US: usize = 37;
    let info = tcp_info(stream);
    let round_trip_us = Some(info[MIN_RTT_US]).filter(|&us| us != u32::MAX).unwrap_or(0);
    PathInfo {
        segment_bytes: info[SND_MSS].into(),
        least_round_trip: Nanos::from(round_trip_us) * clock::US,
        since_last_ack: Nanos::from(info[LAST_ACK_RECV_MS]) * clock::MS,
    }
}

/// Writes what fits in the socket's buffer, which may be nothing, and never waits.
pub fn write_what_fits(stream: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    match nix::sys::socket::send(stream.as_raw_fd(), bytes, flags) {
        Err(nix::Error::EAGAIN | nix::Error::EINTR) => Ok(0),
        result => Ok(result?),
    }
}

/// Listens with the longest queue that the kernel allows, also after `stop_listening`.
pub fn listen_widely(listener: &TcpListener) -> io::Result<()> {
    Ok(listen(listener, Backlog::MAXCONN)?)
}

/// Refuses connections from now on, also through copies of the socket, and wakes whoever accepts.
pub fn stop_listening(listener: &TcpListener) -> io::Result<()> {
    Ok(shutdown(listener.as_raw_fd(), Shutdown::Both)?)
}

/// Takes back a port that `stop_listening` has freed.
pub fn bind_again(listener: &TcpListener, address: SocketAddr) -> io::Result<()> {
    Ok(bind(listener.as_raw_fd(), &SockaddrStorage::from(address))?)
}

/// Unlike a read, this sees the end of the stream behind unread bytes, and leaves them be.
pub fn has_peer_closed(stream: &TcpStream) -> bool {
    let ended = PollFlags::from_bits_retain(libc::POLLRDHUP);
    await_any(&mut [PollFd::new(stream.as_fd(), ended)], 0)
}
