//! The threads that make calls, which come and go with the need.

use crossbeam_channel::{Receiver, Sender, TrySendError, bounded};
use kvnode_support::os::clock;
use kvnode_support::thread::{self, lock};
use kvnode_values::address::Address;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Calls open at once: a hung peer can tie up only its own share.
const MAX_CALLS: usize = 1024;
const MAX_CALLS_TO_ONE: usize = 64;
const THREAD_IDLE: Duration = Duration::from_secs(3);

/// Work for one of the threads that make calls.
type CallTask = Box<dyn FnOnce() + Send>;

/// Runs each call on a thread of its own, within limits on the calls open to each address and to all.
pub(crate) struct CallThreads {
    open: Mutex<HashMap<Address, usize>>,
    /// It has no capacity, so a send succeeds only if a thread is idle.
    to_idle_thread: Sender<CallTask>,
    tasks: Receiver<CallTask>,
}

/// Counts a call as open until it is dropped.
struct OpenCall {
    threads: Arc<CallThreads>,
    address: Address,
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        let mut open = lock(&self.threads.open);
        open.entry(self.address.clone()).and_modify(|count| *count -= 1);
        open.retain(|_, count| *count > 0);
    }
}

impl CallThreads {
    pub(super) fn new() -> Arc<Self> {
        let (to_idle_thread, tasks) = bounded(0);
        Arc::new(Self { open: Mutex::default(), to_idle_thread, tasks })
    }

    /// Runs `work` on another thread. False if too many calls are open.
    pub(crate) fn spawn(
        self: &Arc<Self>,
        address: Address,
        work: impl FnOnce(&Address) + Send + 'static,
    ) -> bool {
        let mut open = lock(&self.open);
        if open.values().sum::<usize>() >= MAX_CALLS
            || open.get(&address) >= Some(&MAX_CALLS_TO_ONE)
        {
            return false;
        }
        *open.entry(address.clone()).or_default() += 1;
        drop(open);
        let call = OpenCall { threads: self.clone(), address };
        let task: CallTask = Box::new(move || {
            work(&call.address);
            drop(call);
        });
        let Err(TrySendError::Full(task)) = self.to_idle_thread.try_send(task) else { return true };
        let more = self.tasks.clone();
        let serve = move || {
            task();
            while let Ok(next) = more.recv_timeout(THREAD_IDLE) {
                next();
            }
        };
        thread::background("caller", serve).is_ok()
    }

    /// Whether an address has its whole share of open calls, as a hung peer soon has.
    pub(crate) fn is_full_for(&self, address: &Address) -> bool {
        lock(&self.open).get(address) >= Some(&MAX_CALLS_TO_ONE)
    }

    /// Waits a while for the open calls to end.
    pub(crate) fn drain(&self, timeout: Duration) {
        let until = clock::now() + clock::span(timeout);
        while !lock(&self.open).is_empty() && clock::now() < until {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hung_peers_tie_up_64_calls_each_and_1024_in_all_until_they_answer() {
        let threads = CallThreads::new();
        let (release, released) = bounded::<()>(0);
        let call = |port: u16| {
            let released = released.clone();
            threads.spawn(format!("peer:{port}").parse().unwrap(), move |_| _ = released.recv())
        };
        let started: Vec<_> =
            (1..=17).map(|port| (0..100).filter(|_| call(port)).count()).collect();
        assert_eq!(started, [&[64; 16][..], &[0]].concat());
        drop(release);
        threads.drain(Duration::from_secs(60));
        assert!(call(1) && call(17));
    }
}
