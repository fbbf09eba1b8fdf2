//! The detector's timers and connection on tokio.

use crate::timer::Timer;
use async_baseline::config::Config;
use async_baseline::runtime::{Link, Runtime};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use tokio::io::Interest;
use tokio::net::TcpStream;

/// tokio, on one thread or several.
pub struct Tokio;

/// A stream that tokio's reactor polls.
pub struct Stream(TcpStream);

impl Runtime for Tokio {
    type Timer = Timer;
    type Link = Stream;

    fn timer(config: &Config) -> io::Result<Timer> {
        Timer::new(config.timerfd)
    }

    async fn connect(peer: &'static str) -> io::Result<Stream> {
        TcpStream::connect(peer).await.map(Stream)
    }
}

impl Link for Stream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    async fn send(&self, line: &mut Vec<u8>) -> io::Result<()> {
        while !line.is_empty() {
            self.0.writable().await?;
            match self.0.try_write(line) {
                Ok(count) => drop(line.drain(..count)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn when_readable(&self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.0.readable().await?;
        self.0.try_io(Interest::READABLE, read)?;
        // The socket is still not empty, so the next wait would return at once.
        tokio::task::yield_now().await;
        Ok(())
    }
}
