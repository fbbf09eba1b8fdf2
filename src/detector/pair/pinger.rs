//! The pinger: one ping per interval, on an absolute schedule. In race mode several threads run it.

use super::acks;
use super::connection::PingLink;
use super::detector::DetectorState;
use crate::eventlog::{Importance, name};
use crate::race::ping_delay;
use crate::wire::link::Link;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock;
use kvnode_support::queue::mailbox::Mailbox;
use kvnode_support::ticker::Ticker;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// How other threads reach one pinger.
pub(super) struct PingerInbox {
    /// The connection, or its loss, from the reader.
    pub connections: Mailbox<Option<Arc<PingLink>>>,
    pub bell: Bell,
}

impl Default for PingerInbox {
    fn default() -> Self {
        Self { connections: Mailbox::new(64), bell: Bell::new() }
    }
}

/// Returns the connection that it last used.
pub(super) fn run(shared: &DetectorState, index: usize) -> Option<Arc<Link>> {
    let PingerInbox { connections, bell } = &shared.pingers[index];
    let interval = shared.settings.interval;
    let mut connection = None;
    let mut line = Vec::with_capacity(512);
    // The schedule starts with the first connection, so that the first ping goes at once.
    while connection.is_none() && !shared.finished() {
        bell.wait();
        connection = connections.take().flatten();
    }
    let start = shared.schedule_start();
    let mut ticker = Ticker::new(start, interval);
    loop {
        let delay = ping_delay(index, shared.pingers.len(), ticker.slot(), interval);
        bell.wait_until(ticker.due() + delay);
        let at = clock::stamp();
        if shared.finished() {
            return connection.map(|it| it.link.clone());
        }
        while let Some(fresh) = connections.take() {
            connection = fresh;
        }
        let Some(slot) = ticker.advance(at.mono) else { continue };
        // `seq` counts intervals, not pings, so a gap in it shows what was skipped.
        let seq = slot + 1;
        let previous_seq = shared.last_seq.fetch_max(seq, SeqCst);
        let Some(current) = &connection else { continue };
        if shared.race.is_some() && previous_seq < seq {
            acks::catch_up(shared, current);
            // Whoever claims the ping may be pre-empted until after its ack.
            shared.note_sent(seq, at.mono);
        }

        line.clear();
        (shared.target.ping)(seq, at, &mut line);
        // Recorded first, so that the ack overtakes it in the log only if another racer sends it;
        // flushed after the write, so that waking the log's writer is not part of the round trip.
        let record = || {
            shared.note_sent(seq, at.mono);
            // That of the first slot for which no pinger has woken.
            let due = start + previous_seq.min(slot) * interval;
            let event = shared.event(name::PING_SENT, at).number("seq", seq);
            let event = event.micros("wake_late_us", at.mono - due);
            shared.sinks.events.record(Importance::Heartbeat, event);
        };
        if current.send(seq, &line, record).is_err() {
            // Half a ping may be on the wire. The reader sees the shutdown and connects again.
            let _ = current.link.socket.shutdown(Shutdown::Both);
            connection = None;
        }
        shared.flush_heartbeats();
    }
}
