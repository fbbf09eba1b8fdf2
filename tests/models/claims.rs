//! The racers' claims on a ping and on a socket.

use crate::answers::{Answers, Outcome};
use crate::explore;
use crate::relay::{Relay, Stage};
use loom::sync::Mutex;
use loom::thread;
use std::io;
use std::sync::Arc;

/// What has been written to a socket.
type Stream = Arc<Mutex<Vec<u8>>>;

/// A pipe into a stream. As in the kernel, each call is one step.
struct Pipe {
    held: Mutex<Vec<u8>>,
    stream: Stream,
}

impl Stage for Pipe {
    fn fill(&self, bytes: &[u8]) -> io::Result<()> {
        self.held.lock().unwrap().extend(bytes);
        Ok(())
    }

    fn forward(&self) -> io::Result<()> {
        let mut held = self.held.lock().unwrap();
        if !held.is_empty() {
            self.stream.lock().unwrap().append(&mut held);
        }
        Ok(())
    }

    fn clear(&self) {
        self.held.lock().unwrap().clear();
    }
}

fn pipes(stream: &Stream, racers: usize) -> Vec<Pipe> {
    (0..=racers).map(|_| Pipe { held: Mutex::default(), stream: stream.clone() }).collect()
}

/// Each racer wakes for the pings in its list.
fn race_for_pings(racers: &'static [&'static [u8]]) {
    let stream = Stream::default();
    let relay = Arc::new(Relay::new(0, pipes(&stream, racers.len())));
    let start = |&numbers: &&'static [u8]| {
        let (relay, stream) = (relay.clone(), stream.clone());
        let send = move |&number: &u8| {
            let won = relay.claim_up_to(number.into(), &[number]).unwrap();
            relay.flush().unwrap();
            // Wherever the winner stands still, the ping has gone.
            assert!(stream.lock().unwrap().last() >= Some(&number));
            won
        };
        thread::spawn(move || numbers.iter().copied().filter(send).collect::<Vec<_>>())
    };
    let threads: Vec<_> = racers.iter().map(start).collect();
    let mut won: Vec<_> = threads.into_iter().flat_map(|it| it.join().unwrap()).collect();
    won.sort_unstable();
    assert!(won.is_sorted_by(|a, b| a < b), "a ping was won twice: {won:?}");
    assert_eq!(*stream.lock().unwrap(), won);
}

#[test]
fn each_ping_goes_at_most_once_and_in_order_and_waits_for_no_racer() {
    explore(3, || race_for_pings(&[&[1, 2], &[1, 3]]));
    explore(2, || race_for_pings(&[&[1], &[1], &[2]]));
}

/// What a socket has received, and how much of it has been taken out.
#[derive(Default)]
struct Inbox {
    received: Vec<u8>,
    removed: usize,
}

/// One connection. A digit is a ping, and is answered with itself.
struct Connection {
    inbox: Mutex<Inbox>,
    answers: Answers<Pipe>,
}

impl Connection {
    /// One wake of a responder. Returns how many pings it answered.
    fn respond(&self) -> usize {
        let inbox = self.inbox.lock().unwrap();
        let (seen, end) = (inbox.received[inbox.removed..].to_vec(), inbox.received.len() as u64);
        drop(inbox);
        let ack = |line: &[u8], reply: &mut Vec<u8>| {
            reply.push(line[0]);
            line[0].is_ascii_digit()
        };
        let outcome = self.answers.answer(&seen, end, &mut Vec::new(), ack).unwrap();
        let remove = |count| {
            self.inbox.lock().unwrap().removed += count;
            Ok(())
        };
        self.answers.finish(remove).unwrap();
        if let Outcome::Answered(count) = outcome { count } else { 0 }
    }
}

/// One ping is there, and `later` comes while two responders race. Returns the answers, and what is left
/// for the connection's own thread.
fn race_for_answers(later: &'static str) -> [String; 2] {
    let stream = Stream::default();
    let inbox = Mutex::new(Inbox { received: b"1\n".into(), removed: 0 });
    let connection = Arc::new(Connection { inbox, answers: Answers::new(0, pipes(&stream, 2)) });
    let other = connection.clone();
    let other = thread::spawn(move || other.respond());
    let mut answered = connection.respond();
    connection.inbox.lock().unwrap().received.extend(later.bytes());
    answered += connection.respond() + other.join().unwrap();
    let (stream, inbox) = (stream.lock().unwrap(), connection.inbox.lock().unwrap());
    assert_eq!(answered, stream.len());
    [&stream[..], &inbox.received[inbox.removed..]].map(|it| String::from_utf8_lossy(it).into())
}

#[test]
fn each_ping_is_answered_once_and_in_order_and_all_else_stays_in_the_socket() {
    explore(3, || assert_eq!(race_for_answers("2\n3\n"), ["123", ""]));
    explore(3, || assert_eq!(race_for_answers("get\n"), ["1", "get\n"]));
    explore(3, || assert_eq!(race_for_answers("2"), ["1", "2"]));
}
