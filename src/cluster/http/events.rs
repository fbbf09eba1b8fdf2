//! `GET /events`: what happens to members, by long poll or as server-sent events.

use super::builders::build_when_permitted;
use super::long_poll;
use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_cursor, bad_request};
use crate::runtime::events::{KEPT_EVENTS, MemberEvent};
use crate::runtime::gossiper::MembershipHandle;
use kvnode_detector::wire::serve::ANSWERS;
use kvnode_detector::wire::stream::Stream;
use kvnode_support::budget::FREE_BYTES;
use kvnode_support::os::clock::US;
use kvnode_support::queue::cursor::BadCursor;
use kvnode_support::queue::event_feed::{
    FeedEnd, KEEPALIVE_INTERVAL, Numbered, STREAM_BATCH, Subscription,
};
use kvnode_values::tags::TagFilter;
use serde_json::{Value, json};
use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a list waits for a member that has just started to hear from a peer.
const FILLING_WAIT: Duration = Duration::from_secs(2);
const MAX_EVENTS_IN_ANSWER: usize = 1000;

fn too_old() -> Response {
    Response::error(
        410,
        format!(
            "the cursor is too old: a node keeps its own last {KEPT_EVENTS} events, until it \
             restarts. Begin again with /events?members=1"
        ),
    )
}

/// One client's place in the events, and the members that it asks about.
struct Follower {
    membership: MembershipHandle,
    subscription: Subscription<MemberEvent>,
    filter: TagFilter,
}

impl Follower {
    /// The events that concern it, which may be none.
    fn wait(
        &mut self,
        most: usize,
        timeout: Duration,
    ) -> Result<Vec<Arc<Numbered<MemberEvent>>>, FeedEnd> {
        let mut batch = self.subscription.wait(most, timeout)?;
        batch.retain(|numbered| numbered.event.concerns(&self.filter));
        Ok(batch)
    }

    /// The member's entry, and what has happened to it. The first subscriber writes it for all.
    fn describe<'a>(&self, numbered: &'a Numbered<MemberEvent>) -> &'a str {
        let MemberEvent { event, member, previous_tags, at, json } = &numbered.event;
        json.get_or_init(|| {
            let mut entry = member.to_json();
            entry["event"] = json!(event);
            entry["ts_ms"] = json!(at.wall_ms);
            entry["mono_us"] = json!(at.mono / US);
            entry["cursor"] = json!(self.subscription.cursor_after(numbered));
            if let Some(tags) = previous_tags {
                entry["previous_tags"] = json!(tags);
            }
            entry.to_string().into()
        })
    }

    /// Skips to now, and lists the members. The list is read last, so it lacks no skipped event.
    fn start_afresh(&mut self) -> Value {
        let until = Instant::now() + FILLING_WAIT;
        while self.membership.view().filling && Instant::now() < until {
            std::thread::sleep(Duration::from_millis(5));
        }
        let events = self.membership.events();
        self.subscription = events.subscribe(events.position());
        let view = self.membership.view();
        json!({
            "members": view.list_where(|member| self.filter.matches(&member.tags)),
            "filling": view.filling,
            "isolated": view.reach.is_isolated(),
            "cursor": self.subscription.cursor(),
        })
    }
}

/// The route that tells of members as they change.
pub(crate) struct EventRoutes(pub MembershipHandle);

impl EventRoutes {
    /// It starts from now unless the cursor is good, and says why it is not.
    fn follow(&self, request: &HttpRequest, since: Option<&str>) -> RouteResult<Start> {
        if request.text("cursor")?.is_some() {
            return Err(bad_request("give the cursor as since=CURSOR"));
        }
        let events = self.0.events();
        let (subscription, gap) = match since.map(|cursor| events.resume(cursor)) {
            Some(Ok(subscription)) => (subscription, false),
            Some(Err(BadCursor::Malformed)) => return Err(bad_cursor()),
            too_old => (events.subscribe(events.position()), too_old.is_some()),
        };
        let filter = request.tag_filter()?;
        let with_members = request.flag("members")? && since.is_none();
        Ok(Start {
            follower: Follower { membership: self.0.clone(), subscription, filter },
            gap,
            with_members,
        })
    }

