//! The detector's timers and connection on compio.

use crate::timer::Timer;
use async_baseline::config::Config;
use async_baseline::runtime::{Link, Runtime};
use compio::BufResult;
use compio::io::AsyncWriteExt;
use compio::net::TcpStream;
use compio::runtime::fd::PollFd;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// compio on io_uring, on one thread.
pub struct Uring;

/// A stream whose sends, and waits for data, go through the ring.
pub struct Stream {
    stream: TcpStream,
    readiness: PollFd<OwnedFd>,
}

impl Runtime for Uring {
    type Timer = Timer;
    type Link = Stream;

    fn timer(_: &Config) -> io::Result<Timer> {
        Ok(Timer)
    }

    async fn connect(peer: &'static str) -> io::Result<Stream> {
        let stream = TcpStream::connect(peer).await?;
        Ok(Stream { readiness: PollFd::new(stream.as_fd().try_clone_to_owned()?)?, stream })
    }
}

impl Link for Stream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }

    async fn send(&self, line: &mut Vec<u8>) -> io::Result<()> {
        let BufResult(outcome, buffer) = (&self.stream).write_all(std::mem::take(line)).await;
        *line = buffer;
        outcome
    }

    async fn when_readable(&self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.readiness.read_ready().await?;
        read()
    }
}
