//! The store's routes.

use super::builders::build_when_permitted;
use super::request::HttpRequest;
use super::response::{Response, RouteResult, bad_cursor, bad_request, object};
use super::url;
use super::{etag, long_poll};
use crate::runtime::committer::StoreHandle;
use crate::runtime::committer::feed::{KEPT_CHANGES, KeyChange};
use crate::runtime::readiness::Readiness;
use crate::runtime::view::ViewReader;
use crate::runtime::writer::{StoreWriter, WriteOptions};
use kvnode_protocol::replication::{Condition, Revision, Revisions, Update, Version, rows};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock;
use kvnode_support::queue::cursor::BadCursor;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};
use std::net::TcpStream;

const MAX_PAGE: u64 = 1000;
const MAX_PAGE_BYTES: usize = 2 * 1024 * 1024;

fn not_found() -> Response {
    Response::error(404, "no such key")
}

fn with_revision(response: Response, version: &Version) -> Response {
    let Revision { uuid, timestamp, .. } = Revision::of(version);
    let response = response.header("X-Uuid", uuid).header("X-Timestamp", timestamp);
    if version.value().is_some() {
        response.header("ETag", etag::of(version.uuid))
    } else {
        response
    }
}

fn write_options(request: &HttpRequest) -> RouteResult<WriteOptions> {
    let lease = request.number("lease", 0..=u32::MAX.into())?.map(|node_key| node_key as u32);
    Ok(WriteOptions { lease, condition: etag::condition(request)? })
}

fn key_entry(key: &str, uuid: Uid, timestamp: u64) -> Value {
    json!({ "path": key, "uuid": uuid.hyphenated(), "timestamp": timestamp })
}

