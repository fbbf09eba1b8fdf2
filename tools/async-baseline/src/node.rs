//! A program's life around its runtime: flags, scheduling, the log, the port and the exit code.

use crate::config::{Config, Program};
use crate::log::{Event, Log};
use crate::sched;
use serde_json::json;
use std::io;
use std::net::TcpListener;
use std::process::ExitCode;

/// How a program keeps time, for `node_start`.
pub struct Engine {
    pub library: &'static str,
    pub timer: &'static str,
}

/// Runs `serve`, which must drop its tasks, and their handles to the log, before it returns.
pub fn main(program: &Program, serve: fn(&'static Config, &Log) -> io::Result<()>) -> ExitCode {
    let config = match Config::from_args(program) {
        Ok(Some(config)) => config,
        Ok(None) => return ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}; see --help");
            return ExitCode::from(2);
        }
    };
    match run(Box::leak(Box::new(config)), serve) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(
    config: &'static Config,
    serve: fn(&'static Config, &Log) -> io::Result<()>,
) -> io::Result<()> {
    // Every thread that a runtime starts inherits this.
    sched::keep_time(config.slice_us);
    let (log, writer) = Log::open(config)?;
    let outcome = serve(config, &log);
    log.send(Event::now("node_stop"));
    drop(log);
    writer.join().map_err(|_| io::Error::other("the log writer panicked"))??;
    outcome
}

/// Opens the port and logs `node_start`. Call it once signals are caught.
pub fn listen(config: &Config, log: &Log, engine: Engine) -> io::Result<TcpListener> {
    let listener = TcpListener::bind((config.bind.as_str(), config.port)).map_err(|error| {
        io::Error::other(format!("cannot listen on {}:{}: {error}", config.bind, config.port))
    })?;
    log.send(Event::now("node_start").details(json!({
        "pid": std::process::id(),
        "port": listener.local_addr()?.port(),
        "check_interval_ms": config.check_interval_ms,
        "check_mode": if config.deadline_mode { "deadline" } else { "tick" },
        "spin_us": config.spin_us,
        "slice_us": config.slice_us,
        "recover": config.recover,
        "ack_time": if config.kernel_ack_time { "kernel" } else { "reader" },
        "log_writer": if config.prompt_log { "prompt" } else { "background" },
        "async_runtime": engine.library,
        "timer": engine.timer,
        "runtime": if config.multi_thread { "multi" } else { "current" },
    })));
    Ok(listener)
}
