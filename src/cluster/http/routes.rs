//! Which route a request goes to.

use super::builders::build_when_permitted;
use super::etag::{IF_MATCH, IF_NONE_MATCH};
use super::events::EventRoutes;
use super::kv::KvRoutes;
use super::members::MemberRoutes;
use super::metrics::Metrics;
use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_request};
use super::tags::TagRoutes;
use super::{unsupported, url};
use crate::runtime::readiness::Readiness;
use kvnode_detector::metrics::{self, MetricsText};
use serde_json::json;
use std::net::TcpStream;
use std::sync::Arc;

const CONDITIONS: &[&str] = &[IF_MATCH, IF_NONE_MATCH];
/// What a listing does in any case.
const LISTING: &[&str] = &["prefix", "recurse", "recursive", "keys"];

/// Every route of a member, in groups that each hold only the handles that they use.
pub(crate) struct Routes {
    pub kv: KvRoutes,
    pub members: MemberRoutes,
    pub tags: TagRoutes,
    pub events: EventRoutes,
    pub metrics: Arc<Metrics>,
    pub readiness: Readiness,
}

impl Routes {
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
        let honouring = |options: &[&str], route: &dyn Fn() -> RouteResult| {
            unsupported::refuse(request, options)?;
            route()
        };
        let write = |route: &dyn Fn() -> RouteResult| honouring(&[], route);
        let read = |options: &[&str], route: &dyn Fn() -> RouteResult| {
            unsupported::refuse(request, options)?;
            self.kv.require_fresh_enough(request)?;
            build_when_permitted(route)
        };
        if let Some(key) = request.path.strip_prefix("/kv/").filter(|key| !key.is_empty()) {
            let key = url::decode(key, false).map_err(bad_request)?;
            return match method {
                "GET" if request.flag("revisions")? => read(&[], &|| self.kv.revisions(&key)),
                "GET" => read(CONDITIONS, &|| self.kv.get(request, &key)),
                "PUT" => honouring(CONDITIONS, &|| self.kv.put(request, &key, body)),
                "DELETE" => honouring(CONDITIONS, &|| self.kv.delete(request, &key)),
                _ => not_allowed("GET, HEAD, PUT, DELETE"),
            };
        }
        match (request.path.trim_end_matches('/'), method) {
            ("/kv", "GET") => read(LISTING, &|| self.kv.list(request)),
            ("/kv", "DELETE") => honouring(&["prefix"], &|| self.kv.delete_prefix(request)),
            ("/kv", "PUT") => write(&|| Err(bad_request("name a key: /kv/KEY"))),
            ("/watch", "GET") => {
                honouring(&["prefix", "recursive", "wait"], &|| self.kv.watch(request, client))
            }
            ("/events", "GET") => self.events.poll(request, client),
            ("/tags", "GET") => Ok(self.tags.get()),
            ("/tags", "PUT") => write(&|| self.tags.replace(body)),
            ("/tags", "PATCH") => write(&|| self.tags.patch(body)),
            ("/members", "GET") => build_when_permitted(|| self.members.list(request)),
            ("/members", "POST") => write(&|| self.members.receive_guest_list(body)),
            ("/members/join", "POST") => write(&|| self.members.join(body)),
            ("/members/leave", "DELETE") => write(&|| self.members.leave(body)),
            ("/members/retire", "POST") => write(&|| self.members.retire(body)),
            ("/members/pairs_by_time", "POST") => read(&[], &|| self.kv.pairs_by_time(body)),
            ("/health", "GET") => Ok(Response::json(200, &json!({ "status": "ok" }))),
            ("/ready", "GET") => Ok(self.ready()),
            ("/metrics", "GET") => Ok(self.metrics()),
            ("/kv", _) => not_allowed("GET, HEAD, DELETE"),
            ("/tags", _) => not_allowed("GET, HEAD, PUT, PATCH"),
            ("/members", _) => not_allowed("GET, HEAD, POST"),
            ("/members/leave", _) => not_allowed("DELETE"),
            ("/members/join" | "/members/retire" | "/members/pairs_by_time", _) => {
                not_allowed("POST")
            }
            ("/watch" | "/events" | "/health" | "/ready" | "/metrics", _) => {
                not_allowed("GET, HEAD")
            }
            _ => Err(Response::error(
                404,
                "no such route; try /members, /events, /tags, /kv/KEY, /watch, /health, /ready or /metrics",
            )),
        }
    }

    fn metrics(&self) -> Response {
        let mut text = MetricsText::default();
        self.metrics.render(&mut text);
        Response::raw(200, metrics::CONTENT_TYPE, text.finish())
    }

    fn ready(&self) -> Response {
        match self.readiness.why_not_ready() {
            None => Response::json(200, &json!({ "status": "ready" })),
            Some(why) => Response::error(503, why),
        }
    }
}
