//! The threads that run the writer: one always, and a standby for prompt delivery.

use super::LogQueues;
use super::writer::{Writer, WriterPause};
use kvnode_support::thread::{self, Delivery, lock};
use std::io;
use std::sync::{Arc, Mutex};

pub(super) fn start(queues: &Arc<LogQueues>, writer: Writer) -> io::Result<()> {
    let delivery = queues.options.delivery;
    // `None` once the log is closed.
    let writer = Arc::new(Mutex::new(Some(writer)));
    if delivery == Delivery::Prompt {
        let queues = queues.clone();
        let writer = writer.clone();
        thread::consumer("log-standby", delivery, move || stand_by(&queues, &writer))?;
    }
    let queues = queues.clone();
    thread::consumer("log-writer", delivery, move || write_until_closed(&queues, &writer)).map(drop)
}

fn write_until_closed(queues: &LogQueues, writer: &Mutex<Option<Writer>>) {
    loop {
        let mut slot = lock(writer);
        let pause = slot.as_mut().map_or(WriterPause::Closed, Writer::step);
        if pause == WriterPause::Closed {
            *slot = None;
            queues.standby_wake.ring();
            return;
        }
        drop(slot);
        match pause {
            WriterPause::UntilRung => queues.wake.wait(),
            WriterPause::Until(retry_at) => {
                queues.wake.wait_until(retry_at);
            }
            WriterPause::None | WriterPause::Closed => {}
        }
    }
}

/// Races the writer thread for each verdict. That one wakes for every heartbeat, so on a busy core
/// the scheduler sometimes makes it wait its turn; this one has slept, and is seldom kept waiting too.
fn stand_by(queues: &LogQueues, writer: &Mutex<Option<Writer>>) {
    loop {
        queues.standby_wake.wait();
        match lock(writer).as_mut() {
            Some(writer) => writer.drain(false),
            None => return,
        };
    }
}