    pub(super) fn poll(&self, request: &HttpRequest, client: &TcpStream) -> RouteResult {
        let timeout = long_poll::timeout(request)?;
        let Start { mut follower, gap, with_members } =
            self.follow(request, request.since()?.as_deref())?;
        if gap {
            return Err(too_old());
        } else if with_members {
            let mut list = follower.start_afresh();
            list["events"] = json!([]);
            return Ok(Response::json(200, &list));
        }
        let found = long_poll::wait(client, timeout, |span| {
            match follower.wait(MAX_EVENTS_IN_ANSWER, span) {
                Ok(events) => Ok(Some(events).filter(|events| !events.is_empty())),
                Err(FeedEnd::Closed) => Ok(Some(Vec::new())),
                Err(FeedEnd::Gap) => Err(too_old()),
            }
        })?;
        build_when_permitted(|| {
            let events: Vec<_> =
                found.iter().flatten().map(|event| follower.describe(event)).collect();
            let (events, cursor) = (events.join(","), follower.subscription.cursor());
            let body = format!(r#"{{"cursor":"{cursor}","events":[{events}]}}"#);
            Ok(Response::raw(200, "application/json", body))
        })
    }

    /// `None` unless the request asks for a stream of events.
    pub(super) fn open_stream(&self, request: &HttpRequest) -> RouteResult<Option<EventStream>> {
        let is_for_events =
            request.method == "GET" && request.path.trim_end_matches('/') == "/events";
        if !is_for_events || !(request.accepts_event_stream || request.flag("stream")?) {
            return Ok(None);
        }
        // A browser that reconnects repeats the first URL, and adds how far it has got since.
        let since = request.last_event_id.clone().filter(|id| !id.is_empty()).or(request.since()?);
        let lifetime = request.number("timeout_ms", 0..=long_poll::MAX_TIMEOUT_MS)?;
        let until = lifetime.map(|ms| Instant::now() + Duration::from_millis(ms));
        Ok(Some(EventStream { start: self.follow(request, since.as_deref())?, until }))
    }
}

/// How a client begins to follow.
struct Start {
    follower: Follower,
    /// Its cursor was too old.
    gap: bool,
    /// It has no cursor, and asks for the list of members first.
    with_members: bool,
}

/// Server-sent events for one client. The stream ends with its connection.
pub(super) struct EventStream {
    start: Start,
    until: Option<Instant>,
}

impl EventStream {
    /// `is_allowed` says whether the client's token still holds.
    pub(super) fn run(self, stream: &mut Stream, is_allowed: impl Fn() -> bool) -> io::Result<()> {
        let Start { mut follower, gap, with_members } = self.start;
        let mut out = Vec::new();
        Response::write_event_stream_head(&mut out);
        if gap || with_members {
            write_members(&mut follower, if gap { "gap" } else { "members" }, &mut out);
        } else {
            write_keepalive(&follower, &mut out);
        }
        while is_allowed() {
            send(stream, &mut out)?;
            let left = self.until.map(|until| until.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                break;
            }
            let timeout = left.map_or(KEEPALIVE_INTERVAL, |left| left.min(KEEPALIVE_INTERVAL));
            match follower.wait(STREAM_BATCH, timeout) {
                Ok(events) if !events.is_empty() => {
                    for numbered in events {
                        let cursor = follower.subscription.cursor_after(&numbered);
                        write_event(
                            &cursor,
                            numbered.event.event,
                            follower.describe(&numbered),
                            &mut out,
                        );
                    }
                }
                Ok(_) if long_poll::may_have_gone(stream.socket()) => break,
                Ok(_) => write_keepalive(&follower, &mut out),
                Err(FeedEnd::Gap) => write_members(&mut follower, "gap", &mut out),
                Err(FeedEnd::Closed) => break,
            }
        }
        Ok(())
    }
}

fn send(stream: &mut Stream, out: &mut Vec<u8>) -> io::Result<()> {
    let mut room = ANSWERS.claim();
    if !room.resize(out.len()) {
        // The client resumes from its last event, and so loses nothing.
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    stream.write_all(out)?;
    out.clear();
    out.shrink_to(FREE_BYTES);
    Ok(())
}

/// JSON holds no line break, so no member's text can start a field of its own.
fn write_event(cursor: &str, name: &str, json: &str, out: &mut Vec<u8>) {
    let _ = write!(out, "id: {cursor}\nevent: {name}\ndata: {json}\n\n");
}

fn write_members(follower: &mut Follower, name: &str, out: &mut Vec<u8>) {
    let mut list = follower.start_afresh();
    list["event"] = name.into();
    write_event(&follower.subscription.cursor(), name, &list.to_string(), out);
}

/// With no data it is no event, and still moves the client's cursor.
fn write_keepalive(follower: &Follower, out: &mut Vec<u8>) {
    let _ = write!(out, "id: {}\n\n", follower.subscription.cursor());
}
