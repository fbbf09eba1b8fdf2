//! Looks at the bytes in a TCP socket without taking them out, and learns when they arrived.

use super::clock::{self, Nanos};
use super::socket::{received_bytes, unread_bytes};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recv, recvmsg, setsockopt, sockopt};
use std::io::{self, IoSliceMut};
use std::net::TcpStream;
use std::os::fd::AsRawFd;

/// Room for the one control message that is asked for, aligned as the kernel's header is.
#[repr(C, align(8))]
struct ControlBuffer([u8; 64]);

/// Bytes that were copied out of a socket and are still in it.
#[derive(Clone, Copy, Default)]
pub struct Peeked {
    pub count: usize,
    /// When the last of them reached the kernel, on the wall clock.
    pub received: Option<Nanos>,
}

/// All that was in a socket at one moment.
#[derive(Clone, Copy)]
pub struct Snapshot {
    pub peeked: Peeked,
    /// How many bytes the connection had carried, up to and including those.
    pub end: u64,
}

/// Has the kernel note when each packet arrives. The first few may still come without a time.
pub fn stamp_arrivals(stream: &TcpStream) -> io::Result<()> {
    Ok(setsockopt(stream, sockopt::ReceiveTimestampns, &true)?)
}

/// Waits for bytes as a read does.
pub fn peek(stream: &TcpStream, buffer: &mut [u8]) -> io::Result<Peeked> {
    peek_with(stream, buffer, MsgFlags::empty())
}

/// Fails with `WouldBlock` if there are none.
pub fn peek_now(stream: &TcpStream, buffer: &mut [u8]) -> io::Result<Peeked> {
    peek_with(stream, buffer, MsgFlags::MSG_DONTWAIT)
}

fn peek_with(stream: &TcpStream, buffer: &mut [u8], flags: MsgFlags) -> io::Result<Peeked> {
    let mut control = ControlBuffer([0; 64]);
    let mut parts = [IoSliceMut::new(buffer)];
    let flags = flags | MsgFlags::MSG_PEEK;
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut parts, Some(&mut control.0), flags)?;
    let time = message.cmsgs().into_iter().flatten().find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(time) => Some(time),
        _ => None,
    });
    Ok(Peeked { count: message.bytes, received: time.map(clock::nanos) })
}

/// What `look` finds, with the count of bytes that had arrived by then. It looks again if more came
/// meanwhile, and gives up on a flood.
fn between_arrivals<T>(stream: &TcpStream, mut look: impl FnMut() -> T) -> Option<(T, u64)> {
    (0..8).find_map(|_| {
        let before = received_bytes(stream)?;
        let found = look();
        (received_bytes(stream)? == before).then_some((found, before))
    })
}

/// It never waits, and is right whatever other threads take out meanwhile. `None` if the bytes fill the
/// buffer, or the connection is closing.
pub fn snapshot(stream: &TcpStream, buffer: &mut [u8]) -> Option<Snapshot> {
    let (peeked, end) = between_arrivals(stream, || peek_now(stream, buffer).unwrap_or_default())?;
    (peeked.count < buffer.len()).then_some(Snapshot { peeked, end })
}

/// How many bytes have ever been taken out. `None` if the connection is closing.
pub fn consumed_bytes(stream: &TcpStream) -> Option<u64> {
    let (unread, received) = between_arrivals(stream, || unread_bytes(stream))?;
    received.checked_sub(unread)
}

/// Takes out bytes that have been peeked at.
pub fn discard(stream: &TcpStream, mut count: usize) -> io::Result<()> {
    let mut waste = [0; 1024];
    while count > 0 {
        let part = count.min(waste.len());
        match recv(stream.as_raw_fd(), &mut waste[..part], MsgFlags::MSG_DONTWAIT)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            taken => count -= taken,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;
    use std::net::TcpListener;

    #[test]
    fn a_snapshot_knows_its_place_in_the_stream_until_the_stream_closes() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (ours, _) = listener.accept().unwrap();
        sender.write_all(b"abcde").unwrap();
        let mut buffer = [0; 8];
        assert_eq!(peek(&ours, &mut buffer).unwrap().count, 5);
        discard(&ours, 2).unwrap();
        let Snapshot { peeked, end } = snapshot(&ours, &mut buffer).unwrap();
        assert_eq!((&buffer[..peeked.count], end), (&b"cde"[..], 5));
        assert_eq!(consumed_bytes(&ours), Some(2));
        assert!(snapshot(&ours, &mut [0; 3]).is_none());
        discard(&ours, 3).unwrap();
        drop(sender);
        assert_eq!(peek(&ours, &mut buffer).unwrap().count, 0);
        assert!(snapshot(&ours, &mut buffer).is_none());
    }
}
