//! Members behind a slow link, and what a member says of how far behind it is.

use super::{joining, launch, member};
use crate::support::{Dir, Node, listener, wait_until};
use kvnode_detector::wire::listener::{Listener, Service};
use nix::sys::signal::Signal;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// 1 Mbit/s.
const TIME_A_BYTE: Duration = Duration::from_micros(8);

/// Relays each connection slowly. Like a real proxy it takes all that it is given at once, so a
/// sender learns nothing from TCP.
#[derive(Default)]
struct Throttle {
    target: OnceLock<String>,
}

impl Service for Throttle {
    fn serve(&self, near: &Arc<TcpStream>) {
        let Some(Ok(far)) = self.target.get().map(TcpStream::connect) else { return };
        std::thread::scope(|scope| {
            scope.spawn(|| carry(&far, near));
            carry(near, &far);
        });
    }
}

fn carry(mut from: &TcpStream, mut to: &TcpStream) {
    let (sender, packets) = crossbeam_channel::unbounded::<Vec<u8>>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let _ = packets.iter().try_for_each(|packet| {
                std::thread::sleep(TIME_A_BYTE * packet.len() as u32);
                to.write_all(&packet)
            });
            let _ = to.shutdown(Shutdown::Both);
        });
        let mut buffer = [0; 8192];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = sender.send(buffer[..count].to_vec());
        }
        drop(sender);
    });
}

/// A member that its peers reach only through a throttle. The test itself reaches it directly.
struct DistantMember {
    node: Node,
    address: String,
    _throttle: Listener,
}

fn distant_member(dir: &Dir, id: &str) -> DistantMember {
    let (socket, address) = listener();
    let throttle = Arc::new(Throttle::default());
    let _throttle = Listener::start(socket, 256, throttle.clone()).unwrap();
    let node = member(dir, id, &format!("--advertise {address} --hb_timeout_ms 60000"));
    throttle.target.set(node.address()).unwrap();
    DistantMember { node, address, _throttle }
}

fn text(bytes: usize) -> String {
    format!("\"{}\"", "v".repeat(bytes - 2))
}

fn metric(node: &Node, name: &str) -> f64 {
    let body = node.get("/metrics").body;
    let value = body.lines().find_map(|line| line.strip_prefix(&format!("kvnode_{name} ")));
    value.unwrap_or_else(|| panic!("no {name}")).parse().unwrap()
}

#[test]
fn a_new_member_copies_a_value_that_takes_longer_than_any_timeout() {
    let dir = Dir::new();
    let a = distant_member(&dir, "a");
    let value = text(1_000_000);
    assert_eq!(a.node.http("PUT", "/kv/large", &value).status, 201);
    let b = member(&dir, "b", &format!("--peers {}", a.address));
    assert!(b.get("/kv/large").body == value);
}

#[test]
fn a_forwarded_write_may_take_longer_than_its_timeout_while_it_moves() {
    let dir = Dir::new();
    let a = distant_member(&dir, "a");
    let b = member(&dir, "b", &format!("--peers {} --hb_timeout_ms 60000", a.address));
    b.await_status("a", "alive");
    let value = text(450_000);
    assert_eq!(b.http("PUT", "/kv/k?lease=1", &value).status, 201);
    assert!(a.node.get("/kv/k").body == value);
}

#[test]
fn a_member_that_has_not_synced_says_so_in_its_export_and_its_lag() {
    let dir = Dir::new();
    let export = |node: &Node| dir.fdlab(&format!("kv export --force --addr {}", node.address()));
    let mut a = member(&dir, "a", "");
    a.http("PUT", "/kv/early", "1");
    assert_eq!((export(&a).stderr.as_str(), metric(&a, "replication_lag_seconds")), ("", 0.0));

    joining(&dir, "b", &a, "").end(Signal::SIGKILL);
    a.http("PUT", "/kv/late", "2");
    a.end(Signal::SIGKILL);
    let before_start = Instant::now();
    let b = member(&dir, "b", "");
    let after_start = Instant::now();
    dir.run(crate::support::FDLAB, &format!("kv export --addr {}", b.address()))
        .assert_refused(1, "cannot ask a ");
    let stale = export(&b);
    assert_eq!(stale.stdout.lines().count(), 1);
    assert!(stale.stderr.contains("has not synced"), "{}", stale.stderr);
    let at_least = after_start.elapsed().as_secs_f64();
    let lag = metric(&b, "replication_lag_seconds");
    assert!((at_least..before_start.elapsed().as_secs_f64()).contains(&lag), "{lag}");

    let _a = launch(&dir, "a", &format!("--peers {}", b.address()));
    wait_until("a whole export with no warning", || {
        let fresh = export(&b);
        fresh.stdout.lines().count() == 2 && fresh.stderr.is_empty()
    });
}
