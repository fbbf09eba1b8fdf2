//! `kvnode` itself: flags in, one role out.

mod config;
pub mod flags;
mod hook_flags;
#[cfg(feature = "cluster")]
mod member;
mod reload;
mod roles;
mod scope;
mod security;

use config::{Config, ListenAddress};
use kvnode_detector::detect::flags as policy_flags;
use kvnode_detector::eventlog::{Event, Identity, Importance, Log, Sink, name};
use kvnode_detector::hook::{Hook, LogAndHook, warn_of_owed_commands};
use kvnode_detector::metrics::{self, MetricsText};
use kvnode_detector::sinks::Sinks;
use kvnode_detector::wire::listener::Listener;
use kvnode_support::cli::{Args, Context, Exit, Flag, Result, finish};
use kvnode_support::os::sched::{self, InForce};
use kvnode_support::os::{process, signal};
use kvnode_support::terminal::{self as stderr, warn};
use kvnode_values::millis::Millis;
use reload::Reloader;
use roles::RunningRole;
use std::ffi::OsString;
use std::net::{SocketAddr, TcpListener};
use std::process::ExitCode;
use std::sync::Arc;

/// How long after SIGTERM a node may still run while it starts.
const STARTING_STOP_LIMIT_S: u32 = 3;
/// The same once it runs: longer than any role's own waits for its disk and its log together.
const RUNNING_STOP_LIMIT_S: u32 = 10;

/// A command line that has passed every check.
struct Plan {
    args: Args,
    config: Config,
    hook: Option<Hook>,
    start_role: roles::Start,
}

fn read_args(words: Vec<OsString>) -> Result<Args> {
    flags::KVNODE.parse(words)?.with_config_file(flags::CONFIG)
}

fn plan(words: Vec<OsString>) -> Result<Plan> {
    let args = read_args(words)?;
    let blame = |exit| args.blame_config_file(flags::CONFIG, exit);
    let config = Config::read(&args).map_err(blame)?;
    scope::refuse_idle_security(&args, config.role).map_err(blame)?;
    let hook = hook_flags::read(&args, &config).map_err(blame)?;
    let start_role = roles::prepare(&args, &config).map_err(blame)?;
    Ok(Plan { args, config, hook, start_role })
}

/// The program. `fdlab` asks it two things besides: which source it was built from, and whether it
/// would take some flags.
pub fn main(mut words: Vec<OsString>) -> ExitCode {
    finish(match words.first().and_then(|word| word.to_str()) {
        Some("__source_id") => Err(Exit::Info(env!("KVNODE_SOURCE_ID").into())),
        Some("__check") => check(words.split_off(1)),
        _ => run(words),
    })
}

/// Whether a node would take these flags. It starts nothing.
pub fn check(words: Vec<OsString>) -> Result<()> {
    plan(words).map(drop)
}

