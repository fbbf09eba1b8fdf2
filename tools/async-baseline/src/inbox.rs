//! Takes acks from the peer's socket, without ever blocking.

use crate::stamp::{self, Reading};
use crate::wire::{Lines, Message};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use std::io::{self, IoSliceMut};
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

const READ_BYTES: usize = 4096;

/// An ack and its monotonic time.
pub struct Ack {
    pub seq: Option<u64>,
    pub at: u64,
}

/// The reading side of one connection, which both the reader and the checker use.
pub struct Inbox {
    socket: TcpStream,
    bytes: Vec<u8>,
    control: Vec<u8>,
    lines: Lines,
    previous: Reading,
}

impl Inbox {
    pub fn new(socket: BorrowedFd, kernel_time: bool) -> io::Result<Self> {
        setsockopt(&socket, sockopt::ReceiveTimestampns, &kernel_time)?;
        Ok(Self {
            socket: socket.try_clone_to_owned()?.into(),
            bytes: vec![0; READ_BYTES],
            control: nix::cmsg_space!(TimeSpec),
            lines: Lines::default(),
            previous: Reading::take(),
        })
    }

    /// Reads once. `WouldBlock` means that the socket is empty.
    pub fn read(&mut self, mut on_ack: impl FnMut(Ack)) -> io::Result<()> {
        let mut buffers = [IoSliceMut::new(&mut self.bytes)];
        let control = Some(&mut self.control[..]);
        let received =
            recvmsg::<()>(self.socket.as_raw_fd(), &mut buffers, control, MsgFlags::MSG_DONTWAIT)?;
        let current = Reading::take();
        // TCP gives the stamp of the last segment read, so no ack in these bytes came after it.
        let stamp = received.cmsgs().into_iter().flatten().find_map(|message| match message {
            ControlMessageOwned::ScmTimestampns(time) => {
                Some(Duration::from(time).as_nanos() as u64)
            }
            _ => None,
        });
        let at = stamp::arrival(stamp, self.previous, current);
        self.previous = current;
        let count = received.bytes;
        self.lines.push(&self.bytes[..count]);
        while let Some(line) = self.lines.pop()? {
            if let Ok(Message::HeartbeatAck { seq, .. }) = serde_json::from_slice(line) {
                on_ack(Ack { seq, at });
            }
        }
        if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    /// Wakes the reader with the end of the stream.
    pub fn hang_up(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
