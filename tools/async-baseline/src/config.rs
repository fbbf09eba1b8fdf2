//! Flags.

use crate::clock::Millis;
use pico_args::Arguments;
use std::ffi::OsString;
use std::fmt::Display;
use std::str::FromStr;

/// What sets one program's command line apart.
pub struct Program {
    pub name: &'static str,
    pub runtime: &'static str,
    /// Whether `--timer` and `--runtime` apply.
    pub tokio_flags: bool,
}

const FLAGS: &str = "
  --id ID                  [default: A or B]
  --bind HOST              [default: 127.0.0.1]
  --peer_addr HOST:PORT    Required for a detector
  --peer_id ID             [default: B]
  --log_path FILE          [default: stdout]
  --log_kv BOOL            [default: true]
  --run_id ID              [default: $RUN_ID, else generated]
  --hb_interval_ms MS      [default: 100]
  --hb_timeout_ms MS       [default: 400]
  --check_interval_ms MS   [default: 10]
  --check_mode MODE        tick or deadline [default: tick]
  --spin_us US             In deadline mode, spin this long before the deadline [default: 300]
  --slice_us US            The time slice that the runtime asks for [default: 500]
  --recover [BOOL]         Keep pinging a dead peer, and declare it alive on an ack [default: false]
  --ack_time SOURCE        reader (when it is read) or kernel (when it arrived) [default: reader]
  --log_writer KIND        background, or prompt: scheduled just below the runtime [default: background]";

