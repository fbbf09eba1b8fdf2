//! The kvnode pair on tokio: the same flags, protocol, check modes and log.

mod link;
mod timer;

use async_baseline::config::{Config, Program};
use async_baseline::detector::Detector;
use async_baseline::log::Log;
use async_baseline::node::{self, Engine};
use async_baseline::server::{ACCEPT_PAUSE, Conversation, READ_BYTES, Server, TASKS_A_TURN};
use link::Tokio;
use std::io;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

fn main() -> ExitCode {
    node::main(&Program { name: "async-baseline", runtime: "tokio", tokio_flags: true }, run)
}

fn run(config: &'static Config, log: &Log) -> io::Result<()> {
    let mut builder = if config.multi_thread {
        Builder::new_multi_thread()
    } else {
        Builder::new_current_thread()
    };
    builder.event_interval(TASKS_A_TURN.into()).enable_all().build()?.block_on(serve(config, log))
}

async fn serve(config: &'static Config, log: &Log) -> io::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let timer = if config.timerfd { "timerfd" } else { "wheel" };
    let listener = node::listen(config, log, Engine { library: "tokio", timer })?;
    listener.set_nonblocking(true)?;
    tokio::spawn(accept(TcpListener::from_std(listener)?, Server::new(config, log)));
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        Err(error) = detect(config, log) => Err(error),
    }
}

/// Two tasks, so that the checker's wake polls nothing else.
async fn detect(config: &'static Config, log: &Log) -> io::Result<()> {
    let Some(checker) = Detector::new(config, log).map(Arc::new) else { return Ok(()) };
    let pinger = checker.clone();
    let mut link = tokio::spawn(async move { pinger.keep_link::<Tokio>().await });
    let check = tokio::spawn(async move { checker.check::<Tokio>().await });
    let outcome = tokio::select! {
        outcome = check => outcome,
        outcome = &mut link => outcome,
    };
    link.abort();
    outcome?
}

async fn accept(listener: TcpListener, server: Arc<Server>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(answer(stream, server.converse()))),
            Err(_) => tokio::time::sleep(Duration::from_nanos(ACCEPT_PAUSE)).await,
        }
    }
}

async fn answer(mut stream: TcpStream, mut conversation: Conversation) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut bytes, mut line) = (vec![0; READ_BYTES], Vec::new());
    loop {
        let count = stream.read(&mut bytes).await?;
        conversation.receive(&bytes[..count]);
        while conversation.answer_next(&mut line)? {
            stream.write_all(&line).await?;
        }
        if count == 0 {
            return Ok(());
        }
    }
}
