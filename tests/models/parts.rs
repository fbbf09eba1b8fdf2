//! What the mailbox is made of here. Its channel panics wherever crossbeam's would spin.

pub(crate) use crate::atomics::{AtomicU64, AtomicUsize};
pub(crate) use kvnode_support::os::bell::Bell;
pub(crate) use loom::sync::Mutex;
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(crate) const MAX_SLOTS: usize = 2;

thread_local! {
    /// loom runs all the threads of a model on one real thread.
    pub(crate) static HAS_SLEPT: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn sleep(_: Duration) {
    HAS_SLEPT.set(true);
    loom::thread::yield_now();
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> loom::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap()
}

/// Either end takes its place in one step, and uses it in another.
pub(crate) struct Ring<T> {
    slots: Vec<Mutex<Option<T>>>,
    head: AtomicUsize,
    tail: AtomicUsize,
}

pub(crate) type Sender<T> = Arc<Ring<T>>;
pub(crate) type Receiver<T> = Arc<Ring<T>>;

pub(crate) fn bounded<T>(size: usize) -> (Sender<T>, Receiver<T>) {
    let slots = (0..size).map(|_| Mutex::new(None)).collect();
    let ring = Arc::new(Ring { slots, head: AtomicUsize::new(0), tail: AtomicUsize::new(0) });
    (ring.clone(), ring)
}

impl<T> Ring<T> {
    fn next_slot(&self, end: &AtomicUsize) -> loom::sync::MutexGuard<'_, Option<T>> {
        lock(&self.slots[end.fetch_add(1, SeqCst) % self.slots.len()])
    }

    pub(crate) fn try_send(&self, item: T) -> Result<(), T> {
        assert!(self.next_slot(&self.tail).replace(item).is_none(), "a sender would spin");
        Ok(())
    }

    pub(crate) fn try_recv(&self) -> Result<T, ()> {
        Ok(self.next_slot(&self.head).take().expect("the receiver would spin"))
    }
}
