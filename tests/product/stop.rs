//! SIGTERM, while a node's output is blocked.

use crate::support::{Dir, KVNODE, fixed_port, wait_for, wait_until};
use kvnode_support::os::process;
use nix::sys::signal::Signal;
use std::io::Write;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};

/// An output that takes nothing more for as long as this lives.
struct Blocked {
    writer: UnixStream,
    _reader: UnixStream,
}

impl Blocked {
    fn new() -> Self {
        let (mut writer, _reader) = UnixStream::pair().unwrap();
        writer.set_nonblocking(true).unwrap();
        while writer.write(&[b'x'; 4096]).is_ok() {}
        writer.set_nonblocking(false).unwrap();
        Self { writer, _reader }
    }

    fn stdio(&self) -> Stdio {
        OwnedFd::from(self.writer.try_clone().unwrap()).into()
    }
}

/// Starts a node, and waits until it has its port, which it opens after it has taken over SIGTERM.
fn start(dir: &Dir, flags: &str, output: &Blocked) -> Child {
    let port = fixed_port();
    let mut command = dir.command(KVNODE, &format!("--port {port} {flags}"));
    let child = command.stdout(output.stdio()).stderr(output.stdio()).spawn().unwrap();
    wait_until("the port", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    child
}

/// Returns their exit codes.
fn terminate(mut nodes: Vec<Child>) -> Vec<Option<i32>> {
    nodes.iter().for_each(|node| process::signal(node.id(), Signal::SIGTERM).unwrap());
    nodes.iter_mut().map(|node| wait_for("the end", || node.try_wait().unwrap()).code()).collect()
}

fn roles() -> Vec<String> {
    let peer = format!("--peer_addr 127.0.0.1:{}", fixed_port());
    let mut roles = vec![
        "--role monitored".into(),
        format!("--role detector {peer}"),
        "--role leader --data_dir leader".into(),
        format!("--role worker --id w {peer}"),
    ];
    roles.extend(cfg!(feature = "cluster").then(|| "--role member --data_dir member".into()));
    roles
}

#[test]
fn every_role_ends_while_its_log_and_its_stderr_are_blocked() {
    let (dir, output) = (Dir::new(), Blocked::new());
    let nodes = roles().iter().map(|role| start(&dir, role, &output)).collect();
    assert!(terminate(nodes).iter().all(Option::is_some));
}

#[test]
fn every_role_ends_while_it_waits_to_open_its_log_and_a_leader_its_table() {
    let (dir, output) = (Dir::new(), Blocked::new());
    assert!(dir.shell("mkdir hung; mkfifo log hung/workers.jsonl").status().unwrap().success());
    let mut lines: Vec<_> = roles().iter().map(|role| format!("{role} --log_path log")).collect();
    lines.push("--role leader --data_dir hung".into());
    let nodes = lines.iter().map(|flags| start(&dir, flags, &output)).collect();
    assert_eq!(terminate(nodes), vec![Some(1); lines.len()]);
}

#[test]
fn a_blocked_stderr_holds_up_neither_the_start_nor_the_log() {
    let (dir, output) = (Dir::new(), Blocked::new());
    let flags = format!("--role detector --peer_addr 127.0.0.1:{}", fixed_port());
    let warned = "--max_workers 1 --on_event false";
    let node = start(&dir, &format!("{flags} {warned} --log_path a.jsonl"), &output);
    wait_until("a warning in the log", || dir.read("a.jsonl").contains("on_event_failed"));
    assert_eq!(terminate(vec![node]), [Some(0)]);
    assert!(dir.read("a.jsonl").contains("node_stop"));
}
