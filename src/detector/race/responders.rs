//! The threads that race to answer a connection's pings.

use super::answers::{Answers, Outcome};
use super::crew::{Cores, Crew};
use super::socket_relay::{is_clogged, pipes};
use crate::detect::Settings;
use crate::wire::message::Message;
use kvnode_support::os::clock::{self, Nanos, SECOND, US};
use kvnode_support::os::peek::{self, Snapshot};
use kvnode_support::os::pipe::SocketPipe;
use kvnode_support::os::socket::{self, PollFd, PollFlags};
use kvnode_support::thread;
use std::io::{self, PipeReader, PipeWriter, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock, mpsc};

/// Connections that have racers at one time. Any more are served by their own threads alone.
const MAX_RACES: usize = 4;
/// A connection that is silent this long gives its racers up.
const IDLE: Nanos = 10 * SECOND;
/// A connection gets new racers at most this often.
const RESTART: Nanos = SECOND;
/// The answers to this many bytes of pings fit in any pipe.
const PEEK_BYTES: usize = 1024;
/// Fewer may be one burst, and say nothing of the interval.
const PINGS_FOR_A_RATE: u64 = 32;
/// How long a racer sleeps if it would otherwise spin on bytes that another is about to remove.
const NAP: Nanos = 50 * US;

/// How a server answers pings. Any racer may call it.
pub trait Pings: Sync {
    /// The ack, if the message is a ping. It must have no effect, since it may not be sent.
    fn ack(&self, message: &Message) -> Option<Message<'_>>;

    /// Called once for each ping that has been answered.
    fn answered(&self);
}

/// Lends racers to the connections of one server.
pub struct Responders {
    crew: Crew,
    races: AtomicUsize,
}

impl Responders {
    /// `None` unless the settings ask for race mode.
    pub fn for_settings(settings: &Settings) -> Option<Self> {
        Crew::for_settings(settings).map(|crew| Self { crew, races: 0.into() })
    }

    /// Answers for as long as nothing but whole pings come. All else stays in the socket for the caller,
    /// who must hold no part of a line. The caller keeps `not_before` for the next call.
    pub fn race(&self, socket: &Arc<TcpStream>, not_before: &mut Nanos, pings: &impl Pings) {
        if clock::now() < *not_before || !socket::await_readable(socket, clock::now() + IDLE) {
            return;
        }
        let Some(start) = start_of_ping(socket, pings) else { return };
        let is_first = std::mem::replace(not_before, clock::now() + RESTART) == 0;
        let enter = |races| (races < MAX_RACES).then_some(races + 1);
        if self.races.fetch_update(SeqCst, SeqCst, enter).is_ok() {
            // With no descriptors for the pipes, the caller answers.
            let _ = AnswerRace::new(socket, start, self.crew, pings).map(|it| it.run(is_first));
            self.races.fetch_sub(1, SeqCst);
        }
    }
}

fn write_ack(pings: &impl Pings, line: &[u8], reply: &mut Vec<u8>) -> bool {
    let ack = Message::parse(line).ok().and_then(|message| pings.ack(&message));
    ack.map(|ack| ack.write(reply)).is_some()
}

/// The position of the socket's first unread byte, if a ping begins there.
fn start_of_ping(socket: &TcpStream, pings: &impl Pings) -> Option<u64> {
    let mut seen = [0; PEEK_BYTES];
    let Snapshot { peeked, end } = peek::snapshot(socket, &mut seen)?;
    let newline = seen[..peeked.count].iter().position(|&byte| byte == b'\n')?;
    let start = end.checked_sub(peeked.count as u64);
    start.filter(|_| write_ack(pings, &seen[..newline], &mut Vec::new()))
}

/// How a racer has left.
enum Left {
    OthersGoOn,
    RaceIsOver,
}

/// What the racers of one connection share.
struct AnswerRace<'a, P> {
    socket: &'a TcpStream,
    pings: &'a P,
    answers: Answers<SocketPipe>,
    crew: Crew,
    began: Nanos,
    answered: AtomicU64,
    /// A byte in this pipe ends the race.
    ended: PipeReader,
    end: PipeWriter,
}

impl<'a, P: Pings> AnswerRace<'a, P> {
    fn new(socket: &'a Arc<TcpStream>, start: u64, crew: Crew, pings: &'a P) -> io::Result<Self> {
        let (ended, end) = io::pipe()?;
        let answers = Answers::new(start, pipes(socket, crew.for_heartbeats(SECOND))?);
        let (began, answered) = (clock::now(), 0.into());
        Ok(Self { socket, pings, answers, crew, began, answered, ended, end })
    }

    /// It depends on the interval, which only the pings themselves tell.
    fn affordable_racers(&self) -> usize {
        self.crew.for_heartbeats(match self.answered.load(SeqCst) {
            ..PINGS_FOR_A_RATE => SECOND,
            pings => (clock::now() - self.began) / pings,
        })
    }

    /// In a connection's first race they begin together, so that the first ack says that all of them are at
    /// work. In a later one each begins at once, since only a first ack is allowed more time.
    fn run(&self, is_first: bool) {
        let (cores, gate) = (&Cores::allowed(), &RwLock::new(()));
        std::thread::scope(|scope| {
            let _closed = is_first.then(|| gate.write());
            let (starting, all_started) = mpsc::channel::<()>();
            for index in 0..self.affordable_racers() {
                let starting = starting.clone();
                // Fewer will do, if the machine has no more threads to give.
                let _ = thread::timing_in(scope, "responder", move || {
                    cores.join_heartbeat_race(index);
                    drop(starting);
                    drop(gate.read());
                    match self.answer_pings(index) {
                        Ok(Left::OthersGoOn) => return,
                        Ok(Left::RaceIsOver) => {}
                        // Half an ack may be on the wire.
                        Err(_) => _ = self.socket.shutdown(Shutdown::Both),
                    }
                    let _ = (&self.end).write(&[0]);
                });
            }
            drop(starting);
            let _ = all_started.recv();
        });
    }

    fn answer_pings(&self, index: usize) -> io::Result<Left> {
        let mut seen = [0; PEEK_BYTES];
        let mut reply = Vec::with_capacity(PEEK_BYTES);
        while self.await_bytes() && !is_clogged(self.socket) {
            let Some(Snapshot { peeked, end }) = peek::snapshot(self.socket, &mut seen) else {
                break;
            };
            let ack = |line: &[u8], reply: &mut Vec<u8>| write_ack(self.pings, line, reply);
            let outcome = self.answers.answer(&seen[..peeked.count], end, &mut reply, ack)?;
            let mut removed = 0;
            self.answers.finish(|count| {
                removed = count;
                peek::discard(self.socket, count)
            })?;
            match outcome {
                Outcome::Answered(count) => {
                    self.answered.fetch_add(count as u64, SeqCst);
                    (0..count).for_each(|_| self.pings.answered());
                }
                Outcome::Beaten if removed == 0 && socket::unread_bytes(self.socket) > 0 => {
                    clock::sleep_until(clock::now() + NAP);
                }
                Outcome::Beaten => {}
                Outcome::Foreign => break,
            }
            if index >= self.affordable_racers() {
                return Ok(Left::OthersGoOn);
            }
        }
        Ok(Left::RaceIsOver)
    }

    /// False if the race is over.
    fn await_bytes(&self) -> bool {
        let mut sources =
            [self.socket.as_fd(), self.ended.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        let until = clock::now() + IDLE;
        while !socket::await_any(&mut sources, until) {
            if clock::now() >= until {
                return false;
            }
        }
        sources[1].any() == Some(false)
    }
}
