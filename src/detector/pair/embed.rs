//! The pair, for programs that embed it.

use super::{Detector, PairService, Target};
use crate::detect::{Settings, Verdict, VerdictKind};
use crate::sinks::{Sinks, VerdictSink};
use crate::wire::listener::Listener;
use kvnode_support::os::clock;
use kvnode_support::queue::notifier::Notifier;
use kvnode_values::address::Address;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::time::Duration;
use std::{fmt, io};

pub(crate) const QUEUED_EVENTS: usize = 4096;

/// A change in what a [`PeerDetector`] believes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PeerEvent {
    /// The peer has been silent past its deadline or, with crash evidence, its process is gone.
    Dead,
    /// A peer that was declared dead answers again.
    Alive,
    /// Only for a [`Worker`](crate::star::Worker): its leader has declared it dead, or another process has
    /// taken its id. The tasks that it held may have been given to others, so drop them.
    Dismissed,
}

/// Pings one peer, and says when it falls silent and when it returns. Dropping it stops it.
///
/// ```
/// use kvnode::{PeerDetector, PeerEvent, Responder, Settings};
/// use std::{sync::mpsc, time::Duration};
///
/// let peer = Responder::start("127.0.0.1:0")?;
/// let settings = Settings::new(Duration::from_millis(20), Duration::from_millis(200));
/// let (sender, events) = mpsc::channel();
/// let detector = PeerDetector::start(&peer.local_addr().to_string(), settings, move |event| {
///     let _ = sender.send(event);
/// })?;
///
/// drop(peer);
/// assert_eq!(events.recv()?, PeerEvent::Dead);
/// assert!(detector.is_dead());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct PeerDetector(Detector);

impl PeerDetector {
    /// Starts watching `peer` (`host:port`), which need not be up yet. `on_event` runs on a thread
    /// of its own, so it may be slow or panic without harming detection.
    pub fn start(
        peer: &str,
        settings: Settings,
        on_event: impl FnMut(PeerEvent) + Send + 'static,
    ) -> io::Result<Self> {
        let address = Address::from_argument(peer)?;
        let sinks =
            Sinks::without_log(Notifier::start(QUEUED_EVENTS, settings.delivery(), on_event)?);
        Detector::start(settings, Target::new(peer, address, true, &settings), sinks).map(Self)
    }

    /// Whether the peer is declared dead at this moment.
    pub fn is_dead(&self) -> bool {
        self.0.is_dead()
    }

    /// `None` until the peer has answered once.
    pub fn time_since_last_heartbeat(&self) -> Option<Duration> {
        self.0.last_ack().map(|at| Duration::from_nanos(clock::now().saturating_sub(at)))
    }
}

impl Drop for PeerDetector {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl fmt::Debug for PeerDetector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerDetector").field("dead", &self.is_dead()).finish_non_exhaustive()
    }
}

impl VerdictSink for Notifier<PeerEvent> {
    fn queue(&self, verdict: &Verdict) {
        self.push(match verdict.kind {
            VerdictKind::Dead => PeerEvent::Dead,
            VerdictKind::Alive => PeerEvent::Alive,
            VerdictKind::Dismissed => PeerEvent::Dismissed,
            // A pair's acks carry no generation.
            VerdictKind::Restarted => return,
        });
    }

    fn wake(&self) {
        self.flush();
    }
}

/// Answers a [`PeerDetector`]'s pings for as long as it is kept. It stores nothing.
pub struct Responder {
    address: SocketAddr,
    _listener: Listener,
}

impl Responder {
    /// Listens on `address`; port 0 picks a free one.
    pub fn start(address: impl ToSocketAddrs) -> io::Result<Self> {
        Self::serve(address, PairService::new(0, None, Default::default()))
    }

    /// The same, for a detector with these settings. With [`Settings::race_at_deadline`], several
    /// threads race to answer, which a timeout of a few milliseconds needs on a busy machine.
    pub fn start_for(address: impl ToSocketAddrs, settings: Settings) -> io::Result<Self> {
        Self::serve(address, PairService::new(0, None, Default::default()).racing_as(&settings))
    }

    fn serve(address: impl ToSocketAddrs, service: PairService) -> io::Result<Self> {
        let socket = TcpListener::bind(address)?;
        let address = socket.local_addr()?;
        Ok(Self { address, _listener: Listener::start_lines(socket, 1024, service)? })
    }

    /// The address that it really listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Responder").field(&self.address).finish()
    }
}
