//! Assembles each role from the layers below.

use super::config::{self, Config, ListenAddress, Role};
use super::flags;
use super::security::{self, INSECURE};
use kvnode_detector::eventlog::{Event, Log, name};
use kvnode_detector::metrics::{Meter, MetricsText};
use kvnode_detector::pair::{Detector, PairService, Target};
use kvnode_detector::secure::Security;
use kvnode_detector::secure::credentials::Keyring;
use kvnode_detector::sinks::Sinks;
use kvnode_detector::star::{
    Leader, LeaderService, RunningSaver, RunningWorker, Saver, VerdictConsumers, WorkerParts,
    leader_keyring,
};
use kvnode_detector::wire::link::Caller;
use kvnode_detector::wire::listener::{LineService, Listener};
use kvnode_support::cli::{Args, Context, Result, usage};
use kvnode_support::terminal::warn;
use kvnode_values::address::Address;
use kvnode_values::tags::Tags;
use kvnode_values::timing::TIMEOUTS_MS;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

/// What the node opens for a role.
pub(crate) struct Parts {
    pub socket: Option<TcpListener>,
    pub log: Log,
    /// The log, with verdicts also going to the `--on_event` command.
    pub sinks: Sinks,
}

/// Writes a role's metrics, from any thread.
pub(crate) type MetricsSource = Box<dyn Fn(&mut MetricsText) + Send + Sync>;

/// What the node may ask of a role that runs.
pub(crate) trait RunningRole {
    fn metrics(&self) -> MetricsSource;

    /// Follows a change in the flags. A role that has no tags was warned of that at the start.
    fn change_tags(&self, _: Tags) -> Result<()> {
        Ok(())
    }

    /// False if it has none in files.
    fn reload_credentials(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Ends it, and gives its `node_stop` event.
    fn stop(self: Box<Self>) -> Result<Event>;
}

/// Starts a role whose flags have been checked.
pub(crate) type Start = Box<dyn FnOnce(Parts) -> Result<Box<dyn RunningRole>>>;

/// Checks the role's own flags now, so that a usage error comes before anything is opened.
pub(crate) fn prepare(args: &Args, config: &Config) -> Result<Start> {
    match config.role {
        Role::Detector | Role::Monitored => pair(args, config),
        Role::Leader => leader(args, config),
        Role::Worker => worker(args, config),
        #[cfg(feature = "cluster")]
        Role::Member => super::member::prepare(args, config),
        #[cfg(not(feature = "cluster"))]
        Role::Member => usage("--role member needs a build with the default feature 'cluster'"),
    }
}

/// A member's id depends on the port that it was given.
#[cfg_attr(not(feature = "cluster"), expect(unused_variables))]
pub(crate) fn node_id(args: &Args, config: &Config, bound: Option<SocketAddr>) -> Result<String> {
    #[cfg(feature = "cluster")]
    if let (Role::Member, Some(bound)) = (config.role, bound) {
        return super::member::id(args, config, bound);
    }
    Ok(config.identity.node_id.clone())
}

fn listen(
    socket: Option<TcpListener>,
    limit: usize,
    service: impl LineService,
) -> Result<Option<Listener>> {
    let start = |socket| Listener::start_lines(socket, limit, service);
    socket.map(start).transpose().context("cannot start the listener")
}

/// The peer that a detector or a worker pings.
struct PeerFlags {
    id: String,
    address: Address,
}

fn peer(args: &Args, default_id: &str) -> Result<PeerFlags> {
    let id = config::name(flags::PEER_ID, args.text(flags::PEER_ID).unwrap_or(default_id))?;
    Ok(PeerFlags { id, address: args.get(flags::PEER_ADDR)? })
}

fn pair(args: &Args, config: &Config) -> Result<Start> {
    let &Config { settings, max_connections, recover, .. } = config;
    let peer = (config.role == Role::Detector).then(|| peer(args, "B")).transpose()?;
    let store_bytes =
        args.number::<usize>(flags::MAX_STORE_MB, 0..=1 << 20)?.saturating_mul(1 << 20);
    let log_kv = args.on(flags::LOG_KV)?;
    let insecure = args.on(INSECURE)?;
    Ok(Box::new(move |Parts { socket, log, sinks, .. }| {
        let meter = sinks.meter.clone();
        let mut service = PairService::new(store_bytes, log_kv.then_some(log), meter.clone())
            .racing_as(&settings);
        service.insecure = insecure;
        let listener = listen(socket, max_connections, service)?;
        let watch = |PeerFlags { id, address }| {
            Detector::start(settings, Target::new(&id, address, recover, &settings), sinks)
        };
        let detector = peer.map(watch).transpose().context("cannot start the detector")?;
        Ok(Box::new(PairRole { detector, meter, _listener: listener }))
    }))
}

/// A running node of a pair. The monitored one has no detector.
struct PairRole {
    detector: Option<Detector>,
    meter: Arc<Meter>,
    _listener: Option<Listener>,
}

impl RunningRole for PairRole {
    fn metrics(&self) -> MetricsSource {
        let meter = self.meter.clone();
        match &self.detector {
            Some(detector) => Box::new(detector.metrics()),
            None => Box::new(move |text| meter.render(text, [])),
        }
    }

