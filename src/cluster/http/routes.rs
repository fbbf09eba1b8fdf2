//! Which route a request goes to.

use super::conditions;
use super::kv::KvRoutes;
use super::members::MemberRoutes;
use super::metrics::Metrics;
use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_request};
use super::url;
use crate::cluster::runtime::readiness::Readiness;
use serde_json::json;
use std::net::TcpStream;

/// Every route of a member, in groups that each hold only the handles that they use.
pub(crate) struct Routes {
    kv: KvRoutes,
    members: MemberRoutes,
    metrics: Metrics,
    readiness: Readiness,
}

impl Routes {
    pub(crate) fn new(
        kv: KvRoutes,
        members: MemberRoutes,
        metrics: Metrics,
        readiness: Readiness,
    ) -> Self {
        Self { kv, members, metrics, readiness }
    }

    pub(super) fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    pub(super) fn route(
        &self,
        request: &HttpRequest,
        body: &[u8],
        client: &TcpStream,
    ) -> RouteResult {
        let method = if request.method == "HEAD" { "GET" } else { &request.method };
        let not_allowed = |allowed: &str| {
            Err(Response::error(405, format!("use {allowed} here")).header("Allow", allowed))
        };
        // Every route that changes something goes through this.
        let write = |route: &dyn Fn() -> RouteResult| {
            conditions::refuse_unsupported(request)?;
            route()
        };
        if let Some(key) = request.path.strip_prefix("/kv/").filter(|key| !key.is_empty()) {
            let key = url::decode(key, false).map_err(bad_request)?;
            return match method {
                "GET" if request.flag("revisions")? => self.kv.revisions(&key),
                "GET" => self.kv.get(&key),
                "PUT" => write(&|| self.kv.put(request, &key, body)),
                "DELETE" => write(&|| self.kv.delete(&key)),
                _ => not_allowed("GET, HEAD, PUT, DELETE"),
            };
        }
        match (request.path.trim_end_matches('/'), method) {
            ("/kv", "GET") => self.kv.list(request),
            ("/kv", "PUT" | "DELETE") => write(&|| Err(bad_request("name a key: /kv/KEY"))),
            ("/watch", "GET") => self.kv.watch(request, client),
            ("/members", "GET") => self.members.list(request),
            ("/members", "POST") => write(&|| self.members.receive_guest_list(body)),
            ("/members/join", "POST") => write(&|| self.members.join(body)),
            ("/members/leave", "DELETE") => write(&|| self.members.leave(body)),
            ("/members/retire", "POST") => write(&|| self.members.retire(body)),
            ("/members/pairs_by_time", "POST") => self.kv.pairs_by_time(body),
            ("/health", "GET") => Ok(Response::json(200, &json!({ "status": "ok" }))),
            ("/ready", "GET") => Ok(self.ready()),
            ("/metrics", "GET") => Ok(Response::raw(
                200,
                "text/plain; version=0.0.4; charset=utf-8",
                self.metrics.render(),
            )),
            ("/members", _) => not_allowed("GET, HEAD, POST"),
            ("/members/leave", _) => not_allowed("DELETE"),
            ("/members/join" | "/members/retire" | "/members/pairs_by_time", _) => {
                not_allowed("POST")
            }
            ("/kv" | "/watch" | "/health" | "/ready" | "/metrics", _) => not_allowed("GET, HEAD"),
            _ => Err(Response::error(
                404,
                "no such route; try /members, /kv/KEY, /watch, /health, /ready or /metrics",
            )),
        }
    }

    fn ready(&self) -> Response {
        match self.readiness.why_not_ready() {
            None => Response::json(200, &json!({ "status": "ready" })),
            Some(why) => Response::error(503, why),
        }
    }
}
