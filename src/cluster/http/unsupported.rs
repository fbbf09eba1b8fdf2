//! What HTTP, Consul and etcd let a request ask for, and a member does not do. To ignore it would
//! tell the client that it holds a lock, that nothing was overwritten, or that a folder is empty.

use super::etag::{IF_MATCH, IF_NONE_MATCH};
use super::request::{Field, HttpRequest};
use super::response::{RouteResult, bad_request};
use super::url;

/// What a header or a parameter asks of a request.
#[derive(Clone, Copy, PartialEq)]
enum Demand {
    Condition,
    Lock,
    Expiry,
    RecursiveDelete,
    Directory,
    PartialWrite,
    RecursiveRead,
    Wait,
    PastVersion,
}

impl Demand {
    fn describe(self) -> &'static str {
        match self {
            Self::Condition => "a condition",
            Self::Lock => "a lock",
            Self::Expiry => "an expiry",
            Self::RecursiveDelete => "a recursive delete",
            Self::Directory => "a directory",
            Self::PartialWrite => "a partial write",
            Self::RecursiveRead => "several keys",
            Self::Wait => "a wait for a change",
            Self::PastVersion => "a past version",
        }
    }

    /// What to use in its place.
    fn advice(self) -> &'static str {
        match self {
            Self::Condition => " (/kv/KEY takes If-Match or If-None-Match)",
            Self::RecursiveDelete => " (use DELETE /kv/?prefix=P)",
            Self::RecursiveRead => " (use GET /kv/?prefix=P)",
            Self::Wait => " (use GET /watch)",
            Self::PastVersion => " (use ?revisions=1)",
            _ => "",
        }
    }

    fn applies_to(self, request: &HttpRequest) -> bool {
        let is_read = request.only_reads();
        match self {
            Self::Condition => true,
            Self::RecursiveDelete => request.method == "DELETE",
            Self::RecursiveRead | Self::Wait | Self::PastVersion => is_read,
            Self::Lock | Self::Expiry | Self::Directory | Self::PartialWrite => !is_read,
        }
    }
}

/// A header or a parameter that a request may not carry.
struct Unsupported {
    name: &'static str,
    demand: Demand,
    /// The values with which it asks for a plain request after all.
    harmless: &'static [&'static str],
}

const fn always(name: &'static str, demand: Demand) -> Unsupported {
    unless(name, demand, &[])
}

const fn unless(
    name: &'static str,
    demand: Demand,
    harmless: &'static [&'static str],
) -> Unsupported {
    Unsupported { name, demand, harmless }
}

const OFF: &[&str] = &["false", "0"];

/// `If-Modified-Since` and `If-Range` are not here: without a `Last-Modified` or ranges, HTTP has a
/// server ignore them.
const HEADERS: &[Unsupported] = &[
    always(IF_MATCH, Demand::Condition),
    always(IF_NONE_MATCH, Demand::Condition),
    always("If-Unmodified-Since", Demand::Condition),
    always("Content-Range", Demand::PartialWrite),
    // WebDAV and CalDAV
    always("If", Demand::Condition),
    always("If-Schedule-Tag-Match", Demand::Condition),
    unless("Overwrite", Demand::Condition, &["T"]),
    always("Lock-Token", Demand::Lock),
    unless("Depth", Demand::RecursiveDelete, &["0"]),
];

const PARAMETERS: &[Unsupported] = &[
    // Consul
    always("cas", Demand::Condition),
    always("acquire", Demand::Lock),
    always("release", Demand::Lock),
    unless("recurse", Demand::RecursiveDelete, OFF),
    unless("recurse", Demand::RecursiveRead, OFF),
    unless("keys", Demand::RecursiveRead, OFF),
    unless("separator", Demand::RecursiveRead, &[""]),
    unless("index", Demand::Wait, &["0"]),
    // etcd 2
    unless("wait", Demand::Wait, OFF),
    always("waitIndex", Demand::Wait),
    unless("recursive", Demand::RecursiveRead, OFF),
    always("prevExist", Demand::Condition),
    always("prevIndex", Demand::Condition),
    always("prevValue", Demand::Condition),
    unless("ttl", Demand::Expiry, &[""]),
    unless("refresh", Demand::Expiry, OFF),
    unless("recursive", Demand::RecursiveDelete, OFF),
    unless("dir", Demand::Directory, OFF),
    // etcd 3 and etcdctl. The first two fail there unless the key exists.
    unless("ignore_value", Demand::Condition, OFF),
    unless("ignore_lease", Demand::Condition, OFF),
    unless("range_end", Demand::RecursiveDelete, &[""]),
    unless("prefix", Demand::RecursiveDelete, &["false"]),
    unless("from_key", Demand::RecursiveDelete, OFF),
    unless("range_end", Demand::RecursiveRead, &[""]),
    unless("prefix", Demand::RecursiveRead, &["false"]),
    unless("from_key", Demand::RecursiveRead, OFF),
    unless("rev", Demand::PastVersion, &["0"]),
    unless("revision", Demand::PastVersion, &["0"]),
];

/// Refuses with 400: on a 412 a client would read the key and try again, for ever. `honoured` are the
/// names that the route itself reads.
pub(super) fn refuse(request: &HttpRequest, honoured: &[&str]) -> RouteResult<()> {
    let refuse = |kind: &str, rule: &Unsupported, value: &str| {
        let applies = rule.demand.applies_to(request) && !honoured.contains(&rule.name);
        if !applies || rule.harmless.iter().any(|plain| plain.eq_ignore_ascii_case(value)) {
            return Ok(());
        }
        Err(bad_request(format!(
            "the {kind} {} asks for {}, which is not supported here{}{}",
            rule.name,
            rule.demand.describe(),
            rule.demand.advice(),
            if request.only_reads() { "" } else { "; nothing was written" }
        )))
    };
    for Field { name, value } in &request.option_headers {
        if let Some(rule) = HEADERS.iter().find(|rule| rule.name.eq_ignore_ascii_case(name)) {
            refuse("header", rule, value)?;
        }
    }
    for Field { name, value } in request.parameters() {
        let Ok(name) = url::decode(name, true) else { continue };
        for rule in PARAMETERS.iter().filter(|rule| letters(rule.name).eq(letters(&name))) {
            refuse("parameter", rule, value)?;
        }
    }
    Ok(())
}

/// Client libraries spell one name as `prevExist`, `prev_exist` or `prev-exist`.
fn letters(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(|byte| !b"_-".contains(byte)).map(|byte| byte.to_ascii_lowercase())
}
