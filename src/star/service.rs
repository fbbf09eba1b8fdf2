//! The leader's side of the line protocol.

use super::Leader;
use crate::base::budget::Claim;
use crate::os::clock::{self, MS};
use crate::wire::listener::{Accepted, LineService};
use crate::wire::message::{Message, WorkerRow};
use crate::wire::serve::{Exchange, TOO_MANY_ANSWERS, serve_lines};
use std::sync::Arc;

/// What a worker takes while a listing is built, beside its id.
const ROW_BYTES: usize = 140;

/// Serves a leader's port: workers' pings and goodbyes, and requests for the table.
pub(crate) struct LeaderService(pub Arc<Leader>);

impl LineService for LeaderService {
    fn serve(&self, connection: &Accepted) {
        let ack =
            |identify: bool, seq| Message::ack_from(identify.then_some(&self.0.instance), seq);
        // Named at its first ping, so that other clients never touch the table when they go.
        let mut id = None;
        let by =
            serve_lines(connection, |message, Exchange { reply, class, room }| match message {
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
                _ => {
                    class.leave_realtime();
                    let error =
                        "a leader answers WORKER_PING, WORKER_LEAVE, WORKERS and HEARTBEAT_PING";
                    Message::error(error).write(reply);
                }
            });
        if let Some(id) = id {
            self.0.closed(id, by);
        }
    }
}

impl LeaderService {
    fn list(&self, reply: &mut Vec<u8>, room: &mut Claim) {
        let Some(listing) = self.0.list() else {
            return Message::error("too many WORKERS requests at once; try again").write(reply);
        };
        if !room.resize(listing.workers.iter().map(|worker| worker.id.len() + ROW_BYTES).sum()) {
            return Message::error(TOO_MANY_ANSWERS).write(reply);
        }
        let now = clock::now();
        let mut workers: Vec<_> = (listing.workers.iter())
            .map(|worker| WorkerRow {
                worker_id: worker.id.as_ref().into(),
                since_last_ms: now.saturating_sub(worker.at) / MS,
                generation: worker.generation,
                remembered: worker.remembered,
            })
            .collect();
        workers.sort_unstable_by(|a, b| a.worker_id.cmp(&b.worker_id));
        Message::Workers { count: workers.len(), filling: listing.filling, workers }.write(reply);
    }
}
