//! One connection's requests, each sent to its route.

use super::framing::{BodyLength, FramingError, HttpReader};
use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_request};
use super::{AccessControl, kv, members, url};
use crate::base::{budget::FREE_BYTES, text::clip};
use crate::cluster::metrics;
use crate::cluster::node::Node;
use crate::cluster::protocol::replication::MAX_VALUE_BYTES;
use crate::eventlog::{Class, Event};
use crate::os::clock::{self, Nanos, SECOND};
use crate::wire::serve::{self, ANSWERS, TOO_MANY_ANSWERS, hang_up};
use serde_json::json;
use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

const IDLE: Nanos = 60 * SECOND;
const HEAD_TIME: Nanos = 10 * SECOND;
const BODY_TIME: Nanos = 30 * SECOND;

fn closing_response(response: Response) -> Vec<u8> {
    let mut out = Vec::new();
    response.header("Connection", "close").write(&mut out, true);
    out
}

pub fn refusal(why: &str) -> Vec<u8> {
    closing_response(Response::error(503, why).header("Retry-After", 1))
}

pub fn serve(node: &Node, access: &AccessControl, mut stream: &TcpStream) {
    let _ = stream.set_read_timeout(Some(Duration::from_secs(5)));
    let (mut reader, mut out) = (HttpReader::new(stream), Vec::new());
    let mut class = serve::Class::default();
    loop {
        class.leave_realtime();
        reader.deadline = clock::now() + IDLE;
        if reader.pending().is_empty() && reader.fill().is_err() {
            return;
        }
        let started = clock::now();
        reader.deadline = started + HEAD_TIME;
        let exchange = HttpRequest::read(&mut reader)
            .and_then(|request| Ok((answer(node, access, &request, &mut reader)?, request)));
        let ((mut response, reusable), request) = match exchange {
            Ok(exchange) => exchange,
            Err(FramingError::Closed) => return,
            Err(FramingError::Refuse(status, why)) => {
                node.metrics.request("", status, clock::now() - started);
                return hang_up(stream, &closing_response(Response::error(status, why)));
            }
        };
        // A write's answer is never large, and a guest's announcement may be repeated.
        let mut room = ANSWERS.claim();
        if !room.resize(response.body_bytes()) {
            response = Response::error(503, TOO_MANY_ANSWERS).header("Retry-After", 1);
        }
        record(node, stream, &request, response.status, clock::now() - started);
        let keep_alive = request.keep_alive && reusable;
        let response = match (keep_alive, request.http_1_0) {
            (false, _) => response.header("Connection", "close"),
            (true, true) => response.header("Connection", "keep-alive"),
            (true, false) => response,
        };
        response.write(&mut out, request.method != "HEAD");
        if !reusable {
            return hang_up(stream, &out);
        } else if stream.write_all(&out).is_err() || !keep_alive {
            return;
        }
        out.clear();
        out.shrink_to(FREE_BYTES);
    }
}

/// The response, and whether the whole request was read.
fn answer(
    node: &Node,
    access: &AccessControl,
    request: &HttpRequest,
    reader: &mut HttpReader<&TcpStream>,
) -> Result<(Response, bool), FramingError> {
    if let Err(refused) = access.admit(request) {
        return Ok((refused, request.length == BodyLength::Exactly(0)));
    }
    let too_long =
        matches!(request.length, BodyLength::Exactly(length) if length > MAX_VALUE_BYTES);
    if request.expects_continue && !too_long {
        reader
            .stream
            .write_all(b"HTTP/1.1 100 Continue\r\n\r\n")
            .map_err(|_| FramingError::Closed)?;
    }
    reader.deadline = clock::now() + BODY_TIME;
    let body = reader.body(request.length, MAX_VALUE_BYTES)?;
    Ok((route(node, request, &body.bytes).unwrap_or_else(|refused| refused), true))
}

fn route(node: &Node, request: &HttpRequest, body: &[u8]) -> RouteResult {
    let method = if request.method == "HEAD" { "GET" } else { &request.method };
    let not_allowed = |allowed: &str| {
        Err(Response::error(405, format!("use {allowed} here")).header("Allow", allowed))
    };
    if let Some(key) = request.path.strip_prefix("/kv/").filter(|key| !key.is_empty()) {
        let key = url::decode(key, false).map_err(bad_request)?;
        return match method {
            "GET" if request.flag("revisions")? => kv::revisions(node, &key),
            "GET" => kv::get(node, &key),
            "PUT" => kv::put(node, request, &key, body),
            "DELETE" => kv::delete(node, &key),
            _ => not_allowed("GET, HEAD, PUT, DELETE"),
        };
    }
    match (request.path.trim_end_matches('/'), method) {
        ("/kv", "GET") => kv::list(node, request),
        ("/kv", "PUT" | "DELETE") => Err(bad_request("name a key: /kv/KEY")),
        ("/watch", "GET") => kv::watch(node, request),
        ("/members", "GET") => Ok(Response::json(200, &node.view().list(request.flag("all")?))),
        ("/members", "POST") => members::receive_guest_list(node, body),
        ("/members/join", "POST") => members::join(node, body),
        ("/members/leave", "DELETE") => members::leave(node, body),
        ("/members/retire", "POST") => members::retire(node, body),
        ("/members/pairs_by_time", "POST") => kv::pairs_by_time(node, body),
        ("/health", "GET") => Ok(Response::json(200, &json!({ "status": "ok" }))),
        ("/ready", "GET") => Ok(node.not_ready().map_or_else(
            || Response::json(200, &json!({ "status": "ready" })),
            |why| Response::error(503, why),
        )),
        ("/metrics", "GET") => Ok(Response::raw(
            200,
            "text/plain; version=0.0.4; charset=utf-8",
            metrics::render(node),
        )),
        ("/members", _) => not_allowed("GET, HEAD, POST"),
        ("/members/leave", _) => not_allowed("DELETE"),
        ("/members/join" | "/members/retire" | "/members/pairs_by_time", _) => not_allowed("POST"),
        ("/kv" | "/watch" | "/health" | "/ready" | "/metrics", _) => not_allowed("GET, HEAD"),
        _ => Err(Response::error(
            404,
            "no such route; try /members, /kv/KEY, /watch, /health, /ready or /metrics",
        )),
    }
}

fn record(node: &Node, stream: &TcpStream, request: &HttpRequest, status: u16, took: Nanos) {
    node.metrics.request(&request.method, status, took);
    if node.debug || status == 500 {
        let event =
            Event::now("http_request").number("status", status.into()).micros("duration_us", took);
        let event =
            event.with("method", clip(&request.method, 16)).with("path", clip(&request.path, 256));
        node.sink.emit(
            Class::Bulk,
            event.with("client", stream.peer_addr().ok().map(|address| address.ip())),
        );
    }
}
