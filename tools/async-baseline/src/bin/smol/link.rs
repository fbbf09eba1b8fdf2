//! The detector's timers and connection on smol.

use async_baseline::clock::Epoch;
use async_baseline::config::Config;
use async_baseline::runtime::{Link, Runtime, Sleep};
use smol::Async;
use smol::io::AsyncWriteExt;
use std::io;
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

/// smol, on one thread and its reactor's helper.
pub struct Smol;

/// smol's own timer, which its reactor keeps on a timerfd, to the nanosecond.
pub struct Timer(Epoch);

/// A stream that smol's reactor polls.
pub struct Stream(Arc<Async<TcpStream>>);

impl Runtime for Smol {
    type Timer = Timer;
    type Link = Stream;

    fn timer(_: &Config) -> io::Result<Timer> {
        Ok(Timer(Epoch::measure()))
    }

    async fn connect(peer: &'static str) -> io::Result<Stream> {
        Ok(Stream(smol::net::TcpStream::connect(peer).await?.into()))
    }
}

impl Sleep for Timer {
    async fn sleep_until(&self, at: u64) {
        smol::Timer::at(self.0.instant(at)).await;
    }
}

impl Link for Stream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    async fn send(&self, line: &mut Vec<u8>) -> io::Result<()> {
        (&*self.0).write_all(line).await
    }

    async fn when_readable(&self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        // Always waits for a new turn of the reactor.
        self.0.readable().await?;
        read()
    }
}
