//! Builds a member from its parts, and starts and stops its threads.

use super::config::MemberConfig;
use super::http::access::AccessControl;
use super::http::metrics::{MetricSources, Metrics};
use super::http::{events::EventRoutes, kv::KvRoutes, members::MemberRoutes};
use super::http::{routes::Routes, server::HttpServer, tags::TagRoutes};
use super::port::{LineServer, MemberPort};
use super::runtime::committer::{Committer, CommitterParts, Patience, StoreHandle};
use super::runtime::gossiper::{Gossiper, GossiperParts, MembershipHandle};
use super::runtime::net::transport::Transport;
use super::runtime::operator::Operator;
use super::runtime::peer_handler::PeerHandler;
use super::runtime::readiness::Readiness;
use super::runtime::reporter::Reporter;
use super::runtime::storage::folder::{DataFolder, OpenedFolder};
use super::runtime::view::ViewPublisher;
use super::runtime::writer::StoreWriter;
use crate::runtime::storage::HUNG_AFTER;
use kvnode_detector::metrics::MetricsText;
use kvnode_detector::race::Responders;
use kvnode_detector::secure::credentials::Keyring;
use kvnode_detector::sinks::Sinks;
use kvnode_detector::wire::listener::Listener;
use kvnode_protocol::envelope::Envelope;
use kvnode_protocol::membership::{
    Membership, MembershipConfig, SavedMembership, SenderId, copy_is_running,
};
use kvnode_protocol::replication::HandoverOutcome;
use kvnode_support::os::clock;
use kvnode_support::thread;
use kvnode_values::rng::Rng;
use kvnode_values::tags::Tags;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// How long a member that stops waits for its goodbye to be delivered.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a member that has moved waits for an answer from its old address.
const OLD_ADDRESS_TIMEOUT: Duration = Duration::from_secs(1);

/// With a mistyped name, a member would be split off from its cluster.
fn refuse_other_name(saved: &SavedMembership, now: &MembershipConfig) -> io::Result<()> {
    match saved.cluster_name.as_ref().zip(now.cluster_name.as_ref()) {
        Some((before, now)) if before != now => Err(io::Error::other(format!(
            "--cluster_name is '{now}', and the data folder is of '{before}'. To rename a cluster, \
             first start each member without the flag"
        ))),
        _ => Ok(()),
    }
}

/// A folder that was last used at another address may be a copy. If the member still runs there,
/// this node must end before the cluster hears of it. The error is then `AddrInUse`.
fn refuse_if_copy(
    saved: &SavedMembership,
    now: &MembershipConfig,
    transport: &Transport,
) -> io::Result<()> {
    let Some(before) = saved.address.as_ref().filter(|&before| *before != now.address) else {
        return Ok(());
    };
    let from = SenderId { uid: saved.uid, cluster: saved.cluster, name: now.cluster_name.clone() };
    match transport.call(before, &Envelope { from, to: None, body: None }, OLD_ADDRESS_TIMEOUT) {
        Ok(answer) if answer.from.uid == saved.uid => {
            Err(io::Error::new(io::ErrorKind::AddrInUse, copy_is_running(before)))
        }
        _ => Ok(()),
    }
}

/// A member at work. It owns the threads, and no part refers back to it. Dropping it leaves the
/// cluster and releases the data folder. A thread that is stuck on the disk is left behind, and
/// keeps the folder locked until it ends.
pub struct RunningMember {
    membership: MembershipHandle,
    store: StoreHandle,
    writer: StoreWriter,
    readiness: Readiness,
    transport: Arc<Transport>,
    keyring: Arc<Keyring>,
    metrics: Arc<Metrics>,
    /// Kept until the member has stopped answering, so that no other process has its identity.
    _folder: Arc<DataFolder>,
    listener: Option<Listener>,
    threads: Vec<JoinHandle<()>>,
}

