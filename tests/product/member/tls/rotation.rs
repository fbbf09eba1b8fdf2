//! Replacing every token, every certificate and the authority, on a cluster at work.

use crate::authority::{Authority, flags};
use crate::member::{joining, member};
use crate::support::{Dir, Node, WAIT_LIMIT, wait_until};
use fdlab_rig::http::HttpClient;
use kvnode_detector::secure::tls::Trust;
use nix::sys::signal::Signal;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const MEMBERS: usize = 5;

/// Clients that write through every member to keys that every member holds in turn.
struct Load {
    trust: Trust,
    uses_new_token: AtomicBool,
    stop: AtomicBool,
    /// For each client.
    writes: [AtomicU64; MEMBERS],
}

impl Load {
    fn client(&self, node: &Node) -> HttpClient {
        let token = if self.uses_new_token.load(SeqCst) { "client-new" } else { "client-old" };
        HttpClient::new(
            node.address().parse().unwrap(),
            Some(token.into()),
            Some(self.trust.clone()),
            WAIT_LIMIT,
        )
    }

    /// It connects anew after each round of the leaseholders.
    fn run(&self, place: usize, node: &Node) {
        while !self.stop.load(SeqCst) {
            let mut client = self.client(node);
            for holder in 1..=MEMBERS {
                let target = format!("/kv/{place}/{holder}?lease={holder}");
                let value = self.writes[place].fetch_add(1, SeqCst).to_string();
                let answer = client.request("PUT", &target, value.as_bytes()).unwrap();
                assert!(answer.status < 300, "{}", String::from_utf8_lossy(&answer.body));
            }
        }
    }

    /// Waits until each client has made a whole round that began after this call.
    fn await_rounds(&self) {
        for (writes, before) in
            self.writes.iter().zip(self.writes.each_ref().map(|it| it.load(SeqCst)))
        {
            wait_until("more writes", || writes.load(SeqCst) > before + 2 * MEMBERS as u64);
        }
    }
}

/// Stops the clients, also if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn five_members_under_writes_rotate_everything_with_no_failed_request_and_no_death() {
    let dir = Dir::new();
    let [old, new] = ["old", "new"].map(|name| Authority::new(&dir, name));
    let both = dir.read("old.pem") + &dir.read("new.pem");
    dir.write("both.pem", &both);
    let trust = |authorities: &str, tokens: &[&str]| {
        dir.write("ca.pem", authorities);
        for kind in ["cluster", "client"] {
            dir.write(kind, tokens.iter().map(|age| format!("{kind}-{age}\n")).collect::<String>());
        }
    };
    trust(&dir.read("old.pem"), &["old"]);
    old.sign("own", |_| ());
    let flags =
        format!("{} --cluster_token_file cluster --client_token_file client", flags("own", "ca"));
    let mut nodes = vec![member(&dir, "m0", &flags)];
    for place in 1..MEMBERS {
        nodes.push(joining(&dir, &format!("m{place}"), &nodes[0], &flags));
    }
    nodes.iter().for_each(|node| _ = node.await_event("member_joined", MEMBERS - 1));
    let load = Load {
        trust: Trust::load(&dir.path("both.pem")).unwrap(),
        uses_new_token: false.into(),
        stop: false.into(),
        writes: Default::default(),
    };
    let reload_each = || {
        for node in &nodes {
            node.reload();
            load.await_rounds();
        }
    };
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&load.stop);
        for (place, node) in nodes.iter().enumerate() {
            let load = &load;
            scope.spawn(move || load.run(place, node));
        }
        load.await_rounds();
        trust(&both, &["new", "old"]);
        reload_each();
        load.uses_new_token.store(true, SeqCst);
        new.sign("own", |_| ());
        reload_each();
        trust(&dir.read("new.pem"), &["new"]);
        reload_each();
    });
    println!("writes: {:?}", load.writes);
    load.uses_new_token.store(false, SeqCst);
    assert_eq!(load.client(&nodes[0]).request("GET", "/members", &[]).unwrap().status, 401);
    for node in &nodes {
        assert!(node.alarms().is_empty() && node.events("peer_refused").is_empty());
    }

    // The tethers were opened with credentials that are gone, and must still tell these two apart.
    nodes[4].end(Signal::SIGTERM);
    nodes[3].end(Signal::SIGKILL);
    let death = nodes[0].await_event("declared_dead", 1);
    assert_eq!([&death["peer_id"], &death["extra"]["cause"]], ["m3", "refused"]);
    assert_eq!(nodes[0].await_event("member_left", 1)["peer_id"], "m4");
}
