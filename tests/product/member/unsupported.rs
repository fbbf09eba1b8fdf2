use super::member;
use crate::support::Dir;

#[test]
fn a_request_that_asks_for_more_than_a_member_does_is_refused_by_name_and_changes_nothing() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    a.http("PUT", "/kv/k", "1");
    let refused = |method: &str, target: &str, headers: &str, body: &str, name: &str| {
        let reply = a.http_with(method, target, headers, body);
        assert!(
            reply.status == 400
                && reply.body.contains(&format!(" {name} "))
                && (method == "GET" || reply.body.contains("nothing was ")),
            "{method} {target} {headers}: {reply:?}"
        );
    };
    let header = |method, header: &str| {
        let name = header.split(':').next().unwrap();
        refused(method, "/kv/k", &format!("{}\r\n", header.to_lowercase()), "2", name);
    };
    let parameter = |method, query: &str| {
        refused(method, &format!("/kv/k?{query}"), "", "2", query.split('=').next().unwrap());
    };
    for method in ["PUT", "DELETE"] {
        for line in [
            "If-Match:",
            "If-Unmodified-Since: Sun, 06 Nov 1994 08:49:37 GMT",
            "If: (<urn:uuid:1>)",
            "If-Schedule-Tag-Match: \"1\"",
            "Overwrite: F",
            "Lock-Token: <urn:uuid:1>",
            "Content-Range: bytes 0-0/2",
        ] {
            header(method, line);
        }
        let queries = "cas=0 cas acquire=s release=s prevExist=false prevIndex=1 prevValue=%ff \
            ttl=5 ttl=&ttl=5 refresh=true dir=true ignore_value=true ignore_lease=1";
        queries.split(' ').for_each(|query| parameter(method, query));
        for spelling in ["x=%&prev_exist=1", "PREVEXIST=1", "prev%45xist=1"] {
            refused(method, &format!("/kv/k?{spelling}"), "", "2", "prevExist");
        }
    }
    header("DELETE", "Depth: infinity");
    for query in ["recurse", "recursive=true", "range_end=l", "prefix=k", "from_key=true"] {
        parameter("DELETE", query);
    }
    for query in ["recurse", "keys", "index=7", "wait=true", "prefix=k", "rev=3"] {
        parameter("GET", query);
    }
    refused("GET", "/kv/", "If-Match: *\r\n", "", "If-Match");
    refused("DELETE", "/kv/?recurse", "", "", "recurse");
    refused("POST", "/members/join?ttl=5", "", r#"{"id":"g","address":"127.0.0.1:1"}"#, "ttl");
    refused("POST", "/members?ttl=5", "", r#"[{"id":"g","last_heartbeat":1}]"#, "ttl");
    refused("DELETE", "/members/leave", "If-Match: *\r\n", r#"{"id":"a"}"#, "If-Match");
    refused("POST", "/members/retire?cas=1", "", r#"{"id":"a"}"#, "cas");
    assert_eq!(a.get("/kv/k?revisions=1").json().as_array().unwrap().len(), 1);
    assert!(a.listed("g").is_null() && a.listed("a")["status"] == "alive");
}

#[test]
fn what_asks_for_nothing_is_ignored() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let headers = "If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT\r\nIf-Range: \"1\"\r\n\
        Overwrite: T\r\nDepth: 0\r\nX-Trace: cas\r\n";
    let target = "/kv/cas?dc=1&flags=2&_=3&%ff&x=cas&cascade=1&ttl=&refresh=False&recursive=false";
    assert_eq!(a.http_with("PUT", &format!("{target}&recurse"), headers, "1").status, 201);
    assert_eq!(a.http_with("GET", "/kv/cas?raw&ttl=1", "If-None-Match: \"x\"\r\n", "").body, "1");
    assert_eq!(a.http("POST", "/members/pairs_by_time?ttl=1", "{}").status, 200);
    assert_eq!(a.http_with("DELETE", target, headers, "").status, 204);
}
