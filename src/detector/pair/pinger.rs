//! The pinger: one ping per interval, on an absolute schedule.

use super::detector::DetectorState;
use crate::eventlog::{Importance, name};
use crate::wire::link::Link;
use kvnode_support::os::clock;
use kvnode_support::ticker::Ticker;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Returns the connection that it last used.
pub(crate) fn run(shared: &DetectorState) -> Option<Arc<Link>> {
    let mut connection = None;
    let mut line = Vec::with_capacity(512);
    // The schedule starts with the first connection, so that the first ping goes at once.
    while connection.is_none() && !shared.finished() {
        shared.pinger_bell.wait();
        connection = shared.connections.take().flatten();
    }
    let mut ticker = Ticker::new(clock::now(), shared.settings.interval);
    loop {
        let due = ticker.due();
        shared.pinger_bell.wait_until(due);
        let at = clock::stamp();
        if shared.finished() {
            return connection;
        }
        while let Some(fresh) = shared.connections.take() {
            connection = fresh;
        }
        let Some(slot) = ticker.advance(at.mono) else { continue };
        // `seq` counts intervals, not pings, so a gap in it shows what was skipped.
        let seq = slot + 1;
        shared.last_seq.store(seq, SeqCst);
        let Some(link) = &connection else { continue };

        line.clear();
        (shared.target.ping)(seq, at, &mut line);
        shared.note_sent(seq, at.mono);
        // Recorded first, so that the ack cannot overtake it in the log; flushed after the
        // write, so that waking the log's writer is not part of the round trip.
        let event = shared.event(name::PING_SENT, at).number("seq", seq);
        shared
            .sinks
            .events
            .record(Importance::Heartbeat, event.micros("wake_late_us", at.mono - due));
        if link.send(&line).is_err() {
            // Half a ping may be on the wire. The reader sees the shutdown and connects again.
            let _ = link.socket.shutdown(Shutdown::Both);
            connection = None;
        }
        shared.sinks.events.flush();
    }
}
