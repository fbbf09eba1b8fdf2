//! Answers that may be large are built in turns. Their size is known only once they are built, so
//! the budget for answers cannot stop a thousand threads from each building one at once.

use super::response::{Response, RouteResult};
use crossbeam_channel::{Receiver, Sender};
use std::sync::LazyLock;
use std::time::Duration;

static BUILDERS: LazyLock<Turns> = LazyLock::new(|| Turns::new(64, Duration::from_secs(8)));

/// Runs `build` when it has a turn, which it keeps until the answer has its room or is refused.
pub(super) fn in_turn(build: impl FnOnce() -> RouteResult) -> RouteResult {
    let busy = || Response::try_again("too many answers are being built; try again");
    let _turn = BUILDERS.take().ok_or_else(busy)?;
    build().map(Response::within_budget)
}

/// A semaphore: each turn that is taken fills one place in a channel.
struct Turns {
    taken: Sender<()>,
    freed: Receiver<()>,
    longest_wait: Duration,
}

/// Given back when it is dropped.
struct Turn<'a>(&'a Turns);

impl Turns {
    fn new(count: usize, longest_wait: Duration) -> Self {
        let (taken, freed) = crossbeam_channel::bounded(count);
        Self { taken, freed, longest_wait }
    }

    fn take(&self) -> Option<Turn<'_>> {
        self.taken.send_timeout((), self.longest_wait).ok().map(|()| Turn(self))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = self.0.freed.recv();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_no_turn_to_spare_until_one_is_given_back() {
        let turns = Turns::new(2, Duration::from_millis(1));
        let (first, second) = (turns.take(), turns.take());
        assert!(first.is_some() && second.is_some() && turns.take().is_none());
        drop(first);
        assert!(turns.take().is_some());
    }
}
