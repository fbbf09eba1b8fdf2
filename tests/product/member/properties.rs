use super::{joining, member};
use crate::mangle::{mangle, renumber};
use crate::support::{Dir, FDLAB, Line, Node, listener, wait_until};
use kvnode_cluster::http::request::HttpRequest;
use kvnode_cluster::runtime::net::http_framing::{FramingError, HttpReader};
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::Read;

const PEER: &str = "eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee";

fn greeted(node: &Node) -> Line {
    let mut line = node.connect();
    line.send("{\"type\":\"PEER_HELLO\",\"protocol\":2}\n");
    line
}

/// A made-up member of a's cluster.
fn sender(dir: &Dir) -> Value {
    let saved: Value = serde_json::from_str(&dir.read("a/member.json")).unwrap();
    json!({ "uid": PEER, "cluster": saved["member"]["cluster"] })
}

/// Hands out so many bytes at a time.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(out)
    }
}

#[test]
fn http_is_framed_the_same_however_it_is_split() {
    let stream = "PUT /kv/a%20b?lease=1 HTTP/1.1\r\nContent-Length: 3\r\n\r\n[1]POST /members HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n[]\r\n0\r\n\r\n";
    let requests = |bytes: &[u8], packet| {
        let mut reader = HttpReader::new(Trickle(bytes, packet));
        let mut next = || -> Result<_, FramingError> {
            let request = HttpRequest::read(&mut reader)?;
            Ok((reader.body(request.length, 64)?.bytes, request.parameter("lease"), request.path))
        };
        std::iter::from_fn(|| next().ok()).collect::<Vec<_>>()
    };
    assert_eq!(requests(stream.as_bytes(), 1).len(), 2);
    let mut rng = Rng::new(5);
    for _ in 0..5000 {
        let bytes = mangle(&mut rng, stream);
        assert_eq!(
            requests(&bytes, 1 + rng.index(9)),
            requests(&bytes, 4096),
            "{}",
            bytes.escape_ascii()
        );
    }
}

