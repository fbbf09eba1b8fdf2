//! A seeded TCP proxy that delays, stalls or swallows what passes through it.

use crate::model::link::Link;
use crossbeam_channel::bounded;
use kvnode::internal::base::rng::Rng;
use kvnode::internal::base::thread;
use kvnode::internal::os::clock::{self, MS, Nanos};
use kvnode::internal::wire::client::Address;
use kvnode::internal::wire::listener::{Listener, Service};
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// Packets in flight in one direction; past it the sender waits, as on a real link.
const IN_FLIGHT: usize = 4096;

/// Relays each connection to one target over an imitated link, until it is dropped.
pub(crate) struct Proxy {
    relay: Arc<Relay>,
    _listener: Listener,
}

/// What a proxy's connections share.
struct Relay {
    target: Address,
    link: Link,
    next_seed: AtomicU64,
    blackhole: AtomicBool,
}

/// What one read returned, and when to deliver it. No bytes stand for a close.
struct Packet {
    due: Nanos,
    bytes: Vec<u8>,
}

impl Proxy {
    pub(crate) fn start(
        socket: TcpListener,
        target: Address,
        link: Link,
        seed: u64,
    ) -> io::Result<Self> {
        let relay =
            Arc::new(Relay { target, link, next_seed: seed.into(), blackhole: false.into() });
        Ok(Self { _listener: Listener::start(socket, 256, relay.clone())?, relay })
    }

    /// From now on nothing enters the link, not even a close. What is in flight still arrives.
    pub(crate) fn blackhole(&self) {
        self.relay.blackhole.store(true, SeqCst);
    }
}

impl Service for Relay {
    fn serve(&self, near: &Arc<TcpStream>) {
        let Ok(far) = self.target.connect(Duration::from_secs(5)) else { return };
        let _ = far.set_read_timeout(None);
        let mut seeds = Rng::new(self.next_seed.fetch_add(1, SeqCst));
        let out = Rng::new(seeds.bits());
        let back = Rng::new(seeds.bits());
        std::thread::scope(|scope| {
            scope.spawn(|| self.carry(&far, near, back));
            self.carry(near, &far, out);
            // The client has gone, so nobody is left to see this close.
            let _ = far.shutdown(Shutdown::Both);
        });
    }
}

impl Relay {
    fn delay(&self, rng: &mut Rng) -> Nanos {
        let Link { delay_ms, jitter_ms, stall_rate, stall_ms } = self.link;
        let stall = if rng.chance(stall_rate) { stall_ms } else { 0.0 };
        ((delay_ms + jitter_ms * rng.unit() + stall) * MS as f64) as Nanos
    }

    /// Packets leave in order, so a stalled one holds up all behind it, as a lost segment does.
    fn carry(&self, mut from: &TcpStream, to: &TcpStream, mut rng: Rng) {
        let (sender, queue) = bounded::<Packet>(IN_FLIGHT);
        let Ok(mut to) = to.try_clone() else { return };
        let deliver = thread::timing("proxy", move || {
            for Packet { due, bytes } in queue {
                clock::sleep_until(due);
                if bytes.is_empty() || to.write_all(&bytes).is_err() {
                    let _ = to.shutdown(Shutdown::Both);
                    return;
                }
            }
        });
        let mut buffer = [0; 8192];
        loop {
            let count = match from.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.unwrap_or(0),
            };
            let packet = Packet {
                due: clock::now() + self.delay(&mut rng),
                bytes: buffer[..count].to_vec(),
            };
            if (!self.blackhole.load(SeqCst) && sender.send(packet).is_err()) || count == 0 {
                break;
            }
        }
        drop(sender);
        let _ = deliver.map(|thread| thread.join());
    }
}
