//! Looks at one process: at its log, or by asking it.

use super::deployment::{Deployment, Viewpoint};
use super::file::{ProbeSpec, Template};
use super::http::HttpProbe;
use super::pattern::{LinePattern, Phrase};
use crate::http::HttpAnswer;
use crate::inject::tail::Tail;
use crate::launch::cleanup;
use crate::launch::launcher::Launcher;
use crate::launch::unnamed_file::UnnamedFile;
use crate::launch::wait::{is_listening, wait_for};
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_support::os::namespace::{NetNamespace, run_on};
use kvnode_support::os::{Signal, process};
use kvnode_values::text::clip;
use serde_json::Value;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Stdio;
use std::time::Duration;

/// A command or a request that takes longer has no answer.
const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_OUTPUT: u64 = 4 << 20;
const LOG_EVERY_MS: u64 = 1;
const QUESTION_EVERY_MS: u64 = 10;

/// Where a probe's answers come from.
enum Source {
    Log {
        tail: Tail,
        pattern: LinePattern,
        matches: usize,
    },
    Command(Vec<String>),
    Http(HttpProbe),
    /// At its host's address, or on loopback there.
    Port([SocketAddr; 2]),
}

impl Source {
    fn ask(&mut self) -> io::Result<Answer> {
        let plain = |is_success| Ok(Answer { is_success, text: String::new() });
        match self {
            Self::Log { tail, pattern, matches } => {
                tail.poll_lines(|line| *matches += usize::from(pattern.matches(line)));
                plain(*matches > 0)
            }
            Self::Command(words) => run(words),
            Self::Http(probe) => {
                probe.ask(PATIENCE).map(|HttpAnswer { status, body, .. }| Answer {
                    is_success: (200..300).contains(&status),
                    text: String::from_utf8_lossy(&body).into_owned(),
                })
            }
            Self::Port(addresses) => plain(addresses.iter().copied().any(is_listening)),
        }
    }
}

/// What a probe found.
#[derive(Clone, Debug, PartialEq)]
struct Answer {
    /// A line matched, a command exited with 0, a status was 2xx, or a port was open.
    is_success: bool,
    text: String,
}

/// A `ProbeSpec` for one process, with its placeholders filled in.
pub struct Probe {
    source: Source,
    /// It asks from there, so that no cut comes between it and its process.
    host: Option<NetNamespace>,
    pick: Option<String>,
    contains: Option<Phrase>,
    lacks: Option<Phrase>,
    /// Once set, and with neither of the two above, it holds when the answer is another.
    baseline: Option<Answer>,
    /// `None` before the first look.
    last_answer: Option<io::Result<Answer>>,
    pub every: Nanos,
}

impl Probe {
    pub fn new(
        spec: &ProbeSpec,
        deployment: &Deployment,
        viewpoint: Viewpoint,
    ) -> Result<Self, String> {
        let text = |field: &Option<Template>| {
            field.as_ref().map(|text| deployment.expand(text, viewpoint)).transpose()
        };
        let phrase = |field: &Option<Template>| {
            field.as_ref().map(|text| Phrase::new(&text.0, deployment, viewpoint)).transpose()
        };
        let (file, body, pick) = (text(&spec.file)?, text(&spec.body)?, text(&spec.pick)?);
        let (contains, lacks) = (phrase(&spec.contains)?, phrase(&spec.lacks)?);
        let reads_text = pick.is_some() || contains.is_some() || lacks.is_some();
        let pattern = LinePattern::of(spec, deployment, viewpoint)?;
        let own = viewpoint.own.unwrap_or(0);
        let source = match (pattern, &spec.command, text(&spec.http)?, text(&spec.port)?) {
            (Some(pattern), None, None, None) if !reads_text && body.is_none() => {
                let path = file.map_or(deployment.output(own), Into::into);
                Source::Log { tail: Tail::new(&path), pattern, matches: 0 }
            }
            (None, Some(words), None, None)
                if !words.is_empty() && file.is_none() && body.is_none() =>
            {
                Source::Command(deployment.expand_all(words, viewpoint)?)
            }
            (None, None, Some(url), None) if file.is_none() => {
                Source::Http(HttpProbe::new(&url, body.as_deref())?)
            }
            (None, None, None, Some(port)) if !reads_text && file.is_none() && body.is_none() => {
                let port = port.parse::<u16>().map_err(|_| format!("'{port}' is no port"))?;
                Source::Port(
                    [deployment.address_of(own), Ipv4Addr::LOCALHOST].map(|ip| (ip, port).into()),
                )
            }
            _ => {
                return Err("a probe has one of log, command, http and port. file goes only with log, body \
                            with http, and pick, contains and lacks with command or http"
                    .into());
            }
        };
        if let Some(pick) = pick.as_ref().filter(|pick| !pick.starts_with('/')) {
            return Err(format!("pick is '{pick}', and must be a JSON pointer such as /leader/id"));
        }
        let usual_ms = if spec.log.is_some() { LOG_EVERY_MS } else { QUESTION_EVERY_MS };
        let every =
            deployment.number(spec.every_ms.as_ref(), "every_ms", usual_ms, 1..=60_000)? * MS;
        let host = deployment.host_of(own).filter(|_| spec.log.is_none()).cloned();
        Ok(Self { source, host, pick, contains, lacks, baseline: None, last_answer: None, every })
    }

