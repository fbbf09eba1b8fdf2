//! The leader's side of the line protocol.

use super::Leader;
use crate::base::budget::Claim;
use crate::os::clock::{self, MS};
use crate::wire::listener::Service;
use crate::wire::message::{Message, WorkerRow};
use crate::wire::serve::{Exchange, TOO_MANY_ANSWERS, serve_lines};
use std::net::TcpStream;
use std::sync::Arc;

/// What a worker takes while a listing is built, beside its id.
const ROW_BYTES: usize = 80;

/// Serves a leader's port: workers' pings and goodbyes, and requests for the table.
pub(crate) struct LeaderService(pub Arc<Leader>);

impl Service for LeaderService {
    fn serve(&self, stream: &Arc<TcpStream>) {
        serve_lines(stream, |message, Exchange { reply, class, room }| match message {
            Message::WorkerPing(ping) => match self.0.ping(&ping) {
                Ok(()) => Message::ack(ping.seq).write(reply),
                Err(refused) => Message::error(refused.to_string()).write(reply),
            },
            Message::Ping { seq, .. } => Message::ack(seq).write(reply),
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
    }
}

impl LeaderService {
    fn list(&self, reply: &mut Vec<u8>, room: &mut Claim) {
        let Some(listing) = self.0.list() else {
            return Message::error("too many WORKERS requests at once; try again").write(reply);
        };
        if !room.resize(listing.iter().map(|worker| worker.id.len() + ROW_BYTES).sum()) {
            return Message::error(TOO_MANY_ANSWERS).write(reply);
        }
        let now = clock::now();
        let mut workers: Vec<_> = (listing.iter())
            .map(|worker| WorkerRow {
                worker_id: worker.id.as_ref().into(),
                since_last_ms: now.saturating_sub(worker.at) / MS,
            })
            .collect();
        workers.sort_unstable_by(|a, b| a.worker_id.cmp(&b.worker_id));
        Message::Workers { count: workers.len(), workers }.write(reply);
    }
}
