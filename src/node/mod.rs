//! `kvnode` itself: flags in, one role out.

mod config;
pub(crate) mod flags;
mod hook;
#[cfg(feature = "cluster")]
pub(crate) mod member;
pub(crate) mod policy_flags;
mod roles;
mod scope;

use crate::base::cli::{Args, Context, Result};
use crate::base::{stderr, text::warn};
use crate::detect::{Sinks, VerdictSink};
use crate::eventlog::{Event, Identity, Importance, Log, Sink, name};
use crate::os::sched::{self, InForce};
use crate::os::{process, signal};
use config::{Config, ListenAddress};
use std::ffi::OsString;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

/// How long after SIGTERM a node may still run while it starts.
const STARTING_STOP_LIMIT_S: u32 = 3;
/// The same once it runs: longer than any role's own waits for its disk and its log together.
const RUNNING_STOP_LIMIT_S: u32 = 10;

/// A command line that has passed every check.
struct Plan {
    args: Args,
    config: Config,
    start_role: roles::Start,
}

fn plan(words: Vec<OsString>) -> Result<Plan> {
    let args = flags::KVNODE.parse(words)?;
    let config = Config::read(&args)?;
    let start_role = roles::prepare(&args, &config)?;
    Ok(Plan { args, config, start_role })
}

/// Whether a node would take these flags. It starts nothing.
pub fn check(words: Vec<OsString>) -> Result<()> {
    plan(words).map(drop)
}

/// Runs a node until it is told to stop.
pub fn run(words: Vec<OsString>) -> Result<()> {
    let Plan { args, config, start_role } = plan(words)?;
    schedule(&args, &config)?;
    signal::limit_stop(STARTING_STOP_LIMIT_S);
    stderr::drop_warnings_when_blocked();
    signal::install().context("cannot handle signals")?;
    process::raise_descriptor_limit();
    scope::warnings(&args, config.role).into_iter().chain(config.warning()).for_each(warn);

    let socket = config.listen.as_ref().map(bind).transpose()?;
    let address = socket.as_ref().and_then(|socket| socket.local_addr().ok());
    let identity =
        Identity { node_id: roles::node_id(&args, &config, address)?, ..config.identity.clone() };
    let path = config.log_path.as_deref();
    let log = Log::open(path, &identity, config.log).context(format!(
        "--log_path: cannot open {}",
        path.unwrap_or("stdout".as_ref()).display()
    ))?;
    let mut backlogs = vec![log.backlog()];
    let verdicts: Arc<dyn VerdictSink> = match &config.hook {
        Some(hook) => {
            let both = hook
                .start(&identity, log.clone(), config.settings.delivery())
                .context("--on_event")?;
            backlogs.push(both.backlog());
            Arc::new(both)
        }
        None => Arc::new(log.clone()),
    };
    log.emit(Importance::Vital, start_event(&args, &config, address)?);

    let sinks = Sinks { events: Arc::new(log.clone()), verdicts };
    let stop = start_role(roles::Parts { socket, log: log.clone(), sinks, backlogs });
    signal::limit_stop(RUNNING_STOP_LIMIT_S);
    if stop.is_ok() {
        while signal::wait() == signal::SignalRequest::ReopenLog {
            log.reopen();
        }
    }
    let (last, outcome) = match stop.and_then(|stop| stop()) {
        Ok(last) => (last, Ok(())),
        Err(exit) => (Event::now(name::NODE_STOP).with("error", exit.to_string()), Err(exit)),
    };
    if !log.close(last) {
        warn("the log is not taking writes; its last events are lost");
    }
    outcome
}

/// Before any thread starts, so that all inherit it.
fn schedule(args: &Args, config: &Config) -> Result<()> {
    if let Some(cpus) = &config.cpus {
        cpus.pin().context("--cpu")?;
    }
    if let Some(class) = config.class {
        class.enter().context("--sched")?;
    }
    if args.on(flags::MLOCK)? {
        sched::lock_memory().context("--mlock")?;
    }
    Ok(())
}

fn bind(ListenAddress { host, port }: &ListenAddress) -> Result<TcpListener> {
    TcpListener::bind((host.as_str(), *port))
        .map_err(|error| format!("{error}; choose another --port or --bind"))
        .context(format!("cannot listen on {host}:{port}"))
}

fn start_event(args: &Args, config: &Config, address: Option<SocketAddr>) -> Result<Event> {
    let settings = &config.settings;
    let event = Event::now(name::NODE_START)
        .with("role", args.text(flags::ROLE))
        .with("version", env!("CARGO_PKG_VERSION"))
        .with("pid", std::process::id())
        .with("bind", address.map(|address| address.ip()))
        .with("port", address.map(|address| address.port()))
        .with("peer_addr", args.text(flags::PEER_ADDR))
        .with("check_interval_ms", settings.check_interval / crate::os::clock::MS)
        .with("check_mode", settings.check_mode.name())
        .with("spin_us", config.spin_us)
        .with("recover", config.recover)
        .with("crash_evidence", settings.crash_evidence)
        .with("pause_guard", settings.pause_guard)
        .with("sched", InForce::read().context("cannot start a thread")?)
        .with("mlock", args.on(flags::MLOCK)?);
    Ok(policy_flags::describe(settings.policy, settings.interval, event))
}
