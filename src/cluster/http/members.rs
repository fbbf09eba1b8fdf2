//! The routes that list and change the members.

use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_request, object};
use crate::cluster::protocol::membership::{Denied, GuestNews, MAX_ID_BYTES, Membership};
use crate::cluster::protocol::uid::Uid;
use crate::cluster::runtime::committer::StoreHandle;
use crate::cluster::runtime::gossiper::MembershipHandle;
use crate::cluster::runtime::readiness::Readiness;
use crate::os::clock::{self, Stamp};
use crate::wire::client::Address;
use serde::Deserialize;
use serde_json::json;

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

/// The routes under `/members`. The store is asked only about nodes that no table lists.
pub(crate) struct MemberRoutes {
    membership: MembershipHandle,
    store: StoreHandle,
    readiness: Readiness,
}

impl MemberRoutes {
    pub(crate) fn new(
        membership: MembershipHandle,
        store: StoreHandle,
        readiness: Readiness,
    ) -> Self {
        Self { membership, store, readiness }
    }

    pub(super) fn list(&self, request: &HttpRequest) -> RouteResult {
        Ok(Response::json(200, &self.membership.view().list(request.flag("all")?)))
    }

    fn ask(
        &self,
        id: &str,
        work: impl FnOnce(&mut Membership, Stamp) -> Result<(), Denied> + Send + 'static,
    ) -> RouteResult<()> {
        let outcome = self
            .membership
            .ask(work)
            .ok_or_else(|| Response::error(503, "the node is busy or stopping"))?;
        outcome.map_err(|denied| match denied {
            Denied::Unknown => {
                Response::error(404, format!("no member is called {id}; see GET /members?all=1"))
            }
            Denied::Alive => {
                Response::error(409, format!("{id} is alive; stop it before you retire it"))
            }
            Denied::IdTaken => Response::error(409, format!("the id {id} belongs to a member")),
            Denied::Ambiguous => Response::error(
                409,
                format!("several members are called {id}; name one by its uid"),
            ),
            Denied::TooManyGuests => Response::error(503, "too many guests"),
            Denied::NotAMember => {
                Response::error(503, self.readiness.why_not_ready().unwrap_or("try again".into()))
            }
        })
    }

    /// The list's timestamps are from another machine's clock, and are not used.
    pub(super) fn receive_guest_list(&self, body: &[u8]) -> RouteResult {
        let list: Vec<Listed> = serde_json::from_slice(body).map_err(|error| {
            bad_request(format!("expected a list of members with id and last_heartbeat: {error}"))
        })?;
        list.iter().try_for_each(|listed| check_id(&listed.id))?;
        let is_live_guest = |listed: &Listed| {
            listed.node_key.is_none()
                && listed
                    .status
                    .as_deref()
                    .is_none_or(|status| status.eq_ignore_ascii_case("alive"))
        };
        let guest = |Listed { id, last_heartbeat, address, .. }| {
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
            })
        };
        let guests =
            list.into_iter().filter(is_live_guest).map(guest).collect::<RouteResult<_>>()?;
        self.ask("", move |membership, now| membership.receive_guest_list(now, guests))?;
        Ok(Response::json(200, &json!({})))
    }

    pub(super) fn join(&self, body: &[u8]) -> RouteResult {
        /// The body of `POST /members/join`.
        #[derive(Deserialize)]
        struct Announcement {
            id: String,
            address: Address,
            joined_timestamp: Option<u64>,
        }
        let Announcement { id, address, joined_timestamp } = object(body)?;
        check_id(&id)?;
        self.ask(&id.clone(), move |membership, now| {
            membership.receive_announcement(
                now,
                id,
                address,
                joined_timestamp.unwrap_or(now.wall_ms),
            )
        })?;
        Ok(Response::json(200, &self.membership.view().list(false)))
    }

    pub(super) fn leave(&self, body: &[u8]) -> RouteResult {
        let id = named(body)?;
        self.ask(&id.clone(), move |membership, now| membership.force_leave(now, &id))?;
        Ok(Response::no_content())
    }

    pub(super) fn retire(&self, body: &[u8]) -> RouteResult {
        let id = named(body)?;
        let on_roster = |&uid: &Uid| {
            self.store.commit(0, move |replica, _| Ok(replica.state.knows_of(uid))) == Ok(true)
        };
        let remembered = id.parse().ok().filter(on_roster);
        self.ask(&id.clone(), move |membership, now| {
            if let Some(uid) = remembered {
                membership.add_placeholder(now.mono, uid);
            }
            membership.retire(now, &id)
        })?;
        Ok(Response::no_content())
    }
}