    /// The program that it runs, if any.
    pub fn program(&self) -> Option<&str> {
        if let Source::Command(words) = &self.source { Some(&words[0]) } else { None }
    }

    pub(super) fn reads_log(&self) -> bool {
        matches!(self.source, Source::Log { .. })
    }

    /// At its last look.
    pub(super) fn has_answer(&self) -> bool {
        matches!(self.last_answer, Some(Ok(_)))
    }

    /// How many lines of a log have matched; `None` for any other probe.
    pub(super) fn count_lines(&mut self) -> Option<usize> {
        self.look();
        if let Source::Log { matches, .. } = self.source { Some(matches) } else { None }
    }

    fn look(&mut self) {
        let answer = run_on(self.host.as_ref(), || self.source.ask());
        let picked = |Answer { is_success, text }| {
            let Some(pointer) = &self.pick else { return Ok(Answer { is_success, text }) };
            let part =
                serde_json::from_str::<Value>(&text)?.pointer(pointer).cloned().unwrap_or_default();
            Ok(Answer { is_success, text: part.as_str().map_or(part.to_string(), String::from) })
        };
        self.last_answer = Some(answer.and_then(picked));
    }

    /// The last answer or the reason for none, for messages.
    pub(super) fn last_seen(&self) -> String {
        let Some(answer) = &self.last_answer else { return String::new() };
        match (answer, &self.source) {
            (Err(error), _) => format!("it got no answer: {error}"),
            (_, Source::Log { pattern, .. }) => format!("it looked for '{pattern}'"),
            (_, Source::Port([address, _])) => format!("it tried {address}"),
            (Ok(Answer { is_success, text }), _) => {
                let failure = if *is_success { "" } else { "a failure, with " };
                format!("its last answer was {failure}'{}'", clip(text.trim(), 200))
            }
        }
    }

    /// From now on only news counts: a further line, or another answer. False if there is no answer.
    pub(super) fn start_from_now(&mut self) -> bool {
        self.look();
        let mut answer = self.last_answer.as_ref().and_then(|last| last.as_ref().ok()).cloned();
        if let Source::Log { matches, .. } = &mut self.source {
            *matches = 0;
            answer = Some(Answer { is_success: false, text: String::new() });
        }
        self.baseline = answer;
        self.baseline.is_some()
    }

    /// No answer never holds: an observer that cannot be reached has not thereby noticed anything.
    pub fn holds(&mut self) -> bool {
        self.look();
        let Some(Ok(answer)) = &self.last_answer else { return false };
        let has = |phrase: &Phrase| phrase.after_in(&answer.text).is_some();
        match (&self.contains, &self.lacks, &self.baseline) {
            // That is how curl fails when nobody answers.
            (None, None, Some(before)) if !answer.is_success && answer.text.is_empty() => {
                before.is_success && before.text.is_empty()
            }
            (None, None, Some(before)) => answer != before,
            (None, None, None) => answer.is_success,
            (None, Some(lacks), _) => answer.is_success && !has(lacks),
            (Some(contains), lacks, _) => has(contains) && !lacks.as_ref().is_some_and(has),
        }
    }
}

fn run(words: &[String]) -> io::Result<Answer> {
    let output = UnnamedFile::new()?;
    let mut command = Launcher::default().command(words);
    let mut child = cleanup::spawn(command.stdout(output.0.try_clone()?).stderr(Stdio::null()))?;
    let status = wait_for(PATIENCE.as_nanos() as Nanos, || child.try_wait().transpose());
    let _ = process::signal_group(child.id(), Signal::SIGKILL);
    cleanup::forget(child.id());
    let _ = child.wait();
    let is_success = status.ok_or(io::ErrorKind::TimedOut)??.success();
    Ok(Answer { is_success, text: output.text(LONGEST_OUTPUT)? })
}
