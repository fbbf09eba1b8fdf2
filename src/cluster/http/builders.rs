//! Answers that may be large are built a few at a time. Their size is known only once they are built, so
//! the budget for answers cannot stop a thousand threads from each building one at once.

use super::response::{Response, RouteResult};
use crossbeam_channel::{Receiver, Sender};
use std::sync::LazyLock;
use std::time::Duration;

static BUILDERS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(64, Duration::from_secs(8)));

/// Runs `build` when it has a permit, which it keeps until the answer has its room or is refused.
pub(super) fn build_when_permitted(build: impl FnOnce() -> RouteResult) -> RouteResult {
    let busy = || Response::try_again("too many answers are being built; try again");
    let _permit = BUILDERS.take().ok_or_else(busy)?;
    build().map(Response::within_budget)
}

/// Each permit that is taken fills one slot in a channel.
struct Semaphore {
    taken: Sender<()>,
    freed: Receiver<()>,
    longest_wait: Duration,
}

/// Given back when it is dropped.
struct Permit<'a>(&'a Semaphore);

impl Semaphore {
    fn new(count: usize, longest_wait: Duration) -> Self {
        let (taken, freed) = crossbeam_channel::bounded(count);
        Self { taken, freed, longest_wait }
    }

    fn take(&self) -> Option<Permit<'_>> {
        self.taken.send_timeout((), self.longest_wait).ok().map(|()| Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let _ = self.0.freed.recv();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_no_permit_to_spare_until_one_is_given_back() {
        let semaphore = Semaphore::new(2, Duration::from_millis(1));
        let (first, second) = (semaphore.take(), semaphore.take());
        assert!(first.is_some() && second.is_some() && semaphore.take().is_none());
        drop(first);
        assert!(semaphore.take().is_some());
    }
}
