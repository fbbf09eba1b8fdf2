//! One load generator for our nodes and for Redis, so that neither gets the better client.

use super::launch::wait::{is_listening, wait_for};
use kvnode_detector::wire::client;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_support::scoped as threads;
use kvnode_values::rng::Rng;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// How many clients the benchmarks use.
pub const CLIENTS: usize = 32;
const KEYS: u64 = 10_000;
const VALUE: &str = "0123456789abcdef0123456789abcdef";

/// What a server under load speaks: our JSON lines, or Redis's protocol.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LoadProtocol {
    Lines,
    Redis,
}

/// Connections that send GET and SET, each as soon as its last was answered.
#[derive(Clone, Copy)]
pub struct ClientLoad<'a> {
    pub protocol: LoadProtocol,
    /// The clients are dealt out among these.
    pub servers: &'a [SocketAddr],
    pub clients: usize,
    /// Each thread keeps one request open on each of its share of the clients.
    pub threads: usize,
    pub set_share: f64,
}

impl ClientLoad<'_> {
    /// Answers a second.
    pub fn run_for(&self, span: Nanos) -> io::Result<f64> {
        let until = clock::now() + span;
        self.run(&|| clock::now() < until)
    }

    /// Like `run_for`, for servers that may still be starting, and for as long as `go_on` holds.
    pub(crate) fn run_when_listening(&self, go_on: impl Fn() -> bool + Sync) -> io::Result<f64> {
        wait_for(SECOND, || self.servers.iter().all(|&server| is_listening(server)).then_some(()));
        self.run(&go_on)
    }

    fn run(&self, go_on: &(impl Fn() -> bool + Sync)) -> io::Result<f64> {
        let started = clock::now();
        let answers = threads::each(0..self.threads, |thread| self.drive(thread, go_on))?;
        let answers: io::Result<u64> = answers.into_iter().sum();
        Ok(answers? as f64 * SECOND as f64 / (clock::now() - started) as f64)
    }

    fn drive(&self, thread: usize, go_on: impl Fn() -> bool) -> io::Result<u64> {
        let connect = |n: usize| {
            client::connect(&[self.servers[n % self.servers.len()]], Duration::from_secs(10))
        };
        let mut streams: Vec<_> =
            (thread..self.clients).step_by(self.threads).map(connect).collect::<io::Result<_>>()?;
        let mut rng = Rng::new(thread as u64);
        let mut request = Vec::new();
        let mut answers = 0;
        for stream in &mut streams {
            self.send(stream, &mut rng, &mut request)?;
        }
        while go_on() {
            for stream in &mut streams {
                self.receive(stream)?;
                self.send(stream, &mut rng, &mut request)?;
                answers += 1;
            }
        }
        streams.iter_mut().try_for_each(|stream| self.receive(stream)).map(|()| answers)
    }

    fn send(&self, stream: &mut TcpStream, rng: &mut Rng, request: &mut Vec<u8>) -> io::Result<()> {
        let key = rng.below(KEYS);
        request.clear();
        match (self.protocol, rng.chance(self.set_share)) {
            (LoadProtocol::Lines, true) => {
                writeln!(request, r#"{{"type":"KV_SET","key":"k{key:05}","value":"{VALUE}"}}"#)
            }
            (LoadProtocol::Lines, false) => {
                writeln!(request, r#"{{"type":"KV_GET","key":"k{key:05}"}}"#)
            }
            (LoadProtocol::Redis, true) => {
                write!(request, "*3\r\n$3\r\nSET\r\n$6\r\nk{key:05}\r\n$32\r\n{VALUE}\r\n")
            }
            (LoadProtocol::Redis, false) => {
                write!(request, "*2\r\n$3\r\nGET\r\n$6\r\nk{key:05}\r\n")
            }
        }?;
        stream.write_all(request)
    }

    /// On loopback an answer this small comes in one piece.
    fn receive(&self, stream: &mut TcpStream) -> io::Result<()> {
        let mut buffer = [0; 256];
        let count = stream.read(&mut buffer)?;
        match &buffer[..count] {
            [b'+' | b'$', .., b'\n'] => Ok(()),
            answer if answer.starts_with(b"{\"type\":\"KV_") && answer.ends_with(b"\n") => Ok(()),
            other => Err(io::Error::other(format!(
                "unexpected answer: {}",
                String::from_utf8_lossy(other)
            ))),
        }
    }
}