#[test]
fn a_peer_s_wild_numbers_neither_crash_a_member_nor_stop_its_writes() {
    let dir = Dir::new();
    let (_socket, address) = listener();
    let a = member(&dir, "a", "");
    let from = sender(&dir);
    let news = r#"{"record":{"uid":P,"id":"p","address":A,"key":2,"joined_ms":5,"software":"","generation":1,"incarnation":1,"accusers":{P:{"cause":"refused","silence_us":1}},"replaced":false,"left":false,"retired":false},"version":1,"stalled_ms":1}"#;
    let update = r#"{"key":"k","version":{"time":[5,1],"rank":0,"seniority":5,"uuid":P,"dot":[P,7],"content":{"put":"1"}}}"#;
    let bodies = [
        format!(r#"{{"membership":{{"ack2":{{"news":[{news}]}}}}}}"#),
        r#"{"membership":{"sync":{"digests":[[P,1,2,3,4]],"guests":[{"id":"g","address":null,"epoch":0,"counter":1,"joined_ms":1,"left":false,"stalled_ms":1}]}}}"#.into(),
        format!(r#"{{"membership":{{"probe":{{"news":{news},"is_calm":false,"sent":1}}}}}}"#),
        format!(r#"{{"membership":{{"probe_reply":{{"news":{news},"sent":1}}}}}}"#),
        format!(r#"{{"membership":{{"check":{{"news":[{news}]}}}}}}"#),
        r#"{"membership":{"propose":{"key":3,"applicant":P}}}"#.into(),
        r#"{"membership":{"vote":{"key":3,"applicant":P,"granted":false,"highest":4}}}"#.into(),
        format!(r#"{{"data":{{"rumours":{{"call":1,"rumours":[{{"updates":[{update}],"told":[]}}]}}}}}}"#),
        r#"{"data":{"pull":{"call":1,"report":{"vector":{P:[[1,5],[7,9]]},"roster":[P],"council":C,"wall_ms":1},"want":{"missing":{"covered":{P:[[2,3]]}}},"limit":5,"max_bytes":9}}}"#.into(),
        r#"{"data":{"pull":{"call":1,"report":{"vector":{},"roster":[],"council":C,"wall_ms":1},"want":{"rows":{"after":null,"oldest_ms":1}},"limit":5,"max_bytes":9}}}"#.into(),
        r#"{"write":{"key":"k","value":"2","lease_to":null,"forwarded":{"seen":[5,1]}}}"#.into(),
        format!(r#"{{"data":{{"questions":{{"call":1,"questions":{{"council":C,"questions":[[I,{{"prepare":{{"key":"k","time":[5,1],"holds":[P,7]}}}}],[I,{{"accept":{update}}}],[I,{{"seal":{{"attempt":1,"proposer":1}}}}],[I,{{"choose":{{"ballot":{{"attempt":1,"proposer":1}},"council":C}}}}]]}}}}}}}}"#),
    ];
    let council = r#"{"id":I,"seats":{P:1},"inherited":{P:[[1,5]]},"horizon_ms":1}"#;
    let bodies = bodies.map(|it| it.replace('C', council).replace('I', r#"{"epoch":9,"nonce":1}"#));
    let mut line = greeted(&a);
    let mut rng = Rng::new(6);
    let mut taken = 0;
    for (round, body) in bodies.iter().cycle().take(1200).enumerate() {
        let body = if round < bodies.len() { body.clone() } else { renumber(&mut rng, body, 0.25) };
        let envelope = format!(r#"{{"from":{from},"body":{body}}}"#);
        line.send(
            envelope.replace('P', &format!("\"{PEER}\"")).replace('A', &format!("\"{address}\""))
                + "\n",
        );
        let answer = line.receive();
        assert!(
            answer["from"].is_object() || (round >= bodies.len() && answer["type"] == "ERROR"),
            "{body}: {answer} {}",
            a.stderr()
        );
        taken += usize::from(answer["from"].is_object());
    }
    assert!(taken > 400 && !a.stderr().contains("panicked"), "{taken} taken: {}", a.stderr());
    assert_eq!((a.http("PUT", "/kv/k", "3").status, a.get("/kv/k").body.as_str()), (200, "3"));
}

#[test]
fn no_number_from_a_peer_stops_writes_from_spreading_or_the_folder_from_opening() {
    let dir = Dir::new();
    let mut a = member(&dir, "a", "");
    let b = joining(&dir, "b", &a, "");
    let own = a.listed("a");
    for edge in [(1u64 << 52) - 1, 1 << 52, (1 << 53) - 1, u64::MAX] {
        let version = json!({ "time": [edge, edge], "rank": 0, "seniority": 1, "uuid": PEER, "dot": [own["uid"], edge], "content": { "put": "0" } });
        let rumour = json!({ "updates": [{ "key": "k", "version": version }], "told": [] });
        let record = json!({
            "uid": own["uid"], "id": "a", "address": own["address"], "key": 1, "joined_ms": 1, "software": "",
            "generation": edge, "incarnation": edge, "accusers": {}, "replaced": false, "left": false, "retired": false,
        });
        let mut line = greeted(&a);
        for body in [
            json!({ "data": { "rumours": { "call": 1, "rumours": [rumour] } } }),
            json!({ "membership": { "ack2": { "news": [{ "record": record, "version": edge, "stalled_ms": 0 }] } } }),
        ] {
            assert!(line.call(json!({ "from": sender(&dir), "body": body }))["from"].is_object());
        }
        assert_eq!(a.http("PUT", "/kv/k", &edge.to_string()).status, 200);
        b.await_value("k", Some(&edge.to_string()));
    }
    a.end(Signal::SIGKILL);
    let a = member(&dir, "a", "");
    wait_until("the restart to be known", || b.listed("a")["address"] == a.address());
}

#[test]
fn a_damaged_import_is_taken_whole_or_refused_by_line() {
    let dir = Dir::new();
    let mut rng = Rng::new(7);
    let a = member(&dir, "a", "");
    for _ in 0..40 {
        dir.write(
            "in.jsonl",
            mangle(
                &mut rng,
                "{\"key\":\"a\",\"value\":{\"n\":1}}\n{\"key\":\"b\",\"text\":\"[\\n2]\"}\n",
            ),
        );
        let ran = dir.run(FDLAB, &format!("kv import in.jsonl --addr {}", a.address()));
        assert!(
            ran.code == 0 || (ran.code == 1 && ran.stderr.contains("in.jsonl:")),
            "{}",
            ran.stderr
        );
    }
}
