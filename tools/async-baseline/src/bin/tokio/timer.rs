//! Sleeping on tokio's timer wheel, or on a timerfd that its reactor polls.

use async_baseline::clock::{self, Epoch, MS};
use async_baseline::runtime::Sleep;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;
use tokio::io::{Interest, unix::AsyncFd};

/// A timerfd in the form that `AsyncFd` takes.
pub struct Fd(TimerFd);

impl AsRawFd for Fd {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

/// The timer that `--timer` chose.
pub enum Timer {
    Wheel(Epoch),
    Fd(AsyncFd<Fd>),
}

impl Timer {
    pub fn new(timerfd: bool) -> io::Result<Self> {
        if !timerfd {
            return Ok(Self::Wheel(Epoch::measure()));
        }
        let fd = TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        // SAFETY: `Fd` owns the descriptor and never replaces it.
        Ok(Self::Fd(unsafe { AsyncFd::register_with_interest(Fd(fd), Interest::READABLE) }?))
    }
}

impl Sleep for Timer {
    fn rounding(&self) -> u64 {
        match self {
            Self::Wheel(_) => 2 * MS,
            Self::Fd(_) => 0,
        }
    }

    async fn sleep_until(&self, at: u64) {
        let fd = match self {
            Self::Wheel(epoch) => return tokio::time::sleep_until(epoch.instant(at).into()).await,
            Self::Fd(fd) => fd,
        };
        let expiry = Expiration::OneShot(Duration::from_nanos(at).into());
        fd.get_ref()
            .0
            .set(expiry, TimerSetTimeFlags::TFD_TIMER_ABSTIME)
            .expect("the time is valid");
        // Arming resets the timer's count, so no read stands between the wake and the caller.
        while clock::now() < at {
            fd.readable().await.expect("the reactor outlives its tasks").clear_ready();
        }
    }
}