    fn stop(mut self: Box<Self>) -> Result<Event> {
        let lateness = self.detector.as_mut().map(|detector| detector.stop().wake_late_us);
        drop(self);
        let mut event = Event::now(name::NODE_STOP);
        if let Some(lateness) = lateness {
            event = event.with("check_late_us", lateness);
        }
        Ok(event)
    }
}

fn leader(args: &Args, config: &Config) -> Result<Start> {
    let &Config { settings, max_connections, .. } = config;
    let max_workers = config::max_workers(args)?;
    let grace_ms = args.optional_number(flags::CRASH_GRACE_MS, TIMEOUTS_MS)?;
    if grace_ms.is_some() && !settings.crash_evidence {
        return usage(format!(
            "{} has no effect without {}",
            flags::CRASH_GRACE_MS,
            flags::CRASH_EVIDENCE
        ));
    }
    let security = security::read(args)?;
    // Tried before the port is opened, so that an unsafe address is never listened on.
    if let Some(planned) = config.listen.as_ref().and_then(ListenAddress::planned) {
        leader_keyring(security.clone(), planned).map_err(security::refusal)?;
    }
    let hint =
        if args.has(flags::DATA_DIR) { "" } else { ", which --on_event needs (see --data_dir)" };
    let (data_dir, log_path) = (config.data_dir.clone(), config.log_path.clone());
    Ok(Box::new(move |Parts { socket, log, sinks }| {
        let bound = socket.as_ref().and_then(|socket| socket.local_addr().ok());
        let bound = bound.ok_or("it is required").context(flags::PORT)?;
        let keyring = leader_keyring(security, bound).map_err(security::refusal)?;
        let (leader, saver) = match data_dir {
            None => (Leader::new(settings, max_workers, sinks).context("cannot start")?, None),
            Some(folder) => {
                let backlogs = vec![log.backlog(), log.unsaved_commands()];
                let consumers = VerdictConsumers { backlogs, log_path };
                Saver::open(&folder, max_workers, consumers, sinks.events.clone())
                    .and_then(|saver| Leader::with_saver(settings, max_workers, sinks, saver))
                    .map(|(leader, saver)| (leader, Some(saver)))
                    .context(format!("data folder {}{hint}", folder.display()))?
            }
        };
        if let Some(grace) = grace_ms {
            leader.set_crash_grace(grace.nanos());
        }
        leader.start().context("cannot start the checker")?;
        let service = LeaderService { leader: leader.clone(), keyring: keyring.clone() };
        let listener = listen(socket, max_connections, service)?;
        Ok(Box::new(LeaderRole { leader, keyring, saver, listener }))
    }))
}

/// A running leader.
struct LeaderRole {
    leader: Arc<Leader>,
    keyring: Arc<Keyring>,
    saver: Option<RunningSaver>,
    listener: Option<Listener>,
}

impl RunningRole for LeaderRole {
    fn metrics(&self) -> MetricsSource {
        let leader = self.leader.clone();
        Box::new(move |text| leader.render_metrics(text))
    }

    fn reload_credentials(&self) -> io::Result<bool> {
        self.keyring.reload()
    }

    fn stop(self: Box<Self>) -> Result<Event> {
        let lateness = self.leader.stop();
        drop(self.listener);
        if let Some(saver) = self.saver {
            saver.stop();
        }
        let event = Event::now(name::NODE_STOP).with("check_late_us", lateness);
        Ok(event.with("workers", self.leader.count()))
    }
}

fn worker(args: &Args, config: &Config) -> Result<Start> {
    let &Config { settings, max_connections, .. } = config;
    let id = config.identity.node_id.clone();
    let tags = config.tags.clone();
    let PeerFlags { id: leader_id, address: leader } = peer(args, "leader")?;
    // The environment may have the other tokens too, for the node's neighbours.
    let Security { cluster_tokens, tls, .. } = security::read(args)?;
    let caller = Caller::worker(Security { cluster_tokens, tls, ..Security::default() });
    let caller = caller.map_err(security::refusal)?;
    Ok(Box::new(move |Parts { socket, sinks, .. }| {
        let listener = listen(
            socket,
            max_connections,
            PairService::new(0, None, sinks.meter.clone()).racing_as(&settings),
        )?;
        let parts =
            WorkerParts { id: &id, tags, leader_id: &leader_id, leader, caller, settings, sinks };
        let worker = RunningWorker::start(parts).context("cannot start")?;
        Ok(Box::new(WorkerRole { worker, _listener: listener }))
    }))
}

/// A running worker.
struct WorkerRole {
    worker: RunningWorker,
    _listener: Option<Listener>,
}

impl RunningRole for WorkerRole {
    fn metrics(&self) -> MetricsSource {
        Box::new(self.worker.detector().metrics())
    }

    fn change_tags(&self, tags: Tags) -> Result<()> {
        self.worker.set_tags(tags);
        Ok(())
    }

    fn reload_credentials(&self) -> io::Result<bool> {
        self.worker.reload()
    }

    fn stop(mut self: Box<Self>) -> Result<Event> {
        let left = self.worker.leave().inspect_err(|error| {
            warn(format!("could not say goodbye to the leader: {error}"));
        });
        drop(self);
        Ok(Event::now(name::NODE_STOP).with("left", left.is_ok()))
    }
}
