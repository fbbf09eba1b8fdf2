//! Sleeping on tokio's timer wheel, or on a timerfd that its reactor polls.

use crate::clock;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;
use tokio::io::{Interest, unix::AsyncFd};
use tokio::time::{self, Instant, MissedTickBehavior};

pub struct Fd(TimerFd);

impl AsRawFd for Fd {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub enum Timer {
    /// One moment as tokio counts it and as the log does.
    Wheel(Instant, u64),
    Fd(AsyncFd<Fd>),
}

impl Timer {
    pub fn new(timerfd: bool) -> io::Result<Self> {
        if !timerfd {
            // In this order, a converted time can be nanoseconds late but never early.
            let mono = clock::now();
            return Ok(Self::Wheel(Instant::now(), mono));
        }
        let fd = TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        // SAFETY: `Fd` owns the descriptor and never replaces it.
        Ok(Self::Fd(unsafe { AsyncFd::register_with_interest(Fd(fd), Interest::READABLE) }?))
    }

    fn instant(&self, at: u64) -> Option<Instant> {
        let Self::Wheel(instant, mono) = self else { return None };
        Some(*instant + Duration::from_nanos(at.saturating_sub(*mono)))
    }

    pub async fn sleep_until(&self, at: u64) {
        let Self::Fd(fd) = self else {
            return time::sleep_until(self.instant(at).unwrap_or_else(Instant::now)).await;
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

/// Ticks at `start + n * period`, skipping those that were missed.
pub struct Ticker {
    timer: Timer,
    interval: Option<time::Interval>,
    period: u64,
    pub due: u64,
}

impl Ticker {
    pub fn new(timer: Timer, start: u64, period: u64) -> Self {
        let mut interval = timer
            .instant(start)
            .map(|start| time::interval_at(start, Duration::from_nanos(period)));
        interval
            .iter_mut()
            .for_each(|interval| interval.set_missed_tick_behavior(MissedTickBehavior::Skip));
        Self { timer, interval, period, due: start }
    }

    /// Returns when the tick was due and when it came.
    pub async fn tick(&mut self) -> (u64, u64) {
        let due = self.due;
        loop {
            match &mut self.interval {
                Some(interval) => drop(interval.tick().await),
                None => self.timer.sleep_until(due).await,
            }
            // An interval catches up on ticks that are under 5 ms late; those are skipped here.
            let now = clock::now();
            if let Some(late) = now.checked_sub(due) {
                self.due += (late / self.period + 1) * self.period;
                return (due, now);
            }
        }
    }
}
