//! The kvnode pair on tokio: the same flags, protocol, check modes and log.

mod clock;
mod config;
mod detector;
mod log;
mod sched;
mod server;
mod timer;
mod wire;

use config::Config;
use log::{Event, Log};
use serde_json::json;
use std::io;
use std::process::ExitCode;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

fn main() -> ExitCode {
    let config = match Config::from_args() {
        Ok(Some(config)) => config,
        Ok(None) => return ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}; see --help");
            return ExitCode::from(2);
        }
    };
    match run(Box::leak(Box::new(config))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(config: &'static Config) -> io::Result<()> {
    // The runtime's threads inherit this.
    sched::keep_time();
    let mut builder = if config.multi_thread {
        Builder::new_multi_thread()
    } else {
        Builder::new_current_thread()
    };
    let runtime = builder.enable_all().build()?;
    let (log, writer) = Log::open(config)?;
    let outcome = runtime.block_on(serve(config, log.clone()));
    // Ends the tasks, and with them their handles to the log.
    drop(runtime);
    log.send(Event::now("node_stop"));
    drop(log);
    writer.join().map_err(|_| io::Error::other("the log writer panicked"))??;
    outcome
}

async fn serve(config: &'static Config, log: Log) -> io::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let listener =
        TcpListener::bind((config.bind.as_str(), config.port)).await.map_err(|error| {
            io::Error::other(format!("cannot listen on {}:{}: {error}", config.bind, config.port))
        })?;
    log.send(Event::now("node_start").details(json!({
        "pid": std::process::id(),
        "port": listener.local_addr()?.port(),
        "check_interval_ms": config.check_interval_ms,
        "check_mode": if config.deadline_mode { "deadline" } else { "tick" },
        "spin_us": config.spin_us,
        "timer": if config.timerfd { "timerfd" } else { "wheel" },
        "runtime": if config.multi_thread { "multi" } else { "current" },
    })));
    tokio::spawn(server::accept(listener, config.log_kv.then(|| log.clone())));
    if let Some(peer) = &config.peer_addr {
        detector::spawn(config, peer, log)?;
    }
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}