impl RunningMember {
    /// `on_stop` is called when the member has left the cluster, or has been made to.
    pub fn start(
        config: MemberConfig,
        socket: TcpListener,
        sinks: Sinks,
        debug: bool,
        on_stop: fn(),
    ) -> io::Result<Self> {
        let bound = socket.local_addr()?;
        let settings = config.membership(bound)?;
        let address = settings.address.clone();
        let keyring = Keyring::load(config.security_at(bound, &address), Some(address.host()))?;
        let access = AccessControl::new(keyring.clone(), bound, &address);
        let meter = sinks.meter.clone();
        let OpenedFolder { folder, saved, disk } = DataFolder::open(&config.data_dir)?;
        let folder = Arc::new(folder);
        let uid = saved.uid;
        let reporter = Reporter::new(sinks.events.clone(), debug);
        let transport = Transport::new(keyring.clone());
        refuse_other_name(&saved, &settings)?;
        refuse_if_copy(&saved, &settings, &transport)?;

        let held_deaths = saved.held_deaths.clone();
        let membership =
            Membership::new(settings, saved, clock::stamp(), Rng::from_entropy().bits());
        let publisher = ViewPublisher::new(membership.view(clock::stamp()));
        let view = publisher.reader();
        let committer = Committer::new(CommitterParts {
            config: config.replication,
            disk,
            patience: Patience::default(),
            view: view.clone(),
            transport: transport.clone(),
            reporter: reporter.clone(),
        })?;
        let gossiper = Gossiper::new(GossiperParts {
            membership,
            held_deaths,
            view: publisher,
            folder: folder.clone(),
            transport: transport.clone(),
            reporter: reporter.clone(),
            sinks,
            watcher_settings: config.watchers,
            on_stop,
        })?;

        let readiness = Readiness::new(gossiper.handle(), committer.handle(), transport.clone());
        let writer = StoreWriter::new(
            committer.handle(),
            view.clone(),
            transport.clone(),
            readiness.clone(),
            config.read_only,
        );
        let metrics = Arc::new(Metrics::new(MetricSources {
            membership: gossiper.handle(),
            store: committer.handle(),
            transport: transport.clone(),
            keyring: keyring.clone(),
            readiness: readiness.clone(),
            meter: meter.clone(),
        }));
        // Built before any thread starts, so that a later failure stops those that have.
        let mut running = Self {
            membership: gossiper.handle(),
            store: committer.handle(),
            writer,
            readiness,
            transport,
            keyring: keyring.clone(),
            metrics,
            _folder: folder.clone(),
            listener: None,
            threads: Vec::new(),
        };
        running.threads.push(thread::background("gossiper", move || gossiper.run())?);
        running.threads.push(thread::background("committer", move || {
            committer.run();
            drop(folder);
        })?);

        let http = HttpServer::new(access, running.routes(), reporter.clone());
        let peers = running.peer_handler();
        let lines = LineServer {
            uid: uid.to_string(),
            membership: running.membership.clone(),
            keyring: keyring.clone(),
            peers,
            reporter,
            meter,
            responders: config.watchers.as_ref().and_then(Responders::for_settings),
        };
        let port = MemberPort::new(http, lines, keyring, config.max_clients);
        running.listener = Some(Listener::start(socket, port.capacity(), Arc::new(port))?);
        Ok(running)
    }

    fn routes(&self) -> Routes {
        let Self { membership, store, writer, readiness, .. } = self;
        let view = membership.view_reader();
        Routes {
            kv: KvRoutes::new(store.clone(), writer.clone(), view, readiness.clone()),
            members: MemberRoutes(self.operator()),
            tags: TagRoutes(self.operator()),
            events: EventRoutes(membership.clone()),
            metrics: self.metrics.clone(),
            readiness: readiness.clone(),
        }
    }

    pub(super) fn operator(&self) -> Operator {
        let Self { membership, store, readiness, .. } = self;
        Operator {
            membership: membership.clone(),
            store: store.clone(),
            readiness: readiness.clone(),
        }
    }

