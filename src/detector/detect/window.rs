//! The mean and deviation of the latest samples.

use std::collections::VecDeque;

/// Room for this many samples is taken at the start, so that a heartbeat does not allocate.
const RESERVED: usize = 256;

/// A sliding window of at most `limit` samples, with running sums.
#[derive(Clone, Debug)]
pub struct Window {
    samples: VecDeque<f64>,
    limit: usize,
    sum: f64,
    squares: f64,
    since_recount: usize,
}

impl Window {
    /// An empty one.
    pub fn new(limit: usize) -> Self {
        let samples = VecDeque::with_capacity(limit.min(RESERVED));
        Self { samples, limit, sum: 0.0, squares: 0.0, since_recount: 0 }
    }

    /// Adds a sample, in place of the oldest once it is full.
    pub fn push(&mut self, sample: f64) {
        if self.samples.len() >= self.limit {
            let oldest = self.samples.pop_front().unwrap_or(0.0);
            self.sum -= oldest;
            self.squares -= oldest * oldest;
        }
        self.samples.push_back(sample);
        self.sum += sample;
        self.squares += sample * sample;
        self.since_recount += 1;
        // Running sums gather rounding error without end.
        if self.since_recount >= self.limit {
            self.sum = self.samples.iter().sum();
            self.squares = self.samples.iter().map(|sample| sample * sample).sum();
            self.since_recount = 0;
        }
    }

    pub(crate) fn clear(&mut self) {
        self.samples.clear();
        (self.sum, self.squares) = (0.0, 0.0);
    }

    /// Zero while it is empty.
    pub fn mean(&self) -> f64 {
        self.sum / self.samples.len().max(1) as f64
    }

    /// The standard deviation of the samples themselves.
    pub fn deviation(&self) -> f64 {
        (self.squares / self.samples.len().max(1) as f64 - self.mean().powi(2)).max(0.0).sqrt()
    }
}
