//! A shell on B's host, with the agent running in it.

use super::agent;
use super::message::{Answer, KEEPALIVE, PATIENCE, Request, VERSION};
use crate::launch::launcher::RemoteHost;
use crate::launch::running::last_line;
use crate::launch::unnamed_file::UnnamedFile;
use crate::launch::wait::wait_for;
use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use fdlab_model::setup::Machine;
use kvnode_detector::wire::framing::Lines;
use kvnode_support::os::clock::SECOND;
use kvnode_support::os::{Signal, process, socket};
use kvnode_support::thread::lock;
use serde_json::json;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// For a login, or for a node to start.
pub(super) const START_PATIENCE: Duration = Duration::from_secs(30);
/// Two returned files, with every byte escaped.
const LONGEST_ANSWER: usize = 16 << 20;

/// The agent ends when this is dropped, when fdlab dies, and when the link does.
pub struct Session {
    shell: Child,
    input: Arc<Mutex<Option<ChildStdin>>>,
    output: ChildStdout,
    lines: Lines,
    errors: UnnamedFile,
    pub(super) machine: Machine,
    /// Why the agent can no longer be reached.
    pub(super) lost: Option<String>,
    /// Its end stops the keepalives.
    _alive: Sender<()>,
}

/// As one word for a POSIX shell.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// It goes to the shell's input, and not on its command line, which ssh would split again.
fn start_line(host: &RemoteHost) -> String {
    let start = |program: &str| format!("exec {} {}", quoted(program), agent::COMMAND);
    let own = crate::launch::program::fdlab().to_string_lossy().into_owned();
    match &host.fdlab {
        Some(path) => format!("{}\n", start(path)),
        None => format!("test -x {} && {}; {}\n", quoted(&own), start(&own), start("fdlab")),
    }
}

fn send(input: &Mutex<Option<ChildStdin>>, text: &str) {
    // A closed pipe shows as a missing answer.
    let _ = lock(input).as_mut().map(|input| input.write_all(text.as_bytes()));
}

impl Session {
    pub fn open(host: &RemoteHost) -> Result<Self, String> {
        let (alive, ended) = bounded(0);
        let spawn = || -> io::Result<Self> {
            let errors = UnnamedFile::new()?;
            let mut command = Command::new(&host.via[0]);
            command.args(&host.via[1..]).arg("sh").process_group(0);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors.0.try_clone()?);
            process::die_with_parent(&mut command);
            let mut shell = command.spawn()?;
            Ok(Self {
                input: Arc::new(Mutex::new(shell.stdin.take())),
                output: shell.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?,
                shell,
                lines: Lines::new(LONGEST_ANSWER),
                errors,
                machine: Machine::default(),
                lost: None,
                _alive: alive,
            })
        };
        let mut session =
            spawn().map_err(|error| format!("cannot run {}: {error}", host.via[0]))?;
        send(&session.input, &start_line(host));
        match session.receive(START_PATIENCE)? {
            Answer::Hello { version: VERSION, machine } => session.machine = machine,
            _ => return Err("the fdlab there is of another release; install this one".into()),
        }
        // Only now, since a shell may read ahead.
        let input = session.input.clone();
        let keep_alive = move || {
            while ended.recv_timeout(KEEPALIVE) == Err(RecvTimeoutError::Timeout) {
                send(&input, "\n");
            }
        };
        std::thread::Builder::new().spawn(keep_alive).map_err(|error| error.to_string())?;
        Ok(session)
    }

    pub(super) fn ask(&mut self, request: &Request) -> Result<Answer, String> {
        if let Some(why) = &self.lost {
            return Err(why.clone());
        }
        send(&self.input, &format!("{}\n", json!(request)));
        let patience = if matches!(request, Request::Start(_)) { START_PATIENCE } else { PATIENCE };
        match self.receive(patience) {
            Ok(Answer::Failed(why)) => Err(why),
            Ok(answer) => Ok(answer),
            Err(why) => Err(self.lost.insert(format!("B's host was lost: {why}")).clone()),
        }
    }

    /// Passes over whatever else a login prints.
    fn receive(&mut self, patience: Duration) -> Result<Answer, String> {
        let until = Instant::now() + patience;
        loop {
            while let Some(line) = self.lines.next_line() {
                let start = line.iter().position(|&byte| byte == b'{').unwrap_or(0);
                if let Ok(answer) = serde_json::from_slice(&line[start..]) {
                    return Ok(answer);
                }
            }
            let left = until.saturating_duration_since(Instant::now());
            if left.is_zero() || !socket::await_input(self.output.as_fd(), left) {
                return Err(format!("no answer in {} s{}", patience.as_secs(), self.last_error()));
            } else if !self.lines.fill(&mut self.output).is_ok_and(|count| count > 0) {
                wait_for(SECOND, || self.shell.try_wait().ok()?);
                return Err(format!("the shell ended{}", self.last_error()));
            }
        }
    }

    fn last_error(&self) -> String {
        let said = self.errors.text(u64::MAX).unwrap_or_default();
        last_line(&said).map_or(String::new(), |line| format!(": {line}"))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        lock(&self.input).take();
        let grace = if self.lost.is_some() { 0 } else { 2 * SECOND };
        if wait_for(grace, || self.shell.try_wait().ok()?).is_none() {
            let _ = process::signal_group(self.shell.id(), Signal::SIGKILL);
            let _ = self.shell.wait();
        }
    }
}
