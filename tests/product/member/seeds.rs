//! Names in `--peers`, and `--bootstrap_expect`.

use super::{FLAGS, Reply, launch};
use crate::support::{Dir, KVNODE, Line, Node, fixed_port, wait_until};
use kvnode::{Member, MemberConfig};
use std::net::TcpStream;

fn foundings<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> usize {
    nodes.into_iter().map(|node| node.events("cluster_founded").len()).sum()
}

fn await_logged_wait(node: &Node, cause: &str) {
    wait_until(&format!("join_waiting to say '{cause}'"), || {
        let waits = node.events("join_waiting");
        waits.iter().any(|wait| wait["extra"]["message"].as_str().unwrap().contains(cause))
    });
}

#[test]
fn no_group_smaller_than_expected_founds_and_a_node_under_two_names_counts_once() {
    let dir = Dir::new();
    let port = fixed_port();
    let flags = format!("--bootstrap_expect 3 --peers localhost:{port},127.0.0.1:{port}");
    let c = launch(&dir, "c", &format!("{flags} --port {port}"));
    let b = launch(&dir, "b", &flags);
    for node in [&b, &c] {
        await_logged_wait(node, "found 2 of the 3 nodes");
        wait_until("/ready to say why", || node.get("/ready").body.contains("found 2 of the 3"));
        assert_eq!((node.get("/ready").status, node.http("PUT", "/kv/k", "1").status), (503, 503));
    }
    let a = launch(&dir, "a", &flags);
    for node in [&a, &b, &c] {
        wait_until("a member to be ready", || node.get("/ready").status == 200);
    }
    a.await_event("cluster_founded", 1);
    assert_eq!(foundings([&a, &b, &c]), 1);
}

#[test]
fn a_program_can_expect_a_group_and_a_group_of_none_is_refused() {
    let dir = Dir::new();
    let config =
        |name, nodes| MemberConfig::new(dir.path(name), "127.0.0.1:0").bootstrap_expect(nodes);
    assert!(Member::start(config("none", 0)).is_err_and(|why| why.to_string().contains("1 to")));
    dir.run(KVNODE, "--role member --port 0 --data_dir none --bootstrap_expect 0")
        .assert_refused(2, "--bootstrap_expect");

    let first = Member::start(config("first", 2)).unwrap();
    assert!(first.why_not_ready().unwrap().contains("found 1 of the 2 nodes"));
    let peer = format!("localhost:{}", first.local_addr().port());
    let second = Member::start(config("second", 2).peers([peer])).unwrap();
    wait_until("both to be ready", || first.is_ready() && second.is_ready());
}

/// Members on one port of several loopback hosts. Each has its own `/etc/hosts`, and no DNS.
struct Service {
    dir: Dir,
    port: u16,
}

impl Service {
    fn new() -> Self {
        let dir = Dir::new();
        dir.write("nsswitch.conf", "hosts: files\n");
        let mounts =
            "mount --bind \"$1\" /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf";
        dir.script("isolated", &format!("{mounts} && shift && RESOLV_MULTI=on exec \"$@\""));
        Self { dir, port: fixed_port() }
    }

    /// Sets what the name stands for on one host.
    fn list(&self, host: u8, listed: &[u8]) {
        let lines: String =
            listed.iter().map(|listed| format!("127.0.0.{listed} seeds\n")).collect();
        self.dir.write(&format!("hosts{host}"), lines);
    }

    fn start(&self, host: u8, folder: &str, flags: &str) -> Node {
        let port = self.port;
        let line = format!(
            "-m ./isolated hosts{host} {} {FLAGS} --bind 127.0.0.{host} --port {port} --peers \
             seeds:{port} --data_dir {folder} --log_path {folder}.jsonl {flags}",
            KVNODE.replace(' ', "~")
        );
        self.dir.start(folder, self.dir.command("unshare", &line))
    }

    fn get(&self, host: u8, target: &str) -> Reply {
        let stream = TcpStream::connect(format!("127.0.0.{host}:{}", self.port)).unwrap();
        let mut line = Line::new(stream);
        line.send(format!("GET {target} HTTP/1.1\r\n\r\n"));
        line.reply(true)
    }

    fn await_cluster_of(&self, hosts: &[u8]) {
        for &host in hosts {
            wait_until("a ready member that lists all", || {
                self.get(host, "/ready").status == 200
                    && self.get(host, "/members").json().as_array().unwrap().len() == hosts.len()
            });
        }
    }
}

#[test]
#[ignore = "needs the privilege to mount"]
fn privileged_mount_a_name_in_any_order_makes_one_cluster_and_a_wiped_founder_rejoins_it() {
    let service = Service::new();
    service.list(2, &[2, 3, 4]);
    service.list(3, &[3, 4, 2]);
    service.list(4, &[4, 2, 3]);
    let [founder, second, third] =
        [2, 3, 4].map(|host| service.start(host, &format!("d{host}"), ""));
    service.await_cluster_of(&[2, 3, 4]);
    founder.await_event("cluster_founded", 1);
    drop(founder);
    let wiped = service.start(2, "wiped", "");
    wiped.await_event("cluster_joined", 1);
    service.await_cluster_of(&[2, 3, 4]);
    assert_eq!(foundings([&wiped, &second, &third]), 0);
}

#[test]
#[ignore = "needs the privilege to mount"]
fn privileged_mount_a_name_that_grows_is_looked_up_until_the_expected_group_is_there() {
    let service = Service::new();
    // At first each node finds no name, or only itself.
    service.list(2, &[]);
    service.list(3, &[3]);
    service.list(4, &[4]);
    let nodes =
        [2, 3, 4].map(|host| service.start(host, &format!("d{host}"), "--bootstrap_expect 3"));
    await_logged_wait(&nodes[0], "cannot resolve seeds:");
    await_logged_wait(&nodes[2], "found 1 of the 3 nodes");
    service.list(2, &[3, 2]);
    await_logged_wait(&nodes[1], "found 2 of the 3 nodes");
    service.list(4, &[4, 3, 2]);
    service.await_cluster_of(&[2, 3, 4]);
    nodes[0].await_event("cluster_founded", 1);
    assert_eq!(foundings(&nodes), 1);
}
