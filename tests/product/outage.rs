//! Lost packets and wedged connections, which a detector with `--recover` rides out.

use crate::support::{Dir, Line, Node, WAIT_LIMIT, listener, wait_until};
use kvnode_support::os::socket::drop_incoming;
use nix::sys::signal::Signal;
use serde_json::json;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// A peer that answers every ping, behind a link on which the kernel really loses packets.
struct LossyPeer {
    address: String,
    socket: TcpListener,
    connections: Arc<Mutex<Vec<TcpStream>>>,
}

impl LossyPeer {
    fn start() -> Self {
        let (socket, address) = listener();
        let connections = Arc::new(Mutex::new(Vec::new()));
        let (accepting, accepted) = (socket.try_clone().unwrap(), connections.clone());
        std::thread::spawn(move || {
            for mut stream in accepting.incoming().flatten() {
                accepted.lock().unwrap().push(stream.try_clone().unwrap());
                let pings =
                    BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
                let ack = b"{\"type\":\"HEARTBEAT_ACK\"}\n";
                std::thread::spawn(move || pings.for_each(|_| drop(stream.write_all(ack))));
            }
        });
        Self { address, socket, connections }
    }

    fn lose_packets_for(&self, outage: Duration) {
        for dropping in [true, false] {
            drop_incoming(&self.socket, dropping).unwrap();
            for stream in self.connections.lock().unwrap().iter() {
                drop_incoming(stream, dropping).unwrap();
            }
            std::thread::sleep(outage * dropping.into());
        }
    }
}

fn detector(dir: &Dir, peer: &str, flags: &str) -> Node {
    dir.node("a", &format!("--role detector --peer_addr {peer} --hb_interval_ms 50 {flags}"))
}

/// TCP sends again after about 0.2, 0.6, 1.4, 3.0 and 6.4 s, or after 0.4, 0.8, 1.6, 3.3 and 6.6.
#[test]
fn an_outage_that_tcp_would_stretch_past_the_timeout_is_survived_only_with_recovery() {
    std::thread::scope(|scope| {
        for (flags, deaths) in [("--recover", 0), ("--recover --check_mode race", 0), ("", 1)] {
            scope.spawn(move || {
                let (dir, peer) = (Dir::new(), LossyPeer::start());
                let a = detector(&dir, &peer.address, &format!("--hb_timeout_ms 6000 {flags}"));
                a.await_event("hb_ack_recv", 3);
                peer.lose_packets_for(Duration::from_millis(3800));
                a.await_more("hb_ack_recv", 3);
                assert_eq!(a.events("declared_dead").len(), deaths, "{flags}");
            });
        }
    });
}

#[test]
fn an_ack_on_a_fresh_connection_counts_and_the_pings_move_there() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let a = detector(&dir, &peer, "--hb_timeout_ms 60000 --recover");
    let _wedged = socket.accept().unwrap();
    let mut fresh = Line::new(socket.accept().unwrap().0);
    for _ in 0..5 {
        let ping = fresh.receive();
        fresh.send(format!("{}\n", json!({ "type": "HEARTBEAT_ACK", "seq": ping["seq"] })));
    }
    a.await_event("hb_ack_recv", 5);
    assert!(a.events("declared_dead").is_empty());
}

#[test]
fn after_a_death_a_silent_connection_is_closed_for_a_peer_that_serves_one_at_a_time() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let a = detector(&dir, &peer, "--hb_timeout_ms 200 --recover");
    let mut wedged = Line::new(socket.accept().unwrap().0);
    let began = Instant::now();
    while !wedged.receive().is_null() {
        assert!(began.elapsed() < WAIT_LIMIT, "it stays open");
    }
    a.await_event("declared_dead", 1);
}

#[test]
fn a_peer_that_is_only_stopped_gets_few_connections() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let mut a = detector(&dir, &peer, "--hb_timeout_ms 3000 --recover");
    a.await_event("declared_dead", 1);
    let intervals = a.events("hb_ping_sent").len();
    a.end(Signal::SIGKILL);
    socket.set_nonblocking(true).unwrap();
    let connections = socket.incoming().map_while(Result::ok).count();
    assert!((2..=12).contains(&connections), "{connections} in {intervals} intervals");
}

#[test]
fn an_error_that_comes_on_every_retry_is_logged_once() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let mut a = detector(&dir, &peer, "--hb_timeout_ms 60000 --recover");
    for mut stream in socket.incoming().flatten().take(10) {
        // A spare connection may have been reset already.
        let _ = BufReader::new(&stream).read_line(&mut String::new());
        let _ = stream.write_all(b"{\"type\":\"ERROR\",\"error\":\"too many connections\"}\n");
    }
    wait_until("the error", || !a.events("peer_error").is_empty());
    a.end(Signal::SIGTERM);
    assert_eq!(a.events("peer_error").len(), 1);
    // It was closed, or reset.
    assert!((1..=3).contains(&a.events("peer_disconnected").len()));
}
