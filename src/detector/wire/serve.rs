//! The request loop of a line-protocol connection.

use super::framing::{Lines, MAX_LINE};
use super::gate::Gate;
use super::listener::Accepted;
use super::message::Message;
use super::stream::{Stream, TLS_HANDSHAKE};
use crate::secure::tls::Session;
use kvnode_support::budget::{Budget, Claim, FREE_BYTES};
use kvnode_support::os::clock::Nanos;
use kvnode_support::os::{clock, sched};
use kvnode_values::rng::Rng;
use std::io::{self, Write};

/// No heartbeat is this long.
const HEARTBEAT_BYTES: usize = 4096;
/// More bytes of pings in a row than any stall leaves behind: a flood.
const FLOOD_BYTES: usize = 1 << 20;
/// After this many requests, a client is taken to want throughput more than the quickest answer.
const BUSY_CLIENT: u64 = 200;
const REPLY_BATCH: usize = FREE_BYTES / 2;

/// Answers that wait for their client to read them.
pub static ANSWERS: Budget = Budget::new();
pub const TOO_MANY_ANSWERS: &str = "too many large answers are waiting to be read; try again";

/// A connection's scheduling class. It keeps the real-time class only for as long as it carries
/// nothing but heartbeats.
#[derive(Default)]
pub struct ConnectionClass {
    /// Messages other than heartbeats.
    others: u64,
}

impl ConnectionClass {
    /// Whether it has carried anything but heartbeats.
    pub fn has_left(&self) -> bool {
        self.others > 0
    }

    pub fn leave_realtime(&mut self) {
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
    pub gate: &'a Gate,
    pub session: Option<&'a Session>,
    /// When the message reached the kernel, if the stream knows.
    pub arrived: Option<Nanos>,
}

/// The answering end of one connection.
pub(crate) struct Served<'a> {
    pub connection: &'a Accepted,
    pub stream: Stream,
    pub gate: Gate,
}

impl<'a> Served<'a> {
    /// With no TLS and no tokens.
    pub(crate) fn plain(connection: &'a Accepted) -> Self {
        let stream = Stream::new(connection.stream.clone(), None);
        Self { connection, stream, gate: Gate::default() }
    }

    /// Sends a last `ERROR`, and returns the same as an error.
    pub(crate) fn refuse(&mut self, kind: io::ErrorKind, why: impl ToString) -> io::Error {
        self.stream.hang_up(&Message::error(why.to_string()).to_line());
        io::Error::new(kind, why.to_string())
    }
}

/// Whether a line is a browser's. Any web page can have one send a body of its choice to this port.
fn is_from_browser(line: &[u8]) -> bool {
    line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0")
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

/// Answers messages until the client goes. A bad line gets an error and the connection goes on. The
/// error is the reason why the gate has turned the client away.
///
/// While the connection has carried nothing but heartbeats, `race` may answer further ones between reads.
pub(crate) fn serve_lines(
    served: &mut Served,
    race: impl FnMut(),
    answer: impl FnMut(Message, Exchange),
) -> Result<ClosedBy, io::Error> {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, PermissionDenied};
    let is_by_client = match answer_until_closed(served, race, answer) {
        Err(error) if error.kind() == PermissionDenied => return Err(error),
        Err(error) => matches!(error.kind(), BrokenPipe | ConnectionReset),
        Ok(()) => true,
    };
    let is_by_client = is_by_client && !served.connection.is_revoked();
    Ok(if is_by_client { ClosedBy::Client } else { ClosedBy::Server })
}

fn answer_until_closed(
    served: &mut Served,
    mut race: impl FnMut(),
    mut answer: impl FnMut(Message, Exchange),
) -> io::Result<()> {
    use io::ErrorKind::{InvalidData, PermissionDenied};
    let mut lines = Lines::new(MAX_LINE);
    let mut reply = Vec::new();
    let mut class = ConnectionClass::default();
    let mut take_over = false;
    let mut backlog = 0;
    loop {
        if lines.pending().len() > HEARTBEAT_BYTES || backlog > FLOOD_BYTES {
            class.leave_realtime();
        } else if lines.pending().is_empty() && !class.has_left() {
            race();
        }
        let ended = match lines.fill(&mut served.stream) {
            // A client may end its last message with the end of the stream.
            Ok(0) => lines.fill(&mut &b"\n"[..]).is_ok(),
            Ok(_) => false,
            Err(error) if error.kind() == InvalidData => {
                return Err(served.refuse(InvalidData, error));
            }
            Err(error) => return Err(error),
        };
        if lines.pending().first() == Some(&TLS_HANDSHAKE) {
            return Err(served.refuse(InvalidData, "this node has no TLS"));
        }
        let waiting = lines.pending().len();
        backlog = if waiting > HEARTBEAT_BYTES { backlog + waiting } else { 0 };
        while !take_over && let Some(line) = lines.next_line() {
            match served.gate.admit(line, &mut reply) {
                Ok(true) => {}
                Ok(false) => continue,
                Err(why) => {
                    send(&mut served.stream, &mut reply)?;
                    return Err(served.refuse(PermissionDenied, why));
                }
            }
            let mut room = ANSWERS.claim();
            let earlier = reply.len();
            match Message::parse(line) {
                // A stranger stays idle, so that it cannot keep a worker out.
                Ok(_) if !served.gate.is_stranger() && !served.connection.renew(clock::now()) => {
                    return Ok(());
                }
                Ok(message) => {
                    answer(
                        message,
                        Exchange {
                            reply: &mut reply,
                            class: &mut class,
                            room: &mut room,
                            take_over: &mut take_over,
                            gate: &served.gate,
                            session: served.stream.session(),
                            arrived: served.stream.peeking.as_ref().map(|it| it.arrived().mono),
                        },
                    );
                }
                Err(_) if is_from_browser(line) => {
                    let why = "this port takes one JSON object a line, and no HTTP";
                    return Err(served.refuse(InvalidData, why));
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
            served.gate.sign(&mut reply, earlier);
            if reply.len() > REPLY_BATCH {
                send(&mut served.stream, &mut reply)?;
            }
        }
        send(&mut served.stream, &mut reply)?;
        if ended || take_over {
            return Ok(());
        }
    }
}

fn send(stream: &mut Stream, reply: &mut Vec<u8>) -> io::Result<()> {
    stream.write_all(reply)?;
    reply.clear();
    reply.shrink_to(FREE_BYTES);
    Ok(())
}
