//! The process on B's host that runs B, signals it, and stamps the signal.
//!
//! It ends, and B with it, when its input closes or falls silent. It leaves no file.

use super::message::{Answer, ClockReading, NodeOrder, PATIENCE, Request, VERSION};
use crate::launch::launcher::{Launcher, flag_words};
use crate::launch::ports::ReservedPort;
use crate::launch::procfs;
use crate::launch::running::Process;
use crate::launch::unnamed_file::UnnamedFile;
use crate::launch::wait::is_listening;
use kvnode_detector::wire::framing::{Lines, MAX_LINE};
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::{Signal, sched, socket};
use kvnode_support::terminal::print;
use serde_json::json;
use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;

/// The hidden command that runs `serve`.
pub const COMMAND: &str = "__agent";
/// Of B's log and of its output, this many bytes are sent back.
const MOST_RETURNED: u64 = 1 << 20;

/// B. Fields drop in order, so the port is free only once it has ended.
struct AgentNode {
    process: Process,
    port: ReservedPort,
    /// Where this host reaches it.
    address: IpAddr,
    log: UnnamedFile,
    output: UnnamedFile,
}

pub fn serve() -> Result<()> {
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned().context("standard input")?);
    let mut lines = Lines::new(MAX_LINE);
    let mut node = None;
    print(json!(Answer::Hello { version: VERSION, machine: procfs::machine() }));
    while socket::await_input(input.as_fd(), PATIENCE)
        && lines.fill(&mut input).is_ok_and(|n| n > 0)
    {
        while let Some(line) = lines.next_line() {
            let request = serde_json::from_slice(line).map_err(|error| error.to_string());
            let answer = request.and_then(|request| answer(request, &mut node));
            print(json!(answer.unwrap_or_else(Answer::Failed)));
        }
    }
    Ok(())
}

fn answer(request: Request, node: &mut Option<AgentNode>) -> std::result::Result<Answer, String> {
    Ok(match (request, node) {
        (Request::ReadClocks, _) => Answer::Clocks(ClockReading::now()),
        (Request::Start(order), node) => {
            let AgentNode { process, port, .. } = node.insert(AgentNode::start(order)?);
            sched::keep_time();
            Answer::Started { port: port.number, pid: process.pid }
        }
        (_, None) => return Err("B has not been started".into()),
        (Request::Signal(number), Some(node)) => {
            let signal = Signal::try_from(number).map_err(|error| error.to_string())?;
            let at = ClockReading::now();
            node.process.signal(signal)?;
            Answer::Clocks(at)
        }
        (Request::AskIfEnded, Some(node)) => Answer::Ended(node.process.ended()),
        (Request::AskIfGone, Some(node)) => {
            Answer::Gone(node.process.is_gone(SocketAddr::new(node.address, node.port.number)))
        }
        (Request::Finish { is_stopped }, node) => {
            node.take().map_or(Answer::Gone(true), |node| node.finish(is_stopped))
        }
    })
}

impl AgentNode {
    fn start(order: NodeOrder) -> std::result::Result<Self, String> {
        let NodeOrder { wrap, program, mut flags, extra, run_id, address, working_folder } = order;
        let file = || UnnamedFile::new().map_err(|error| format!("no temporary file: {error}"));
        let [log, output] = [file()?, file()?];
        let port = ReservedPort::claim()?;
        flags.extend(flag_words(&[("port", &port.number), ("log_path", &log.path().display())]));
        // Behind address translation, the address that A uses is none of this host's.
        let (bind, address) = match (UdpSocket::bind((address, 0)), address) {
            (Ok(_), _) => (address, address),
            (Err(_), IpAddr::V4(_)) => (Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::LOCALHOST.into()),
            (Err(_), IpAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED.into(), Ipv6Addr::LOCALHOST.into()),
        };
        let mut launcher = Launcher { wrap, extra, ..Launcher::own("node") };
        if program.is_empty() {
            flags.extend(flag_words(&[("bind", &bind)]));
        } else {
            launcher.program = program.into_iter().map(Into::into).collect();
        }
        let mut command = launcher.command(&flags);
        command.env("RUN_ID", run_id);
        if let Some(folder) = working_folder.filter(|folder| folder.is_dir()) {
            command.current_dir(folder);
        }
        let mut process = Process::start(command, &output.path())?;
        let places = [SocketAddr::new(address, port.number), port.address()];
        process.await_ready(|| places.into_iter().any(is_listening))?;
        process.check_wrappers()?;
        process.find_behind_wrappers(port.number);
        Ok(Self { process, port, address, log, output })
    }

    fn finish(mut self, is_stopped: bool) -> Answer {
        if !is_stopped {
            self.process.terminate();
        }
        let [log, output] =
            [&self.log, &self.output].map(|file| file.text(MOST_RETURNED).unwrap_or_default());
        Answer::Finished { log, output }
    }
}
