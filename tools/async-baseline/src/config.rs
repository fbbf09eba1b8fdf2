//! Flags.

use pico_args::Arguments;
use std::fmt::Display;
use std::str::FromStr;

const HELP: &str = "\
The kvnode pair on tokio.

Usage: async-baseline --role detector|monitored --port PORT [flags]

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
  --timer KIND             wheel (tokio's own, 1 ms steps) or timerfd [default: wheel]
  --runtime KIND           current or multi (threaded) [default: current]

Example:
  async-baseline --role detector --port 8001 --peer_addr 127.0.0.1:8002 --timer timerfd";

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
    pub hb_interval_ms: u64,
    pub hb_timeout_ms: u64,
    pub check_interval_ms: u64,
    pub deadline_mode: bool,
    pub spin_us: u64,
    pub timerfd: bool,
    pub multi_thread: bool,
}

struct Flags(Arguments);

impl Flags {
    /// The last one given counts.
    fn get<T: FromStr<Err: Display>>(&mut self, flag: &'static str) -> Result<Option<T>, String> {
        Ok(self.0.values_from_str(flag).map_err(|error| format!("{flag}: {error}"))?.pop())
    }

    fn millis(&mut self, flag: &'static str, default: u32) -> Result<u64, String> {
        Some(self.get(flag)?.unwrap_or(default).into())
            .filter(|&ms| ms > 0)
            .ok_or(format!("{flag} must be at least 1"))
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

impl Config {
    /// `None` after `--help` or `--version`.
    pub fn from_args() -> Result<Option<Self>, String> {
        let underscored =
            |word: std::ffi::OsString| match word.to_str().and_then(|word| word.strip_prefix("--"))
            {
                Some(flag) => {
                    let (name, value) = flag.split_at(flag.find('=').unwrap_or(flag.len()));
                    format!("--{}{value}", name.replace('-', "_")).into()
                }
                None => word,
            };
        let mut flags =
            Flags(Arguments::from_vec(std::env::args_os().skip(1).map(underscored).collect()));
        for (flag, text) in
            [("--help", HELP), ("--version", concat!("async-baseline ", env!("CARGO_PKG_VERSION")))]
        {
            if flags.0.contains(flag) {
                println!("{text}");
                return Ok(None);
            }
        }
        let detector =
            flags.either("--role", ["monitored", "detector"])?.ok_or("--role is required")?;
        let peer_addr: Option<String> = flags.get("--peer_addr")?;
        let (hb_interval_ms, hb_timeout_ms) =
            (flags.millis("--hb_interval_ms", 100)?, flags.millis("--hb_timeout_ms", 400)?);
        let generated =
            format!("fd_run_{hb_interval_ms}_{hb_timeout_ms}_{}", crate::clock::wall_ms());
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
            timerfd: flags.either("--timer", ["wheel", "timerfd"])?.unwrap_or(false),
            multi_thread: flags.either("--runtime", ["current", "multi"])?.unwrap_or(false),
        };
        match flags.0.finish().first() {
            Some(word) => Err(format!("unknown argument {}", word.display())),
            None => Ok(Some(config)),
        }
    }
}
