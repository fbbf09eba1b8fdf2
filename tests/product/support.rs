//! Folders, processes and sockets that clean up after themselves.

use kvnode_support::os::process;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

pub(crate) const KVNODE: &str = env!("CARGO_BIN_EXE_kvnode");
pub(crate) const FDLAB: &str = env!("CARGO_BIN_EXE_fdlab");
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(60);

#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut answer: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(answer) = answer() {
            return answer;
        }
        assert!(started.elapsed() < WAIT_LIMIT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Splits on spaces; `~` stands for a space inside a word.
pub(crate) fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(|word| word.replace('~', " ")).collect()
}

pub(crate) struct Dir(PathBuf);

impl Dir {
    pub(crate) fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name =
            format!("kvnode-test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let path = std::env::temp_dir().join(name);
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Copies a folder of `tests/fixtures` here.
    pub(crate) fn unpack(&self, fixture: &str) {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture);
        assert!(self.command("cp", "-R").arg(source).arg(".").status().unwrap().success());
    }

    pub(crate) fn script(&self, name: &str, body: &str) {
        // Written by a shell: a file that this process holds open while it forks cannot be run.
        let write =
            ["-c", "printf '#!/bin/sh\\n%s\\n' \"$1\" > \"$0\" && chmod +x \"$0\"", name, body];
        assert!(self.command("sh", "").args(write).status().unwrap().success());
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub(crate) fn command(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        command.args(words(line)).current_dir(&self.0).env("TMPDIR", &self.0).stdin(Stdio::null());
        for variable in [
            "RUN_ID",
            "KVNODE_CLUSTER_TOKEN",
            "KVNODE_CLIENT_TOKEN",
            "KVNODE_READ_TOKEN",
            "KVNODE_TLS_CA_FILE",
        ] {
            command.env_remove(variable);
        }
        process::die_with_parent(&mut command);
        command
    }

    pub(crate) fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh", "-c");
        command.arg(script);
        command
    }

    pub(crate) fn run(&self, program: &str, line: &str) -> Ran {
        let output = self.command(program, line).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Ran { code: output.status.code().unwrap_or(-1), stdout, stderr }
    }

    /// Runs a program that may not raise its priority or administer the machine, whoever runs the tests.
    pub(crate) fn run_unprivileged(&self, program: &str, line: &str) -> Ran {
        let is_root = fs::metadata(&self.0).unwrap().uid() == 0;
        let drop_capability =
            if is_root { "setpriv --bounding-set -sys_nice,-sys_admin" } else { "" };
        let program = program.replace(' ', "~");
        self.run("prlimit", &format!("--rtprio=0 --nice=0 {drop_capability} {program} {line}"))
    }

    /// Runs fdlab, which must succeed.
    #[track_caller]
    pub(crate) fn fdlab(&self, line: &str) -> Ran {
        let ran = self.run(FDLAB, line);
        assert_eq!(ran.code, 0, "fdlab {line}: {}{}", ran.stdout, ran.stderr);
        ran
    }

    /// Starts a node on a free port, unless the flags name one, logging to `NAME.jsonl`.
    pub(crate) fn node(&self, name: &str, flags: &str) -> Node {
        self.start(name, self.command(KVNODE, &format!("--port 0 --log_path {name}.jsonl {flags}")))
    }

    pub(crate) fn start(&self, name: &str, mut command: Command) -> Node {
        let (log, errors) =
            (self.path(&format!("{name}.jsonl")), self.path(&format!("{name}.err")));
        let child = command.stderr(File::create(&errors).unwrap()).spawn().unwrap();
        let mut node = Node { child, log, errors, port: 0 };
        let start = wait_for("node_start", || {
            let ended = node.child.try_wait().unwrap().is_some();
            let start = node
                .events("node_start")
                .into_iter()
                .find(|start| start["extra"]["pid"] == node.child.id());
            assert!(start.is_some() || !ended, "{name} ended: {}", node.stderr());
            start
        });
        node.port = start["extra"]["port"].as_u64().unwrap_or(0) as u16;
        node
    }
}

impl Drop for Dir {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

pub(crate) struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|_| panic!("not JSON: {}{}", self.stdout, self.stderr))
    }

    #[track_caller]
    pub(crate) fn assert_refused(&self, code: i32, cause: &str) {
        assert!(
            self.code == code && self.stderr.contains(cause),
            "expected {code} and '{cause}', got {}: {}",
            self.code,
            self.stderr
        );
    }
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

/// The whole lines of a log.
pub(crate) fn read_log(path: &Path) -> Vec<Value> {
    let text = fs::read_to_string(path).unwrap_or_default();
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect()
}

