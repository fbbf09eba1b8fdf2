//! The leader's side of the line protocol.

use super::Leader;
use super::listings::{TOO_MANY_LISTINGS, rows};
use super::subscriber::Subscriber;
use crate::base::budget::Claim;
use crate::wire::listener::{Accepted, LineService};
use crate::wire::message::Message;
use crate::wire::serve::{ClosedBy, Exchange, serve_lines};
use std::sync::Arc;

const KNOWN_REQUESTS: &str =
    "a leader answers WORKER_PING, WORKER_LEAVE, WORKERS, SUBSCRIBE and HEARTBEAT_PING";

/// Serves a leader's port: workers' pings and goodbyes, and requests for the table and its changes.
pub(crate) struct LeaderService(pub Arc<Leader>);

impl LineService for LeaderService {
    fn serve(&self, connection: &Accepted) {
        let ack =
            |identify: bool, seq| Message::ack_from(identify.then_some(&self.0.instance), seq);
        // Named at its first ping, so that other clients never touch the table when they go.
        let mut id = None;
        let mut subscribed_since = None;
        let by = serve_lines(connection, |message, Exchange { reply, class, room, take_over }| {
            match message {
                Message::WorkerPing(ping) => {
                    let via = *id.get_or_insert_with(|| self.0.new_connection());
                    match self.0.ping(&ping, Some(via)) {
                        Ok(()) => ack(ping.identify, ping.seq).write(reply),
                        Err(refused) => Message::error(refused.to_string()).write(reply),
                    }
                }
                Message::Ping { seq, identify, .. } => ack(identify, seq).write(reply),
                Message::Leave { worker_id, generation } => {
                    let ok = self.0.leave(&worker_id, generation);
                    Message::Left { worker_id, ok }.write(reply);
                }
                Message::ListWorkers => {
                    class.leave_realtime();
                    self.list(reply, room);
                }
                Message::Subscribe { since } => {
                    class.leave_realtime();
                    subscribed_since = Some(since.map(String::from));
                    *take_over = true;
                }
                _ => {
                    class.leave_realtime();
                    Message::error(KNOWN_REQUESTS).write(reply);
                }
            }
        });
        if let Some(id) = id {
            // A connection that turns to subscribing has not closed, and is no evidence.
            self.0.closed(id, if subscribed_since.is_some() { ClosedBy::Server } else { by });
        }
        if let Some(since) = subscribed_since {
            Subscriber::serve(&self.0, connection, since.as_deref());
        }
    }
}

impl LeaderService {
    fn list(&self, reply: &mut Vec<u8>, room: &mut Claim) {
        let Some(listing) = self.0.list() else {
            return Message::error(TOO_MANY_LISTINGS).write(reply);
        };
        let filling = listing.filling;
        match rows(&listing, room) {
            Ok(workers) => Message::Workers { count: workers.len(), filling, workers }.write(reply),
            Err(why) => Message::error(why).write(reply),
        }
    }
}