/// Cursors are hexadecimal, so they survive a URL however a client builds it.
fn to_cursor(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

fn from_cursor(cursor: &str) -> RouteResult<String> {
    let escaped: String = cursor
        .as_bytes()
        .chunks(2)
        .map(|digits| format!("%{}", String::from_utf8_lossy(digits)))
        .collect();
    url::decode(&escaped, false).map_err(|_| bad_cursor())
}

fn refuse_cursor(bad: BadCursor) -> Response {
    match bad {
        BadCursor::Malformed => bad_cursor(),
        BadCursor::TooOld => {
            let why = format!(
                "the cursor is too old: a node keeps its own last {KEPT_CHANGES} changes, until it restarts"
            );
            Response::error(410, format!("{why}. List /kv/ again and watch from its watch_cursor"))
        }
    }
}

/// The routes that read, write and watch keys.
pub(crate) struct KvRoutes {
    store: StoreHandle,
    writer: StoreWriter,
    view: ViewReader,
    readiness: Readiness,
}

impl KvRoutes {
    pub(crate) fn new(
        store: StoreHandle,
        writer: StoreWriter,
        view: ViewReader,
        readiness: Readiness,
    ) -> Self {
        Self { store, writer, view, readiness }
    }

    /// `stale` takes whatever this node has. `consistent`, and etcd's words for it, catch up first.
    pub(super) fn require_fresh_enough(&self, request: &HttpRequest) -> RouteResult<()> {
        let is_consistent = request.flag("consistent")?
            || request.flag("quorum")?
            || request.flag("linearizable")?
            || request.text("consistency")?.is_some_and(|level| level != "s")
            || (request.text("serializable")?.is_some() && !request.flag("serializable")?);
        match (request.flag("stale")?, is_consistent) {
            (true, true) => return Err(bad_request("a read cannot be both stale and consistent")),
            (true, false) => self.readiness.require_right_cluster()?,
            (false, _) => self.readiness.require_copy()?,
        }
        if is_consistent {
            self.store.catch_up()?;
        }
        Ok(())
    }

    pub(super) fn get(&self, request: &HttpRequest, key: &str) -> RouteResult {
        let Condition { if_match, if_none_match } = etag::condition(request)?.unwrap_or_default();
        let version = self.store.get(key)?.ok_or_else(not_found)?;
        let is_listed = |revisions: Revisions| revisions.contains(Some(version.uuid));
        let response = if !if_match.is_none_or(is_listed) {
            Response::error(412, "the key's value has none of the ETags in If-Match")
        } else if if_none_match.is_some_and(is_listed) {
            Response::not_modified()
        } else {
            let value = version.value().map_or(&[][..], |value| value.as_bytes());
            Response::raw(200, "application/json", value)
        };
        Ok(with_revision(response, &version))
    }

    pub(super) fn put(&self, request: &HttpRequest, key: &str, body: &[u8]) -> RouteResult {
        let options = write_options(request)?;
        let value = std::str::from_utf8(body).map_err(|_| bad_request("the value is not UTF-8"))?;
        let written = self.writer.write(key, Some(value), options)?.ok_or_else(not_found)?;
        let version = &written.updates[0].version;
        let body = json!({ "uuid": version.uuid.hyphenated(), "timestamp": version.time.ms });
        Ok(with_revision(Response::json(if written.created { 201 } else { 200 }, &body), version))
    }

    pub(super) fn delete(&self, request: &HttpRequest, key: &str) -> RouteResult {
        // A plain delete has never read `lease`.
        let options = match etag::condition(request)? {
            Some(_) => write_options(request)?,
            None => WriteOptions::new(),
        };
        let written = self.writer.write(key, None, options)?.ok_or_else(not_found)?;
        Ok(with_revision(Response::no_content(), &written.updates[0].version))
    }

    pub(super) fn delete_prefix(&self, request: &HttpRequest) -> RouteResult {
        // One such as a listing's `limit` would be meant to spare some keys.
        if request.parameters().filter(|it| it.name != "stale").count() > 1 {
            return Err(bad_request(
                "a delete by prefix takes one prefix and nothing else; nothing was written",
            ));
        }
        let prefix = request.text("prefix")?;
        let prefix =
            prefix.ok_or_else(|| bad_request("name a key, /kv/KEY, or a prefix, /kv/?prefix=P"))?;
        let deleted = self.writer.delete_prefix(&prefix, request.flag("stale")?)?;
        Ok(Response::json(200, &json!({ "deleted": deleted })))
    }

    pub(super) fn revisions(&self, key: &str) -> RouteResult {
        /// One entry in the answer to `?revisions=1`.
        #[derive(Serialize)]
        struct ListedVersion<'a> {
            uuid: String,
            timestamp: u64,
            deleted: bool,
            data: Option<&'a RawValue>,
        }
        let versions = self.store.read(|disk| rows::versions(disk, false, key))?;
        let listed = versions.iter().map(|version| {
            let data = version.value().and_then(|value| serde_json::from_str(value).ok());
            ListedVersion {
                uuid: version.uuid.hyphenated(),
                timestamp: version.time.ms,
                deleted: version.value().is_none(),
                data,
            }
        });
        let response = if versions.is_empty() {
            not_found()
        } else {
            Response::json(200, &listed.collect::<Vec<_>>())
        };
        match self.writer.leaseholder(key)? {
            Some(node_key) => Ok(response.header("X-Lease", node_key)),
            None => Ok(response),
        }
    }

    pub(super) fn list(&self, request: &HttpRequest) -> RouteResult {
        let prefix = request.text("prefix")?.unwrap_or_default();
        let with_values = request.flag("values")?;
        let with_leases = request.flag("leases")?;
        let after = request.text("cursor")?.map(|cursor| from_cursor(&cursor)).transpose()?;
        let limit = request.number("limit", 1..=MAX_PAGE)?.unwrap_or(100) as usize;
        // Taken before the read, so that watching from it misses nothing.
        let watch_cursor = self.store.feed().now();
        let whole = self.readiness.is_whole();
        let synced = self.store.gauges().counters.is_synced(&self.view.latest(), clock::now());
        let (page, more) = self
            .store
            .read(|disk| rows::page(disk, &prefix, after.as_deref(), limit, MAX_PAGE_BYTES))?;
        let entry = |Update { key, version }: &Update| {
            let mut entry = key_entry(key, version.uuid, version.time.ms);
            if with_values {
                entry["text"] = json!(version.value());
            }
            if with_leases {
                entry["lease"] = json!(self.writer.leaseholder(key)?);
            }
            Ok(entry)
        };
        let cursor = page.last().filter(|_| more).map(|last| to_cursor(&last.key));
        let keys: Value = page.iter().map(entry).collect::<RouteResult<_>>()?;
        let listing = json!({
            "keys": keys,
            "cursor": cursor,
            "watch_cursor": watch_cursor,
            "whole": whole,
            "synced": synced,
        });
        Ok(Response::json(200, &listing))
    }

    pub(super) fn watch(&self, request: &HttpRequest, client: &TcpStream) -> RouteResult {
        let prefix = request.text("prefix")?.unwrap_or_default();
        let timeout = long_poll::timeout(request)?;
        self.require_fresh_enough(request)?;
        let with_values = request.flag("values")?;
        let watch = self.store.feed().watch(&prefix, request.since()?.as_deref());
        let mut watch = watch.map_err(refuse_cursor)?;
        if with_values {
            watch = watch.with_values();
        }
        let found = long_poll::wait(client, timeout, |span| watch.wait(MAX_PAGE as usize, span));
        let changes = found.map_err(refuse_cursor)?.unwrap_or_default();
        let cursor = watch.cursor();
        let entry = |change: &KeyChange| {
            let mut entry = key_entry(&change.key, change.uuid, change.timestamp);
            entry["deleted"] = change.deleted.into();
            if with_values {
                entry["text"] = json!(self.store.value_of(change)?);
            }
            Ok(entry)
        };
        build_when_permitted(|| {
            let changes: Value = changes.iter().map(entry).collect::<RouteResult<_>>()?;
            Ok(Response::json(200, &json!({ "changes": changes, "cursor": cursor })))
        })
    }

    pub(super) fn pairs_by_time(&self, body: &[u8]) -> RouteResult {
        /// The body of `POST /members/pairs_by_time`.
        #[derive(Deserialize)]
        struct Query {
            start_timestamp: Option<u64>,
            end_timestamp: Option<u64>,
            limit: Option<u64>,
            prefix: Option<String>,
            cursor: Option<String>,
        }
        let query: Query = object(body)?;
        let start = query.start_timestamp.unwrap_or(0);
        let end = query.end_timestamp.filter(|&end| end > 0).unwrap_or(u64::MAX);
        let limit = query.limit.filter(|&limit| limit > 0).unwrap_or(15);
        let prefix = query.prefix.unwrap_or_default();
        if start > end {
            return Err(bad_request("start_timestamp is after end_timestamp"));
        } else if limit > MAX_PAGE {
            return Err(bad_request(format!("limit may be at most {MAX_PAGE}")));
        }
        let cursor = query
            .cursor
            .filter(|cursor| !cursor.is_empty())
            .map(|cursor| from_cursor(&cursor))
            .transpose()?;
        let resume = cursor.as_ref().map(|cursor| {
            cursor
                .split_once(':')
                .and_then(|(ms, key)| Some((ms.parse().ok()?, key)))
                .ok_or_else(bad_cursor)
        });
        let before = resume.transpose()?.unwrap_or((end, "")).min((end, ""));
        let pairs = self.store.read(|disk| {
            let mut pairs = Vec::new();
            rows::newest_first(disk, start, before, |ms, key, uuid| {
                if key.starts_with(&prefix) {
                    let mut entry = key_entry(key, uuid, ms);
                    entry["cursor"] = to_cursor(&format!("{ms}:{key}")).into();
                    pairs.push(entry);
                }
                pairs.len() < limit as usize
            })?;
            Ok(pairs)
        })?;
        let Some(next) = pairs.last().and_then(|last| last["cursor"].as_str()) else {
            return Ok(Response::no_content());
        };
        Ok(Response::json(200, &pairs).header("X-Next-Cursor", next))
    }
}
