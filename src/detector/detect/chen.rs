//! The detector of Chen, Toueg and Aguilera (2002): the expected arrival plus a safety margin.

use super::window::Window;
use kvnode_support::os::clock::Nanos;

/// Chen's policy's state for one peer: how late its recent heartbeats were.
#[derive(Clone, Debug)]
pub struct Chen {
    /// How long after its slot on the sender's schedule each heartbeat arrived.
    delays: Window,
    interval: f64,
    margin: f64,
    last: Option<Arrival>,
}

/// One heartbeat, placed on the sender's schedule.
#[derive(Clone, Copy, Debug)]
struct Arrival {
    at: f64,
    seq: Option<u64>,
    /// When its slot began, on our clock, give or take a constant.
    slot: f64,
    /// Whether it missed its expected time by more than an interval and the margin.
    far_off: bool,
}

impl Chen {
    pub fn new(interval: Nanos, margin: Nanos, window: usize) -> Self {
        let (interval, margin) = (interval as f64, margin as f64);
        Self { delays: Window::new(window), interval, margin, last: None }
    }

    /// Learns from a heartbeat, and returns the next deadline. After a stale heartbeat the
    /// deadline may already have passed.
    pub fn next_deadline(&mut self, now: Nanos, seq: Option<u64>) -> Nanos {
        let at = now as f64;
        let mut slot = self.last.map_or(at, |last| self.slot_after(last, at, seq));
        let error = at - slot - self.delays.mean();
        let far_off = error > self.margin + self.interval || error < -self.margin - self.interval;
        // A backlog is late and arrives at once. Heartbeats that are early, or late at a steady
        // pace, mean that the schedule itself has moved.
        let paced = |last: Arrival| last.far_off && at - last.at >= self.interval / 2.0;
        let moved = far_off && (error < 0.0 || self.last.is_some_and(paced));
        if moved {
            self.delays.clear();
            slot = at;
        }
        if moved || !far_off {
            self.delays.push(at - slot);
        }
        self.last = Some(Arrival { at, seq, slot, far_off: far_off && !moved });
        (slot + self.delays.mean() + self.interval + self.margin) as Nanos
    }

    fn slot_after(&self, last: Arrival, at: f64, seq: Option<u64>) -> f64 {
        let slots = match (last.seq, seq) {
            (Some(before), Some(seq)) if seq > before => (seq - before) as f64,
            _ => ((at - last.slot - self.delays.mean()) / self.interval).round().max(0.0),
        };
        last.slot + slots * self.interval
    }
}