    /// Writes what `GET /metrics` gives, for as long as it is kept.
    pub fn metrics(&self) -> impl Fn(&mut MetricsText) + Send + Sync + use<> {
        let metrics = self.metrics.clone();
        move |text| metrics.render(text)
    }

    /// Follows a change in its settings.
    pub fn configure_tags(&self, tags: Tags) -> io::Result<()> {
        let change = move |membership: &mut Membership, now| membership.configure_tags(now, tags);
        self.operator().ask_about_self(change)?.map_err(io::Error::other)
    }

    /// Reads the files of tokens and certificates again. False if there are none.
    pub fn reload(&self) -> io::Result<bool> {
        if !self.keyring.reload()? {
            return Ok(false);
        }
        // Its readiness then says at once whether the peers take the new credentials.
        self.membership.ask(|membership, now| membership.sync_with_everyone(now.mono));
        Ok(true)
    }

    fn peer_handler(&self) -> PeerHandler {
        PeerHandler::new(self.membership.clone(), self.store.clone(), self.writer.clone())
    }

    /// Hands its writes to a peer, and leaves the cluster. It calls `working` for as long as that makes
    /// progress. The error says what is left in the data folder alone.
    pub fn leave(&mut self, working: fn()) -> io::Result<()> {
        // It takes both the gossiper and the committer.
        if self.threads.len() < 2 || self.membership.view().stopping {
            return Ok(());
        }
        // One that is retired hands its writes over unasked.
        let is_retired = self.membership.view().retired;
        let is_stopping = self.membership.ask(|membership, _| membership.begin_to_stop());
        if is_stopping == Some(false) && !is_retired {
            return Ok(());
        }
        let outcome = loop {
            self.store.wake();
            match (self.store.gauges().handover, self.store.disk_trouble()) {
                (Some(outcome), _) => break Ok(outcome),
                (None, Some(trouble)) => break Err(trouble),
                (None, None) if !is_retired && !self.membership.view().stopping => {
                    break Err("it is too busy".into());
                }
                (None, None) => working(),
            }
            std::thread::sleep(Duration::from_millis(1));
        };
        let goodbye = match outcome {
            Ok(HandoverOutcome::Taken) => Membership::leave_after_handover,
            Ok(HandoverOutcome::Needless) => Membership::leave,
            _ => Membership::leave_with_writes,
        };
        self.membership.ask(goodbye);
        let advice = "Keep the data folder, and start this member again when another is up";
        Err(io::Error::other(match outcome {
            Ok(HandoverOutcome::Taken | HandoverOutcome::Needless) => return Ok(()),
            Ok(HandoverOutcome::Stuck(count)) => {
                format!("no other member has taken {count} of its writes. {advice}")
            }
            Err(why) => {
                format!("cannot tell whether other members have its writes: {why}. {advice}")
            }
        }))
    }

    /// Why it has stopped itself, if that is a failure.
    pub fn failure(&self) -> Option<String> {
        self.membership.failure()
    }

    pub(super) fn membership(&self) -> &MembershipHandle {
        &self.membership
    }

    pub(super) fn store(&self) -> &StoreHandle {
        &self.store
    }

    pub(super) fn writer(&self) -> &StoreWriter {
        &self.writer
    }

    pub(super) fn readiness(&self) -> &Readiness {
        &self.readiness
    }
}

impl Drop for RunningMember {
    fn drop(&mut self) {
        // A program that panics has crashed, and a goodbye would keep the others from acting on that.
        if !std::thread::panicking() {
            let _ = self.leave(|| ());
        }
        // Acks go on until the goodbye is out, so that nobody raises an alarm first.
        self.transport.threads.drain(GOODBYE_TIMEOUT);
        self.membership.stop();
        self.store.stop();
        let deadline = Instant::now() + Duration::from_nanos(HUNG_AFTER);
        self.threads.drain(..).for_each(|thread| thread::join_by(thread, deadline));
        self.listener = None;
        self.membership.close_subscriptions();
    }
}
