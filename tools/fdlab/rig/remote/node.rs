//! B on another host, as the injector sees it. All its times are on our clocks.

use super::clock_offset::ClockOffset;
use super::message::{Answer, ClockReading, NodeOrder, Request};
use super::session::Session;
use crate::launch::launcher::{Launcher, RemoteHost};
use fdlab_model::setup::RemoteRun;
use kvnode_support::os::Signal;
use kvnode_support::os::clock::{self, MS, Nanos, Stamp, US};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// Of so many readings of B's clock, the one with the shortest round trip counts.
const READINGS: usize = 16;
/// On a slow link, fewer do.
const READING_TIME: Nanos = 300 * MS;
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);

/// A running B, which ends when this is dropped.
pub struct RemoteNode {
    session: Session,
    pub pid: u32,
    /// Where A reaches it.
    pub address: SocketAddr,
    /// Half the time of a handshake with it.
    pub one_way: Nanos,
    /// The latest measurement.
    offset: ClockOffset,
}

/// Why there is no B.
pub(crate) enum StartFailure {
    /// The way to its host failed, and may work another time.
    Link(String),
    Node(String),
}

/// What B wrote.
pub(crate) struct RemoteFiles {
    pub log: String,
    pub output: String,
}

fn unexpected<T>(answer: Answer) -> Result<T, String> {
    Err(format!("the fdlab on B's host answered {answer:?}"))
}

fn measure_offset(session: &mut Session) -> Result<ClockOffset, String> {
    let mut read = || {
        let asked = ClockReading::now();
        match session.ask(&Request::ReadClocks)? {
            Answer::Clocks(theirs) => Ok(ClockOffset::of(asked, theirs, clock::now())),
            other => unexpected(other),
        }
    };
    let until = clock::now() + READING_TIME;
    let mut best = read()?;
    for _ in (1..READINGS).take_while(|_| clock::now() < until) {
        best = std::cmp::min_by_key(best, read()?, |offset| offset.error);
    }
    Ok(best)
}

fn time_handshake(address: SocketAddr) -> Result<Nanos, StartFailure> {
    let started = clock::now();
    let Err(error) = TcpStream::connect_timeout(&address, CONNECT_PATIENCE) else {
        return Ok(clock::now() - started);
    };
    let why = format!(
        "it runs, but cannot be reached at {address}: {error}. Check --addr_b and any firewall; a \
         --node_bin must listen on that address by itself"
    );
    let is_refused = error.kind() == std::io::ErrorKind::ConnectionRefused;
    Err(if is_refused { StartFailure::Node(why) } else { StartFailure::Link(why) })
}

impl RemoteNode {
    /// `flags` are all but its port and its log.
    pub(crate) fn start(
        host: &RemoteHost,
        launcher: &Launcher,
        flags: Vec<String>,
        run_id: &str,
    ) -> Result<Self, StartFailure> {
        let mut session = Session::open(host).map_err(StartFailure::Link)?;
        let words = launcher.program.iter().map(|word| word.to_string_lossy().into_owned());
        let order = NodeOrder {
            wrap: launcher.wrap.clone(),
            program: words.filter(|_| !launcher.is_own()).collect(),
            flags,
            extra: launcher.extra.clone(),
            run_id: run_id.into(),
            address: host.address,
            working_folder: std::env::current_dir().ok().filter(|path| path.to_str().is_some()),
        };
        let started = session.ask(&Request::Start(order)).and_then(|answer| match answer {
            Answer::Started { port, pid } => Ok((port, pid)),
            other => unexpected(other),
        });
        let blame = if session.lost.is_some() { StartFailure::Link } else { StartFailure::Node };
        let (port, pid) = started.map_err(blame)?;
        let address = SocketAddr::new(host.address, port);
        let one_way = time_handshake(address)?.min(time_handshake(address)?) / 2;
        let offset = measure_offset(&mut session).map_err(StartFailure::Link)?;
        Ok(Self { session, pid, address, one_way, offset })
    }

    /// Measures the clocks' offset afresh, for the stamps that follow.
    pub(crate) fn synchronise(&mut self) -> Result<(), String> {
        self.offset = measure_offset(&mut self.session)?;
        Ok(())
    }

    /// About how long a request takes to get there.
    pub(crate) fn request_delay(&self) -> Nanos {
        self.offset.error
    }

    /// Returns when the signal was sent, as stamped on B's host.
    pub(crate) fn signal(&mut self, signal: Signal) -> Result<Stamp, String> {
        let asked = ClockReading::now();
        match self.session.ask(&Request::Signal(signal as i32))? {
            Answer::Clocks(theirs) => {
                let mono = self.offset.to_ours(theirs.mono).clamp(asked.mono, clock::now());
                Ok(Stamp { mono, wall_ms: (asked.wall + (mono - asked.mono)) / MS })
            }
            other => unexpected(other),
        }
    }

    /// Measures the offset again, to bound the error of the stamps since `synchronise`.
    pub(crate) fn account(&mut self, one_way: Nanos) -> Result<RemoteRun, String> {
        let later = measure_offset(&mut self.session)?;
        Ok(RemoteRun {
            clock_offset_ms: self.offset.wall as f64 / MS as f64,
            clock_error_us: self.offset.error_until(later).div_ceil(US) as f64,
            one_way_ms: one_way as f64 / MS as f64,
            machine: self.session.machine.clone(),
        })
    }

    pub(crate) fn ended(&mut self) -> Option<String> {
        match self.session.ask(&Request::AskIfEnded) {
            Ok(Answer::Ended(why)) => why,
            Ok(other) => unexpected::<()>(other).err(),
            Err(why) => Some(why),
        }
    }

    pub(crate) fn is_gone(&mut self) -> bool {
        matches!(self.session.ask(&Request::AskIfGone), Ok(Answer::Gone(true)))
    }

    /// Why its host can no longer be reached, if it cannot.
    pub(crate) fn lost(&self) -> Option<&str> {
        self.session.lost.as_deref()
    }

    pub(crate) fn finish(&mut self, is_stopped: bool) -> Option<RemoteFiles> {
        match self.session.ask(&Request::Finish { is_stopped }) {
            Ok(Answer::Finished { log, output }) => Some(RemoteFiles { log, output }),
            _ => None,
        }
    }
}
