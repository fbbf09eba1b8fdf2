//! A pipe that holds bytes for a socket, so that any thread can send them.

use super::socket::unread_bytes;
use nix::fcntl::{OFlag, SpliceFFlags, splice};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::pipe2;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

/// For a thread that forwards. Unlike a send, a splice into a closed socket cannot be told to raise no
/// signal, and a program that embeds us need not ignore it.
pub fn block_sigpipe() {
    let _ = SigSet::from(Signal::SIGPIPE).thread_block();
}

/// The kernel moves the bytes under the pipe's own lock, so they go exactly once, however many
/// threads try.
pub struct SocketPipe {
    reader: File,
    writer: File,
    socket: Arc<TcpStream>,
}

impl SocketPipe {
    pub fn new(socket: Arc<TcpStream>) -> io::Result<Self> {
        let (reader, writer) = pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        Ok(Self { reader: reader.into(), writer: writer.into(), socket })
    }

    /// Any pipe has room for 4,096 bytes.
    pub fn fill(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.writer).write_all(bytes)
    }

    /// Returns once all is in the socket. It waits for room there as a write would.
    pub fn forward(&self) -> io::Result<()> {
        while let left @ 1.. = unread_bytes(&self.reader) {
            let flags = SpliceFFlags::SPLICE_F_NONBLOCK;
            match splice(&self.reader, None, &*self.socket, None, left as usize, flags) {
                Ok(_) | Err(nix::Error::EINTR) => {}
                // Another thread has been quicker.
                Err(nix::Error::EAGAIN) if unread_bytes(&self.reader) == 0 => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub fn clear(&self) {
        while matches!((&self.reader).read(&mut [0; 1024]), Ok(1..)) {}
    }
}
