//! The kvnode pair on io_uring, through compio.

mod link;
mod ring;
mod timer;

use async_baseline::clock;
use async_baseline::config::{Config, Program};
use async_baseline::detector::Detector;
use async_baseline::log::Log;
use async_baseline::node::{self, Engine};
use async_baseline::runtime::Sleep;
use async_baseline::server::{ACCEPT_PAUSE, Conversation, READ_BYTES, Server};
use compio::BufResult;
use compio::io::{AsyncRead, AsyncWriteExt};
use compio::net::{TcpListener, TcpStream};
use compio::runtime::spawn;
use compio::signal::unix::signal;
use futures_lite::FutureExt;
use link::Uring;
use std::io;
use std::process::ExitCode;
use std::sync::Arc;
use timer::Timer;

fn main() -> ExitCode {
    let program =
        Program { name: "async-baseline-uring", runtime: "io_uring (compio)", tokio_flags: false };
    node::main(&program, run)
}

fn run(config: &'static Config, log: &Log) -> io::Result<()> {
    // Signals are caught from their first poll, so they come before the port opens.
    ring::start()?.block_on(signal(libc::SIGTERM).or(signal(libc::SIGINT)).or(serve(config, log)))
}

async fn serve(config: &'static Config, log: &Log) -> io::Result<()> {
    let listener = node::listen(config, log, Engine { library: "compio", timer: "io_uring" })?;
    spawn(accept(TcpListener::from_std(listener)?, Server::new(config, log))).detach();
    // Not a task: after each wait compio polls the main future before any of them.
    Detector::run::<Uring>(config, log).await
}

async fn accept(listener: TcpListener, server: Arc<Server>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => spawn(answer(stream, server.converse())).detach(),
            Err(_) => Timer.sleep_until(clock::now() + ACCEPT_PAUSE).await,
        }
    }
}

async fn answer(mut stream: TcpStream, mut conversation: Conversation) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut bytes, mut line) = (Vec::with_capacity(READ_BYTES), Vec::new());
    loop {
        bytes.clear();
        let read;
        BufResult(read, bytes) = stream.read(bytes).await;
        let count = read?;
        conversation.receive(&bytes[..count]);
        while conversation.answer_next(&mut line)? {
            let written;
            BufResult(written, line) = stream.write_all(line).await;
            written?;
        }
        if count == 0 {
            return Ok(());
        }
    }
}
