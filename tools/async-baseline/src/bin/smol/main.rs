//! The kvnode pair on smol.
//!
//! `smol::block_on` waits in the reactor itself, so a timer wakes this thread directly. The helper
//! thread `async-io` takes the reactor only when it finds it idle; it is started from this thread,
//! and so has the same class, slice and timer slack.

mod link;

use async_baseline::config::{Config, Program};
use async_baseline::detector::Detector;
use async_baseline::log::Log;
use async_baseline::node::{self, Engine};
use async_baseline::server::{ACCEPT_PAUSE, Conversation, READ_BYTES, Server};
use async_signal::{Signal, Signals};
use link::Smol;
use smol::future::yield_now;
use smol::net::{TcpListener, TcpStream};
use smol::prelude::*;
use smol::{LocalExecutor, Timer};
use std::io;
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

fn main() -> ExitCode {
    node::main(&Program { name: "async-baseline-smol", runtime: "smol", tokio_flags: false }, run)
}

fn run(config: &'static Config, log: &Log) -> io::Result<()> {
    let mut signals = Signals::new([Signal::Term, Signal::Int])?;
    let listener = node::listen(config, log, Engine { library: "smol", timer: "timerfd" })?;
    let listener = TcpListener::try_from(listener)?;
    let executor = LocalExecutor::new();
    // Signals and accepts are tasks, so that a wake of the detector does not poll their sockets.
    let stop = executor.spawn(async move { signals.next().await.transpose().map(drop) });
    // An executor of their own: a task that held its own executor would never be dropped.
    let clients = Rc::new(LocalExecutor::new());
    let _accepting = executor.spawn(accept(listener, Server::new(config, log), clients.clone()));
    // `LocalExecutor::run` would poll 200 tasks between looks at the reactor and the detector.
    let tasks = async {
        loop {
            executor.tick().or(clients.tick()).await;
            yield_now().await;
        }
    };
    smol::block_on(Detector::run::<Smol>(config, log).or(stop).or(tasks))
}

async fn accept(listener: TcpListener, server: Arc<Server>, clients: Rc<LocalExecutor<'_>>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => clients.spawn(answer(stream, server.converse())).detach(),
            Err(_) => drop(Timer::after(Duration::from_nanos(ACCEPT_PAUSE)).await),
        }
        yield_now().await;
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
            // smol has no budget: a client that never pauses would keep the thread.
            yield_now().await;
        }
        if count == 0 {
            return Ok(());
        }
    }
}