pub(crate) struct Node {
    pub child: Child,
    pub log: PathBuf,
    errors: PathBuf,
    pub port: u16,
}

impl Node {
    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub(crate) fn events(&self, event: &str) -> Vec<Value> {
        read_log(&self.log).into_iter().filter(|line| line["event"] == event).collect()
    }

    /// Waits for the `count`th such event, and returns it.
    #[track_caller]
    pub(crate) fn await_event(&self, event: &str, count: usize) -> Value {
        wait_for(event, || self.events(event).into_iter().nth(count - 1))
    }

    /// Waits for `count` more such events.
    #[track_caller]
    pub(crate) fn await_more(&self, event: &str, count: usize) {
        self.await_event(event, self.events(event).len() + count);
    }

    /// The real-time priority of each thread with this name; 0 in the normal class.
    pub(crate) fn priorities(&self, name: &str) -> Vec<u32> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().flatten();
        let stats =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
        let named = stats.filter(|stat| stat.contains(&format!("({name})")));
        named.map(|stat| stat.split(' ').nth(39).unwrap().parse().unwrap()).collect()
    }

    /// The answer of its `--metrics_port` to a request.
    pub(crate) fn scrape(&self, request: &str) -> String {
        let start = self.events("node_start").pop().unwrap();
        let port = start["extra"]["metrics_port"].as_u64().unwrap() as u16;
        let mut line = Line::new(TcpStream::connect(("127.0.0.1", port)).unwrap());
        line.send(format!("{request} HTTP/1.1\r\nHost: node\r\n\r\n"));
        std::io::read_to_string(line.0).unwrap()
    }

    /// A sample, by its name and labels as they are written.
    pub(crate) fn metric(&self, sample: &str) -> Option<f64> {
        let text = self.scrape("GET /metrics");
        text.lines().find_map(|line| line.strip_prefix(sample)?.strip_prefix(' ')?.parse().ok())
    }

    pub(crate) fn stderr(&self) -> String {
        fs::read_to_string(&self.errors).unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        process::signal(self.child.id(), signal).unwrap();
    }

    /// Stops the node, and returns once none of its threads runs. A signal alone takes a moment.
    pub(crate) fn suspend(&self) {
        self.signal(Signal::SIGSTOP);
        let tasks = format!("/proc/{}/task", self.child.id());
        wait_until("every thread to stop", || {
            let stat = |task: fs::DirEntry| fs::read_to_string(task.path().join("stat"));
            fs::read_dir(&tasks).unwrap().flatten().flat_map(stat).all(|s| s.contains(") T "))
        });
    }

    pub(crate) fn ended(&mut self) -> ExitStatus {
        wait_for("the node to end", || self.child.try_wait().unwrap())
    }

    pub(crate) fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.ended()
    }

    pub(crate) fn connect(&self) -> Line {
        Line::new(TcpStream::connect(self.address()).unwrap())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A connection that speaks in lines.
pub(crate) struct Line(pub BufReader<TcpStream>);

impl Line {
    pub(crate) fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Null at the end of the stream.
    pub(crate) fn receive(&mut self) -> Value {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        if line.is_empty() { Value::Null } else { serde_json::from_str(&line).unwrap() }
    }

    pub(crate) fn call(&mut self, message: Value) -> Value {
        self.send(format!("{message}\n"));
        self.receive()
    }
}

/// A port that the test itself answers on, or leaves unanswered.
pub(crate) fn listener() -> (TcpListener, String) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// A port for a node that must come back on it: below those that the kernel hands out, and those
/// of fdlab, and claimed against other test processes for as long as this one lives.
pub(crate) fn fixed_port() -> u16 {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};
    let claim = |port: &u16| {
        let name = SocketAddr::from_abstract_name(format!("kvnode-test-port-{port}")).unwrap();
        UnixDatagram::bind_addr(&name).map(std::mem::forget).is_ok()
            && TcpStream::connect(("127.0.0.1", *port)).is_err()
    };
    (32_000..32_768).find(claim).unwrap()
}

/// A CSV file's rows, by column name. Quoted fields may hold commas.
pub(crate) fn csv(text: &str) -> Vec<std::collections::HashMap<String, String>> {
    let fields = |line: &str| {
        let mut quoted = false;
        let separator = move |c: char| {
            quoted ^= c == '"';
            c == ',' && !quoted
        };
        line.split(separator).map(|field| field.trim_matches('"').to_owned()).collect::<Vec<_>>()
    };
    let headers = fields(text.lines().next().unwrap());
    text.lines().skip(1).map(|line| headers.iter().cloned().zip(fields(line)).collect()).collect()
}
