//! Lets racers write to one stream, whole and in order, without waiting for each other.
//!
//! A lock will not do: the write wakes a thread, which is just when the writer gets pre-empted. Nor will
//! a claim followed by a write, since a claimant that is pre-empted between the two writes late and out
//! of order. So a racer first puts its bytes where any other can send them, and then claims. Before
//! anyone claims again, it sends what was claimed last.

use super::AtomicU64;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

/// In `Relay::latest`, the number of a slot lies in these bits, under the position.
const SLOT_BITS: u32 = 8;

/// A place for bytes on their way to the stream.
pub(super) trait Stage {
    fn fill(&self, bytes: &[u8]) -> io::Result<()>;

    /// Returns once its bytes are in the stream. They go once, however many threads call this.
    fn forward(&self) -> io::Result<()>;

    fn clear(&self);
}

/// A stage, and who needs it.
struct Slot<S> {
    stage: S,
    /// The threads that use it, and one more while it holds the latest claim. Free at zero.
    users: AtomicU64,
}

/// Each write moves a *position* up, such as the number of the last ping. After an error, the stream
/// must be closed.
pub(super) struct Relay<S> {
    latest: AtomicU64,
    slots: Vec<Slot<S>>,
}

impl<S: Stage> Relay<S> {
    /// It needs one stage more than there are racers. Then one is always free.
    pub(super) fn new(position: u64, stages: Vec<S>) -> Self {
        let slot = |(number, stage)| Slot { stage, users: AtomicU64::new(u64::from(number == 0)) };
        let slots = stages.into_iter().enumerate().map(slot).collect();
        Self { latest: AtomicU64::new(position << SLOT_BITS), slots }
    }

    pub(super) fn position(&self) -> u64 {
        self.latest.load(SeqCst) >> SLOT_BITS
    }

    /// Makes `bytes` the next write, unless another racer has moved the position on from `from`.
    /// `flush` must follow.
    pub(super) fn claim(&self, from: u64, to: u64, bytes: &[u8]) -> io::Result<bool> {
        let previous = self.forward_latest()?;
        if previous >> SLOT_BITS != from {
            return Ok(false);
        }
        let own = self.take_free_slot();
        let filled = self.slot(own).stage.fill(bytes);
        let claim = to << SLOT_BITS | own;
        let won =
            filled.is_ok() && self.latest.compare_exchange(previous, claim, SeqCst, SeqCst).is_ok();
        if !won {
            self.slot(own).stage.clear();
        }
        self.slot(if won { previous } else { own }).users.fetch_sub(1, SeqCst);
        filled.map(|()| won)
    }

    /// Returns once all that has been claimed, by anyone, is in the stream.
    pub(super) fn flush(&self) -> io::Result<()> {
        self.forward_latest().map(drop)
    }

    fn forward_latest(&self) -> io::Result<u64> {
        loop {
            let latest = self.latest.load(SeqCst);
            let slot = self.slot(latest);
            slot.users.fetch_add(1, SeqCst);
            // Otherwise the slot may by now hold bytes that are not claimed yet.
            let sent = (self.latest.load(SeqCst) == latest).then(|| slot.stage.forward());
            slot.users.fetch_sub(1, SeqCst);
            if let Some(sent) = sent {
                return sent.map(|()| latest);
            }
        }
    }

    fn take_free_slot(&self) -> u64 {
        let take = |slot: &Slot<S>| slot.users.compare_exchange(0, 1, SeqCst, SeqCst).is_ok();
        loop {
            if let Some(number) = self.slots.iter().position(take) {
                return number as u64;
            }
        }
    }

    fn slot(&self, claim: u64) -> &Slot<S> {
        &self.slots[(claim % (1 << SLOT_BITS)) as usize]
    }

    /// Claims the ping with this number, unless it or a later one is claimed. `flush` must follow.
    pub(super) fn claim_up_to(&self, number: u64, bytes: &[u8]) -> io::Result<bool> {
        loop {
            let last = self.position();
            if last >= number || self.claim(last, number, bytes)? {
                return Ok(last < number);
            }
        }
    }
}
