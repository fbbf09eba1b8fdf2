use super::member;
use crate::support::Dir;

#[test]
fn one_connection_carries_pipelined_chunked_head_and_continued_requests() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let mut line = a.connect();
    line.send("PUT /kv/k HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\n[1\r\n1\r\n]\r\n0\r\nTrailer: t\r\n\r\nHEAD /kv/k HTTP/1.1\r\n\r\nGET /kv/k HTTP/1.1\r\n\r\n");
    assert_eq!(line.reply(true).status, 201);
    assert_eq!(line.reply(false).header("Content-Length"), Some("3"));
    assert_eq!(line.reply(true).body, "[1]");
    line.send("PUT /kv/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Type: text/plain\r\nContent-Length: 1\r\n\r\n");
    assert_eq!(line.reply(true).status, 100);
    line.send("2GET /kv/k HTTP/1.0\r\n\r\n");
    assert_eq!((line.reply(true).status, line.reply(true).body.as_str()), (200, "2"));
    assert!(line.receive().is_null());
}

#[test]
fn what_is_wrong_gets_a_json_error_with_the_right_status() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let put = |rest: &str| format!("PUT /kv/k HTTP/1.1\r\n{rest}");
    for (request, status) in [
        ("GET /nowhere HTTP/1.1\r\n\r\n".into(), 404),
        ("PATCH /members HTTP/1.1\r\n\r\n".into(), 405),
        ("GET /kv/%ff HTTP/1.1\r\n\r\n".into(), 400),
        ("GET /kv/?limit=1001 HTTP/1.1\r\n\r\n".into(), 400),
        ("\x7f\x7f\x7f\x7f stray text, not a length\n".into(), 400),
        (put("Content-Length: 1\r\n\r\n{"), 400),
        (put("Content-Length: 99999999999999999999999\r\n\r\n"), 413),
        (put("Content-Length: 1048577\r\nExpect: 100-continue\r\n\r\n"), 413),
        (put("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"), 400),
        (put("Transfer-Encoding: chunked\r\n\r\nffffffffffffffffff\r\n"), 413),
        (put("Transfer-Encoding: gzip\r\n\r\n"), 501),
        (put(&format!("X: {}\r\n\r\n", "x".repeat(20_000))), 431),
    ] {
        let mut line = a.connect();
        line.send(&request);
        let reply = line.reply(true);
        assert!(
            reply.status == status && reply.json()["error"].is_string(),
            "{request:.60}: {reply:?}"
        );
    }
    let metrics = a.get("/metrics").body;
    assert!(
        metrics.contains("kvnode_members{status=\"alive\"} 1\n")
            && metrics.contains("{method=\"GET\",code=\"404\"} 1\n")
    );
}

#[test]
fn a_chunked_http_1_0_request_is_the_last_on_its_connection() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let mut line = a.connect();
    let put = "PUT /kv/k HTTP/1.0\r\nConnection: keep-alive\r\n";
    line.send(format!("{put}Content-Length: 1\r\n\r\n1"));
    assert_eq!(line.reply(true).header("Connection"), Some("keep-alive"));
    line.send(format!(
        "{put}Transfer-Encoding: chunked\r\n\r\n1\r\n2\r\n0\r\n\r\nDELETE /kv/k HTTP/1.0\r\n\r\n"
    ));
    assert_eq!(line.reply(true).header("Connection"), Some("close"));
    assert!(line.receive().is_null());
    assert_eq!(a.get("/kv/k").body, "2");
}

#[test]
fn answers_and_refusals_carry_the_date() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let now = || kvnode_support::os::clock::wall_ms() / 1000;
    let before = now();
    for reply in [a.http("PUT", "/kv/k", "1"), a.http("DELETE", "/kv/k", ""), a.get("/a b")] {
        let date = reply.header("Date").unwrap();
        let ends_at = |second: u64| {
            let (hour, minute) = (second / 3600 % 24, second / 60 % 60);
            date.ends_with(&format!(" {hour:02}:{minute:02}:{:02} GMT", second % 60))
        };
        assert!((before..=now()).any(ends_at), "{date}");
    }
}