const TOKIO_FLAGS: &str = "
  --timer KIND             wheel (tokio's own, 1 ms steps) or timerfd [default: wheel]
  --runtime KIND           current or multi (threaded) [default: current]";

impl Program {
    fn help(&self) -> String {
        let Self { name, runtime, tokio_flags } = *self;
        let (own_flags, timer) =
            if tokio_flags { (TOKIO_FLAGS, " --timer timerfd") } else { ("", "") };
        format!(
            "The kvnode pair on {runtime}.

Usage: {name} --role detector|monitored --port PORT [flags]
{FLAGS}{own_flags}

Example:
  {name} --role detector --port 8001 --peer_addr 127.0.0.1:8002 \\
    --check_mode deadline --ack_time kernel --log_writer prompt{timer}"
        )
    }
}

/// The flags, checked.
pub struct Config {
    pub id: String,
    pub bind: String,
    pub port: u16,
    /// Only for a detector.
    pub peer_addr: Option<String>,
    pub peer_id: String,
    pub log_path: Option<String>,
    pub log_kv: bool,
    pub run_id: String,
    pub hb_interval_ms: Millis,
    pub hb_timeout_ms: Millis,
    pub check_interval_ms: Millis,
    pub deadline_mode: bool,
    pub spin_us: u64,
    pub slice_us: u64,
    pub recover: bool,
    pub kernel_ack_time: bool,
    pub prompt_log: bool,
    pub timerfd: bool,
    pub multi_thread: bool,
}

/// The words that are not yet read.
struct Flags(Arguments);

impl Flags {
    /// Spells flags with underscores, and gives a bare `--recover` its value.
    fn new(words: impl Iterator<Item = OsString>) -> Self {
        let mut words = words.map(underscored).peekable();
        let mut spelled = Vec::new();
        while let Some(word) = words.next() {
            let bare = word == "--recover"
                && !words.peek().is_some_and(|next| next == "true" || next == "false");
            spelled.push(word);
            spelled.extend(bare.then(|| "true".into()));
        }
        // pico-args finds `--flag value` before `--flag=value`, whichever came last.
        let split = |word: OsString| match word.to_str().and_then(|word| word.split_once('=')) {
            Some((flag, value)) if flag.starts_with("--") => vec![flag.into(), value.into()],
            _ => vec![word],
        };
        Self(Arguments::from_vec(spelled.into_iter().flat_map(split).collect()))
    }

    /// The last one given counts.
    fn get<T: FromStr<Err: Display>>(&mut self, flag: &'static str) -> Result<Option<T>, String> {
        Ok(self.0.values_from_str(flag).map_err(|error| format!("{flag}: {error}"))?.pop())
    }

    fn millis(&mut self, flag: &'static str, default: u32) -> Result<Millis, String> {
        Some(Millis(self.get(flag)?.unwrap_or(f64::from(default))))
            .filter(|span| (0.1..=1e9).contains(&span.0))
            .ok_or(format!("{flag} must be from 0.1 to 1000000000"))
    }

    /// Whether the flag is the second of its two words.
    fn either(
        &mut self,
        flag: &'static str,
        [first, second]: [&str; 2],
    ) -> Result<Option<bool>, String> {
        match self.get::<String>(flag)? {
            Some(word) if word != first && word != second => {
                Err(format!("{flag} must be {first} or {second}"))
            }
            word => Ok(word.map(|word| word == second)),
        }
    }
}

fn underscored(word: OsString) -> OsString {
    match word.to_str().and_then(|word| word.strip_prefix("--")) {
        Some(flag) => {
            let (name, value) = flag.split_at(flag.find('=').unwrap_or(flag.len()));
            format!("--{}{value}", name.replace('-', "_")).into()
        }
        None => word,
    }
}

impl Config {
    /// `None` after `--help` or `--version`.
    pub fn from_args(program: &Program) -> Result<Option<Self>, String> {
        let mut flags = Flags::new(std::env::args_os().skip(1));
        let version = format!("{} {}", program.name, env!("CARGO_PKG_VERSION"));
        for (flag, text) in [("--help", program.help()), ("--version", version)] {
            if flags.0.contains(flag) {
                println!("{text}");
                return Ok(None);
            }
        }
        for flag in ["--timer", "--runtime"] {
            if !program.tokio_flags && flags.0.contains(flag) {
                return Err(format!("{flag} applies only to tokio, not to {}", program.runtime));
            }
        }
        let detector =
            flags.either("--role", ["monitored", "detector"])?.ok_or("--role is required")?;
        let peer_addr: Option<String> = flags.get("--peer_addr")?;
        let (hb_interval_ms, hb_timeout_ms) =
            (flags.millis("--hb_interval_ms", 100)?, flags.millis("--hb_timeout_ms", 400)?);
        let generated =
            format!("fd_run_{}_{}_{}", hb_interval_ms.0, hb_timeout_ms.0, crate::clock::wall_ms());
        let config = Self {
            id: flags.get("--id")?.unwrap_or(if detector { "A" } else { "B" }.into()),
            bind: flags.get("--bind")?.unwrap_or("127.0.0.1".into()),
            port: flags.get("--port")?.ok_or("--port is required")?,
            peer_addr: detector.then(|| peer_addr.ok_or("--peer_addr is required")).transpose()?,
            peer_id: flags.get("--peer_id")?.unwrap_or("B".into()),
            log_path: flags.get("--log_path")?,
            log_kv: flags.get("--log_kv")?.unwrap_or(true),
            run_id: flags.get("--run_id")?.or(std::env::var("RUN_ID").ok()).unwrap_or(generated),
            hb_interval_ms,
            hb_timeout_ms,
            check_interval_ms: flags.millis("--check_interval_ms", 10)?,
            deadline_mode: flags.either("--check_mode", ["tick", "deadline"])?.unwrap_or(false),
            spin_us: flags.get::<u32>("--spin_us")?.unwrap_or(300).into(),
            slice_us: flags.get::<u32>("--slice_us")?.unwrap_or(500).into(),
            recover: flags.get("--recover")?.unwrap_or(false),
            kernel_ack_time: flags.either("--ack_time", ["reader", "kernel"])?.unwrap_or(false),
            prompt_log: flags.either("--log_writer", ["background", "prompt"])?.unwrap_or(false),
            timerfd: flags.either("--timer", ["wheel", "timerfd"])?.unwrap_or(false),
            multi_thread: flags.either("--runtime", ["current", "multi"])?.unwrap_or(false),
        };
        match flags.0.finish().first() {
            Some(word) => Err(format!("unknown argument {}", word.display())),
            None => Ok(Some(config)),
        }
    }
}
