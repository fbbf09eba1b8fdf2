//! A seeded TCP proxy that delays, stalls, loses or swallows what passes through it.

mod entrance;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use entrance::Entrance;
use fdlab_model::link::{Link, RepeatedOutages};
use kvnode_detector::wire::client;
use kvnode_detector::wire::listener::{Listener, Service};
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::scoped as threads;
use kvnode_support::terminal::warn;
use kvnode_support::thread;
use kvnode_values::address::Address;
use kvnode_values::rng::Rng;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// Packets in flight in one direction; past it the sender waits, as on a real link.
const IN_FLIGHT: usize = 4096;
/// How often a target that refuses is tried again.
const PROBE_PERIOD: Nanos = 20 * MS;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Relays each connection to one target over an imitated link, until it is dropped.
pub struct Proxy {
    relay: Arc<Relay>,
    _listener: Listener,
    /// Dropping it ends the link's own outages.
    _running: Sender<()>,
}

/// What a proxy's connections share.
struct Relay {
    target: Address,
    link: Link,
    next_seed: AtomicU64,
    blackhole: AtomicBool,
    entrance: Arc<Entrance>,
}

/// What one read returned, and when to deliver it. No bytes stand for a close.
struct Packet {
    due: Nanos,
    bytes: Vec<u8>,
}

impl Proxy {
    pub fn start(socket: TcpListener, target: Address, link: Link, seed: u64) -> io::Result<Self> {
        let entrance = Arc::new(Entrance::new(&socket)?);
        let (running, stopped) = bounded(0);
        if let Some(outages) = link.outages {
            let entrance = entrance.clone();
            thread::timing("outages", move || {
                if let Err(error) = repeat(outages, &entrance, Rng::new(!seed), &stopped) {
                    warn(format!(
                        "the proxy cannot drop packets, so its outages have ended: {error}"
                    ));
                }
            })?;
        }
        let relay = Arc::new(Relay {
            target,
            link,
            next_seed: seed.into(),
            blackhole: false.into(),
            entrance,
        });
        Ok(Self {
            _listener: Listener::start(socket, 256, relay.clone())?,
            relay,
            _running: running,
        })
    }

    /// Until `end_outage`, every packet that is sent to the proxy is lost.
    pub(crate) fn begin_outage(&self) -> io::Result<()> {
        self.relay.entrance.begin_outage()
    }

    pub(crate) fn end_outage(&self) -> io::Result<()> {
        self.relay.entrance.end_outage()
    }

    /// From now on nothing enters the link, not even a close. What is in flight still arrives.
    pub(crate) fn blackhole(&self) {
        self.relay.blackhole.store(true, SeqCst);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.relay.entrance.close();
    }
}

/// Causes outages until the proxy stops. The calm between them varies, so that they meet every phase
/// of a heartbeat.
fn repeat(
    RepeatedOutages { length_ms, every_ms }: RepeatedOutages,
    entrance: &Entrance,
    mut rng: Rng,
    stopped: &Receiver<()>,
) -> io::Result<()> {
    let runs_for = |span| stopped.recv_timeout(span) == Err(RecvTimeoutError::Timeout);
    while runs_for(every_ms.saturating_sub(length_ms).duration().mul_f64(0.5 + rng.unit())) {
        entrance.begin_outage()?;
        runs_for(length_ms.duration());
        entrance.end_outage()?;
    }
    Ok(())
}

impl Service for Relay {
    fn serve(&self, near: &Arc<TcpStream>) {
        if let Err(error) = self.entrance.admit(near) {
            return warn(format!("the proxy cannot drop a connection's packets: {error}"));
        }
        // The kernel answered the client's handshake at once. Over the link it takes a round trip,
        // which counts where the client is in a race: to be refused, or to get past an outage.
        let handshake_done = clock::now() + self.round_trip();
        let far = match client::connect_to(&self.target, CONNECT_TIMEOUT) {
            Ok(far) => Arc::new(far),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                clock::sleep_until(handshake_done);
                return self.refuse_as_the_target_does(near);
            }
            Err(_) => return,
        };
        // The kernel loses only what comes in, so both ends must, for both peers' TCP to back off.
        if let Err(error) = self.entrance.admit(&far) {
            return warn(format!("the proxy cannot drop a connection's packets: {error}"));
        }
        if self.entrance.had_outage() {
            clock::sleep_until(handshake_done);
        }
        let _ = far.set_read_timeout(None);
        let mut seeds = Rng::new(self.next_seed.fetch_add(1, SeqCst));
        let out = Rng::new(seeds.bits());
        let back = Rng::new(seeds.bits());
        std::thread::scope(|scope| {
            match threads::spawn(scope, || self.carry(&far, near, back)) {
                Ok(_) => self.carry(near, &far, out),
                Err(error) => warn(format!("the proxy dropped a connection: {error}")),
            }
            // The client has gone, so nobody is left to see this close.
            let _ = far.shutdown(Shutdown::Both);
        });
    }
}

impl Relay {
    fn round_trip(&self) -> Nanos {
        (2.0 * self.link.typical_delay_ms() * MS as f64) as Nanos
    }

    /// Closes `near`, which cannot be refused any more, and refuses the connections after it until
    /// the target listens again.
    fn refuse_as_the_target_does(&self, near: &TcpStream) {
        let watches = !self.blackhole.load(SeqCst) && self.entrance.refuse();
        let _ = near.shutdown(Shutdown::Both);
        while watches && !self.entrance.is_closed() {
            clock::sleep_until(clock::now() + PROBE_PERIOD);
            if client::connect_to(&self.target, CONNECT_TIMEOUT).is_ok() {
                if let Err(error) = self.entrance.listen_again() {
                    warn(format!("the proxy cannot listen again: {error}"));
                }
                return;
            }
        }
    }

    fn delay(&self, rng: &mut Rng) -> Nanos {
        let Link { delay_ms, jitter_ms, stall_rate, stall_ms, .. } = self.link;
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
