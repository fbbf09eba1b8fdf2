//! A period that does not drift.

use crate::clock;
use crate::runtime::Sleep;

/// Ticks at `due + n * period`, skipping those that were missed.
pub struct Ticker {
    pub due: u64,
    pub period: u64,
}

impl Ticker {
    /// Returns when the tick was due.
    pub async fn tick(&mut self, timer: &impl Sleep) -> u64 {
        let due = self.due;
        timer.sleep_until(due).await;
        self.due += (clock::now().saturating_sub(due) / self.period + 1) * self.period;
        due
    }
}