/// Runs a node until it is told to stop.
fn run(words: Vec<OsString>) -> Result<()> {
    let Plan { args, config, hook, start_role } = plan(words.clone())?;
    schedule(&args, &config)?;
    signal::limit_stop(STARTING_STOP_LIMIT_S);
    stderr::drop_warnings_when_blocked();
    signal::install().context("cannot handle signals")?;
    process::raise_descriptor_limit();
    scope::warnings(&args, config.role).into_iter().chain(config.warnings()).for_each(warn);

    let socket = bind(config.listen.as_ref(), flags::PORT, flags::BIND)?;
    let metrics_socket = bind(config.metrics.as_ref(), flags::METRICS_PORT, flags::METRICS_BIND)?;
    let [address, metrics_address] =
        [&socket, &metrics_socket].map(|socket| socket.as_ref()?.local_addr().ok());
    let identity =
        Identity { node_id: roles::node_id(&args, &config, address)?, ..config.identity.clone() };
    let path = config.log_path.as_deref();
    let log = Log::open(path, &identity, config.log).context(format!(
        "--log_path: cannot open {}",
        path.unwrap_or("stdout".as_ref()).display()
    ))?;
    let hook = hook.map(|hook| Arc::new(LogAndHook::new(hook, identity.clone(), log.clone())));
    let sinks = sinks(&log, hook.as_ref());
    let mut started = start_event(&args, &config, address)?;
    if let Some(address) = metrics_address {
        started = started.with("metrics_port", address.port());
    }
    log.emit(Importance::Vital, started.tags(&config.tags));

    let meter = sinks.meter.clone();
    let role = start_role(roles::Parts { socket, log: log.clone(), sinks });
    signal::limit_stop(RUNNING_STOP_LIMIT_S);
    let ended = role.and_then(|role| {
        // Only now, since a node that may not start has no say over the commands in its folder.
        if let (None, Some(folder)) = (&hook, &config.data_dir) {
            warn_of_owed_commands(folder);
        }
        let commands = hook.map(|hook| hook.start()).transpose()?;
        let metrics =
            metrics_socket.map(|socket| serve_metrics(socket, &*role, &identity, &config));
        let _metrics = metrics.transpose()?;
        let mut reloader = Reloader {
            words: &words,
            args: &args,
            tags: config.tags.clone(),
            log: &log,
            meter: &meter,
        };
        while signal::wait() == signal::SignalRequest::Reload {
            reloader.reload(&*role);
        }
        let stopped = role.stop();
        let keep_going = || signal::limit_stop(RUNNING_STOP_LIMIT_S);
        let finished = commands.map_or(Ok(()), |commands| commands.stop(keep_going));
        stopped.and_then(|last| finished.map(|()| last))
    });
    let (last, outcome) = match ended {
        Ok(last) => (last, Ok(())),
        Err(exit) => (Event::now(name::NODE_STOP).with("error", exit.to_string()), Err(exit)),
    };
    if !log.close(last) {
        warn("the log is not taking writes; its last events are lost");
    }
    outcome
}

/// Where a role reports to: the log, and the `--on_event` command if there is one.
fn sinks(log: &Log, hook: Option<&Arc<LogAndHook>>) -> Sinks {
    let sinks = match hook.cloned() {
        Some(hook) => {
            let sinks = Sinks::new(hook.clone(), hook.clone());
            sinks.meter.add_drop_counter("on_event", move || hook.dropped());
            sinks
        }
        None => Sinks::new(Arc::new(log.clone()), Arc::new(log.clone())),
    };
    let (log, unsaved_commands) = (log.clone(), log.unsaved_commands());
    sinks.meter.add_drop_counter("log", move || log.dropped());
    Sinks { unsaved_commands, ..sinks }
}

fn serve_metrics(
    socket: TcpListener,
    role: &dyn RunningRole,
    identity: &Identity,
    config: &Config,
) -> Result<Listener> {
    let (node_id, role_name, render_role) =
        (identity.node_id.clone(), config.role.name(), role.metrics());
    let render = move || {
        let mut text = MetricsText::default();
        let labels =
            [("node", &*node_id), ("role", role_name), ("version", env!("CARGO_PKG_VERSION"))];
        text.family("info", "Which node this is.").sample(&labels, 1);
        render_role(&mut text);
        text.finish()
    };
    metrics::serve(socket, render).context(flags::METRICS_PORT)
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

/// The flags are those that chose the address.
fn bind(
    at: Option<&ListenAddress>,
    port_flag: Flag,
    host_flag: Flag,
) -> Result<Option<TcpListener>> {
    let Some(ListenAddress { host, port }) = at else { return Ok(None) };
    TcpListener::bind((host.as_str(), *port))
        .map(Some)
        .map_err(|error| format!("{error}; choose another {port_flag} or {host_flag}"))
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
        .with("check_interval_ms", Millis::from_nanos(settings.check_period()))
        .with("check_mode", settings.check_mode.name())
        .with("spin_us", config.spin_us)
        .with("recover", config.recover)
        .with("crash_evidence", settings.crash_evidence)
        .with("pause_guard", settings.pause_guard)
        .with("sched", InForce::read().context("cannot start a thread")?)
        .with("mlock", args.on(flags::MLOCK)?);
    Ok(policy_flags::describe(settings.policy, settings.interval, event))
}
