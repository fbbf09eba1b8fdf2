//! Thousands of workers, each on its own connection, simulated by one thread.

use kvnode_detector::wire::client;
use kvnode_detector::wire::framing::{Lines, MAX_LINE};
use kvnode_detector::wire::link::{Caller, Link};
use kvnode_detector::wire::message::{Message, WorkerPing};
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_values::millis::Millis;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

/// One simulated worker and its connection.
struct PooledWorker {
    id: String,
    link: Link,
    answers: Lines,
    ping: Vec<u8>,
    silent: bool,
    leaving: bool,
}

/// Simulated workers of one leader. They ping only while `run` runs.
pub(super) struct WorkerPool {
    leader: SocketAddr,
    pub caller: Caller,
    interval: Nanos,
    /// A slot is empty until its first turn.
    workers: Vec<Option<PooledWorker>>,
    origin: Nanos,
    turns: u64,
    pub joined: u64,
    pub left: u64,
}

impl WorkerPool {
    pub(super) fn new(leader: SocketAddr, count: usize, interval: Nanos) -> Self {
        let workers = (0..count).map(|_| None).collect();
        Self {
            leader,
            caller: Caller::default(),
            interval,
            workers,
            origin: clock::now(),
            turns: 0,
            joined: 0,
            left: 0,
        }
    }

    fn join(&mut self) -> io::Result<PooledWorker> {
        let stream = client::connect(&[self.leader], Duration::from_secs(5))?;
        let link = self.caller.open(stream, &self.leader.ip().to_string())?;
        let mut answers = Lines::new(MAX_LINE);
        while link.is_in_handshake() && link.fill(&mut answers, &mut &*link.socket)? > 0 {}
        link.socket.set_nonblocking(true)?;
        self.joined += 1;
        let id = format!("w{}", self.joined);
        let hb_interval_ms = Some(Millis::from_nanos(self.interval));
        let ping = WorkerPing {
            worker_id: (&id).into(),
            generation: Some(1),
            hb_interval_ms,
            ..Default::default()
        };
        Ok(PooledWorker {
            ping: Message::WorkerPing(ping).to_line(),
            id,
            link,
            answers,
            silent: false,
            leaving: false,
        })
    }

    /// Lets every worker ping in turn, evenly spread, for `span`. At most `joins` empty slots are
    /// filled in an interval, and on every `churn`-th turn a worker leaves and frees its slot.
    pub(super) fn run(&mut self, span: Nanos, joins: usize, churn: Option<u64>) -> io::Result<()> {
        let until = clock::now() + span;
        let count = self.workers.len() as u64;
        let mut joins_left = joins;
        while clock::now() < until {
            let due = (u128::from(clock::now() - self.origin) * u128::from(count)
                / u128::from(self.interval)) as u64;
            while self.turns < due {
                let slot = (self.turns % count) as usize;
                if slot == 0 {
                    joins_left = joins;
                }
                self.turns += 1;
                let is_free = self.workers[slot].as_ref().is_none_or(|worker| worker.leaving);
                let joins_now = joins_left > 0 && is_free;
                if joins_now {
                    joins_left -= 1;
                    self.workers[slot].iter_mut().try_for_each(PooledWorker::drain)?;
                    self.workers[slot] = Some(self.join()?);
                }
                let Some(worker) = self.workers[slot].as_mut().filter(|w| !w.silent && !w.leaving)
                else {
                    continue;
                };
                worker.drain()?;
                // Shifted each cycle, so that the same slots do not always leave.
                let its_turn = |every| (self.turns + self.turns / count).is_multiple_of(every);
                // A leader reports no leave of a worker that has never pinged.
                worker.leaving = !joins_now && churn.is_some_and(its_turn);
                if worker.leaving {
                    self.left += 1;
                    let goodbye =
                        Message::Leave { worker_id: (&worker.id).into(), generation: Some(1) };
                    worker.link.send(&goodbye.to_line())?;
                } else {
                    worker.link.send(&worker.ping)?;
                }
            }
            clock::sleep_until(clock::now() + MS);
        }
        Ok(())
    }

    /// Has `count` workers send one last ping in a burst, so that their deadlines fall together.
    pub(super) fn silence(&mut self, count: usize) -> io::Result<Vec<String>> {
        let chosen = self.workers.iter_mut().flatten().filter(|worker| !worker.leaving).take(count);
        let silence_one = |worker: &mut PooledWorker| {
            worker.silent = true;
            worker.link.send(&worker.ping).map(|()| worker.id.clone())
        };
        chosen.map(silence_one).collect()
    }
}

impl PooledWorker {
    /// Reads what the leader has answered since the last turn.
    fn drain(&mut self) -> io::Result<()> {
        match self.link.fill(&mut self.answers, &mut &*self.link.socket) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Ok(0) => return Err(io::Error::other("the leader closed a connection")),
            result => result?,
        };
        while let Some(line) = self.answers.next_line() {
            if let Ok(Message::Error { error }) = Message::parse(line) {
                return Err(io::Error::other(format!("the leader refused: {error}")));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::{TcpListener, TcpStream};

    #[test]
    fn every_worker_that_is_counted_as_leaving_has_pinged_and_said_goodbye() {
        let leader = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut pool = WorkerPool::new(leader.local_addr().unwrap(), 10, 10 * MS);
        let address = pool.leader;
        let accept = std::thread::spawn(move || {
            let said = leader.incoming().map(|stream| stream.unwrap());
            let readers = said.map(|stream| {
                let has_words = stream.peek(&mut [0]).unwrap() > 0;
                has_words.then(|| std::thread::spawn(|| io::read_to_string(stream).unwrap()))
            });
            readers.map_while(|reader| reader).collect::<Vec<_>>()
        });
        while pool.left < 10 {
            pool.run(10 * MS, 10, Some(3)).unwrap();
        }
        let left = pool.left;
        drop(pool);
        // A connection that says nothing ends the accepting.
        TcpStream::connect(address).unwrap();
        let readers = accept.join().unwrap().into_iter();
        let said: Vec<_> = readers.map(|reader| reader.join().unwrap()).collect();
        assert!(said.iter().all(|lines| lines.lines().next().unwrap().contains("WORKER_PING")));
        assert_eq!(said.iter().filter(|lines| lines.contains("LEAVE")).count() as u64, left);
    }
}
