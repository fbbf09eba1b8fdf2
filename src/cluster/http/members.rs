//! The routes that list and change the members.

use super::builders::build_when_permitted;
use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_request, object};
use crate::runtime::operator::Operator;
use kvnode_protocol::membership::{
    Announcement, Denied, GUEST_TIMEOUTS_MS, GuestNews, GuestTerms, MAX_ID_BYTES, Membership, View,
};
use kvnode_support::os::clock::{self, Stamp};
use kvnode_values::address::Address;
use kvnode_values::tags::StatedTags;
use serde::Deserialize;
use serde_json::json;
use std::io;

/// The answer to a request that the membership did not take.
pub(super) fn refusal(error: io::Error) -> Response {
    let status = match error.kind() {
        io::ErrorKind::NotFound => 404,
        io::ErrorKind::InvalidInput => 409,
        _ => 503,
    };
    Response::error(status, error)
}

fn warn_if(has_foreign_tags: bool, response: Response) -> Response {
    if has_foreign_tags {
        response.header("X-Warning", StatedTags::FOREIGN_WARNING)
    } else {
        response
    }
}

/// A filter may leave out this node's own entry, which says so too.
fn with_isolation(response: Response, view: &View) -> Response {
    response.header("X-Isolated", view.reach.is_isolated())
}

fn check_timeout(timeout_ms: Option<u64>) -> RouteResult<()> {
    if timeout_ms.is_none_or(|ms| GUEST_TIMEOUTS_MS.contains(&ms)) {
        return Ok(());
    }
    let (low, high) = GUEST_TIMEOUTS_MS.into_inner();
    Err(bad_request(format!("timeout_ms must be a whole number from {low} to {high}")))
}

fn check_id(id: &str) -> RouteResult<()> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) {
        Ok(())
    } else {
        Err(bad_request(format!("an id must be 1 to {MAX_ID_BYTES} bytes long")))
    }
}

/// One entry of a list that a guest posts.
#[derive(Deserialize)]
struct Listed {
    id: String,
    last_heartbeat: u64,
    /// Empty for a guest that gave none, as in our own list.
    address: Option<String>,
    status: Option<String>,
    node_key: Option<u64>,
    #[serde(default)]
    tags: StatedTags,
    timeout_ms: Option<u64>,
}

fn named(body: &[u8]) -> RouteResult<String> {
    /// The body of a request that names one member.
    #[derive(Deserialize)]
    struct Named {
        id: String,
    }
    let Named { id } = object(body)?;
    check_id(&id).map(|()| id)
}

/// The routes under `/members`.
pub(crate) struct MemberRoutes(pub Operator);

impl MemberRoutes {
    pub(super) fn list(&self, request: &HttpRequest) -> RouteResult {
        let (all, filter) = (request.flag("all")?, request.tag_filter()?);
        let view = self.0.membership.view();
        let list = view
            .list_where(|member| (all || member.status.is_live()) && filter.matches(&member.tags));
        Ok(with_isolation(Response::json(200, &list), &view))
    }

    fn ask<T: Send + 'static>(
        &self,
        id: &str,
        work: impl FnOnce(&mut Membership, Stamp) -> Result<T, Denied> + Send + 'static,
    ) -> RouteResult<T> {
        self.0.ask(id, work).map_err(refusal)
    }

    /// The list's timestamps are from another machine's clock, and are not used.
    pub(super) fn receive_guest_list(&self, body: &[u8]) -> RouteResult {
        let list: Vec<Listed> = serde_json::from_slice(body).map_err(|error| {
            bad_request(format!("expected a list of members with id and last_heartbeat: {error}"))
        })?;
        list.iter().try_for_each(|listed| check_id(&listed.id))?;
        let is_foreign = list.iter().any(|listed| listed.tags == StatedTags::Foreign);
        let is_live_guest = |listed: &Listed| {
            listed.node_key.is_none()
                && listed
                    .status
                    .as_deref()
                    .is_none_or(|status| status.eq_ignore_ascii_case("alive"))
        };
        let guest = |Listed { id, last_heartbeat, address, tags, timeout_ms, .. }| {
            check_timeout(timeout_ms)?;
            // Lists that programs relay among themselves may have lost both.
            let terms = (!tags.is_none() || timeout_ms.is_some())
                .then(|| GuestTerms { tags: tags.get().cloned().unwrap_or_default(), timeout_ms });
            let address = match address.filter(|given| !given.is_empty()) {
                Some(given) => Some(
                    given
                        .parse()
                        .map_err(|why| bad_request(format!("the address of {id}: {why}")))?,
                ),
                None => id.parse().ok(),
            };
            Ok(GuestNews {
                id,
                address,
                epoch: 0,
                counter: last_heartbeat,
                joined_ms: clock::wall_ms(),
                left: false,
                stalled_ms: 0,
                terms,
            })
        };
        let guests =
            list.into_iter().filter(is_live_guest).map(guest).collect::<RouteResult<_>>()?;
        self.ask("", move |membership, now| membership.receive_guest_list(now, guests))?;
        Ok(warn_if(is_foreign, Response::json(200, &json!({}))))
    }

    pub(super) fn join(&self, body: &[u8]) -> RouteResult {
        /// The body of `POST /members/join`.
        #[derive(Deserialize)]
        struct Joining {
            id: String,
            address: Option<Address>,
            joined_timestamp: Option<u64>,
            #[serde(default)]
            tags: StatedTags,
            timeout_ms: Option<u64>,
        }
        let Joining { id, address, joined_timestamp, tags, timeout_ms } = object(body)?;
        check_id(&id)?;
        check_timeout(timeout_ms)?;
        if address.is_none() && tags.is_none() && timeout_ms.is_none() {
            return Err(bad_request(
                "a guest needs an address, unless it gives an object of tags or timeout_ms",
            ));
        }
        let joined_ms = joined_timestamp.unwrap_or_else(clock::wall_ms);
        let is_foreign = tags == StatedTags::Foreign;
        let tags = tags.get().cloned().unwrap_or_default();
        let said = Announcement { id: id.clone(), address, joined_ms, tags, timeout_ms };
        self.ask(&id, move |membership, now| membership.receive_announcement(now, said))?;
        build_when_permitted(|| {
            let view = self.0.membership.view();
            Ok(warn_if(is_foreign, with_isolation(Response::json(200, &view.list(false)), &view)))
        })
    }

    pub(super) fn leave(&self, body: &[u8]) -> RouteResult {
        let id = named(body)?;
        self.ask(&id.clone(), move |membership, now| membership.force_leave(now, &id))?;
        Ok(Response::no_content())
    }

    pub(super) fn retire(&self, body: &[u8]) -> RouteResult {
        /// What the body may have beside the id.
        #[derive(Deserialize)]
        struct Options {
            #[serde(default)]
            force: bool,
        }
        let id = named(body)?;
        let Options { force } = object(body)?;
        self.0.retire(&id, force).map_err(refusal)?;
        Ok(Response::no_content())
    }
}
