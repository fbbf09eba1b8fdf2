//! The request loop of a line-protocol connection.

use super::framing::{Lines, MAX_LINE};
use super::listener::Accepted;
use super::message::Message;
use crate::base::budget::{Budget, Claim, FREE_BYTES};
use crate::base::rng::Rng;
use crate::os::clock::{self, SECOND};
use crate::os::sched;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

/// No heartbeat is this long.
const HEARTBEAT_BYTES: usize = 4096;
/// After this many requests, a client is taken to want throughput more than the quickest answer.
const BUSY_CLIENT: u64 = 200;
const REPLY_BATCH: usize = FREE_BYTES / 2;

/// Answers that wait for their client to read them.
pub(crate) static ANSWERS: Budget = Budget::new();
pub(crate) const TOO_MANY_ANSWERS: &str =
    "too many large answers are waiting to be read; try again";

/// A connection's scheduling class. It keeps the real-time class only for as long as it carries
/// nothing but heartbeats.
#[derive(Default)]
pub(crate) struct ConnectionClass {
    /// Messages other than heartbeats.
    others: u64,
}

impl ConnectionClass {
    #[cfg(feature = "cluster")]
    /// Whether it has carried anything but heartbeats.
    pub(crate) fn has_left(&self) -> bool {
        self.others > 0
    }

    pub(crate) fn leave_realtime(&mut self) {
        self.others += 1;
        match self.others {
            1 => sched::leave_realtime(),
            BUSY_CLIENT => sched::enter_batch_class(),
            _ => {}
        }
    }
}

/// What a handler needs to answer one message.
pub(crate) struct Exchange<'a> {
    pub reply: &'a mut Vec<u8>,
    pub class: &'a mut ConnectionClass,
    /// For a handler that should ask before it builds a large answer.
    pub room: &'a mut Claim,
    /// Set it to read no further request, and have the connection once the answers are sent.
    pub take_over: &'a mut bool,
}

/// Which side ended a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ClosedBy {
    Client,
    /// This node, for whatever reason: a stop, an eviction, a timeout or a line that is too long.
    Server,
}

/// A `node` for acks, which tells this server from any other that has answered on its port.
pub(crate) fn new_instance() -> String {
    format!("{:016x}", Rng::from_entropy().bits())
}

/// Answers messages until the client goes. A bad line gets an error and the connection goes on.
pub(crate) fn serve_lines(
    connection: &Accepted,
    answer: impl FnMut(Message, Exchange),
) -> ClosedBy {
    use io::ErrorKind::{BrokenPipe, ConnectionReset};
    match answer_until_closed(connection, answer).map_err(|error| error.kind()) {
        Ok(()) | Err(BrokenPipe | ConnectionReset) if !connection.is_revoked() => ClosedBy::Client,
        _ => ClosedBy::Server,
    }
}

fn answer_until_closed(
    connection: &Accepted,
    mut answer: impl FnMut(Message, Exchange),
) -> io::Result<()> {
    let mut stream = &*connection.stream;
    let mut lines = Lines::new(MAX_LINE);
    let mut reply = Vec::new();
    let mut class = ConnectionClass::default();
    let mut take_over = false;
    loop {
        let ended = match lines.fill(&mut stream) {
            // A client may end its last message with the end of the stream.
            Ok(0) => lines.fill(&mut &b"\n"[..]).is_ok(),
            Ok(_) => false,
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                hang_up(stream, &Message::error(error.to_string()).to_line());
                return Err(error);
            }
            Err(error) => return Err(error),
        };
        if lines.pending().len() > HEARTBEAT_BYTES {
            class.leave_realtime();
        }
        while !take_over && let Some(line) = lines.next_line() {
            let mut room = ANSWERS.claim();
            let earlier = reply.len();
            match Message::parse(line) {
                Ok(_) if !connection.renew(clock::now()) => return Ok(()),
                Ok(message) => {
                    answer(
                        message,
                        Exchange {
                            reply: &mut reply,
                            class: &mut class,
                            room: &mut room,
                            take_over: &mut take_over,
                        },
                    );
                }
                Err(error) => {
                    class.leave_realtime();
                    Message::error(error).write(&mut reply);
                }
            }
            // A short answer is always sent: it may confirm a write that has already been made.
            if !room.resize(reply.len() - earlier)
                && reply.len() - earlier > line.len() + FREE_BYTES
            {
                reply.truncate(earlier);
                reply.shrink_to(FREE_BYTES);
                Message::error(TOO_MANY_ANSWERS).write(&mut reply);
            }
            if reply.len() > REPLY_BATCH {
                send(stream, &mut reply)?;
            }
        }
        send(stream, &mut reply)?;
        if ended || take_over {
            return Ok(());
        }
    }
}

fn send(mut stream: &TcpStream, reply: &mut Vec<u8>) -> io::Result<()> {
    stream.write_all(reply)?;
    reply.clear();
    reply.shrink_to(FREE_BYTES);
    Ok(())
}

/// Sends a last answer and reads on for a moment: closing on unread data would reset the connection,
/// and the client might never see it.
pub(crate) fn hang_up(mut stream: &TcpStream, last_answer: &[u8]) {
    sched::leave_realtime();
    let _ = stream.write_all(last_answer);
    let _ = stream.shutdown(Shutdown::Write);
    let _ = stream.set_read_timeout(Some(Duration::from_secs(1)));
    let (until, mut waste) = (clock::now() + 2 * SECOND, vec![0; 16 * 1024]);
    while clock::now() < until && stream.read(&mut waste).is_ok_and(|count| count > 0) {}
}
