//! Answers, and reading a request's parameters with an answer ready for what is wrong.

use super::date;
use super::request::HttpRequest;
use super::url;
use kvnode_detector::wire::serve::{ANSWERS, TOO_MANY_ANSWERS};
use kvnode_protocol::error::StoreError;
use kvnode_support::budget::{Claim, FREE_BYTES};
use kvnode_values::tags::TagFilter;
use serde::Serialize;
use serde_json::json;
use std::fmt::Display;
use std::io::{self, Write};
use std::ops::RangeInclusive;

/// An HTTP response, held whole in memory.
#[derive(Debug)]
pub(crate) struct Response {
    pub status: u16,
    content_type: &'static str,
    headers: Vec<(&'static str, String)>,
    body: Vec<u8>,
    /// The body's share of the memory for answers.
    room: Claim,
}

/// Both sides are a response, so that `?` can end a route early.
pub(crate) type RouteResult<T = Response> = Result<T, Response>;

impl Response {
    pub(crate) fn raw(status: u16, content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        Self { status, content_type, headers: Vec::new(), body: body.into(), room: ANSWERS.claim() }
    }

    pub(crate) fn json(status: u16, body: &impl Serialize) -> Self {
        Self::raw(status, "application/json", serde_json::to_vec(body).unwrap_or_default())
    }

    pub(crate) fn no_content() -> Self {
        Self::raw(204, "", "")
    }

    pub(super) fn not_modified() -> Self {
        Self { status: 304, ..Self::no_content() }
    }

    pub(crate) fn error(status: u16, why: impl Display) -> Self {
        Self::json(status, &json!({ "error": why.to_string() }))
    }

    pub(crate) fn try_again(why: impl Display) -> Self {
        Self::error(503, why).header("Retry-After", 1)
    }

    /// The value must not come from a user.
    pub(crate) fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// Itself, or a refusal if other large answers leave no room for it.
    pub(super) fn within_budget(mut self) -> Self {
        if !self.room.resize(self.body.len()) {
            return Self::try_again(TOO_MANY_ANSWERS);
        } else if self.body.len() > FREE_BYTES {
            self.body.shrink_to_fit();
        }
        self
    }

    /// The head of a body that has no length, and ends with the connection.
    pub(super) fn write_event_stream_head(out: &mut Vec<u8>) {
        out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
        date::write_header(out);
        // The last but one stops nginx from holding events back.
        out.extend_from_slice(
            b"Content-Type: text/event-stream\r\nCache-Control: no-cache\r\n\
              X-Accel-Buffering: no\r\nConnection: close\r\n\r\n",
        );
    }

    /// A small body goes in one packet with its head, and a large one is not copied.
    pub(super) fn send(
        &self,
        stream: &mut impl Write,
        scratch: &mut Vec<u8>,
        with_body: bool,
    ) -> io::Result<()> {
        let is_small = self.body.len() <= FREE_BYTES;
        scratch.clear();
        self.write(scratch, with_body && is_small);
        stream.write_all(scratch)?;
        if with_body && !is_small { stream.write_all(&self.body) } else { Ok(()) }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, with_body: bool) {
        let _ = write!(out, "HTTP/1.1 {} {}\r\n", self.status, reason(self.status));
        date::write_header(out);
        if !matches!(self.status, 204 | 304) {
            let _ = write!(
                out,
                "Content-Type: {}\r\nContent-Length: {}\r\n",
                self.content_type,
                self.body.len()
            );
            out.extend_from_slice(b"X-Content-Type-Options: nosniff\r\n");
        }
        for (name, value) in &self.headers {
            let _ = write!(out, "{name}: {value}\r\n");
        }
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(if with_body { &self.body } else { &[] });
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        200 => "OK",
        201 => "Created",
        204 => "No Content",
        304 => "Not Modified",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        409 => "Conflict",
        410 => "Gone",
        412 => "Precondition Failed",
        413 => "Content Too Large",
        417 => "Expectation Failed",
        431 => "Request Header Fields Too Large",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        507 => "Insufficient Storage",
        _ => "Internal Server Error",
    }
}

pub(crate) fn bad_request(why: impl Display) -> Response {
    Response::error(400, why)
}

pub(super) fn bad_cursor() -> Response {
    bad_request("the cursor is not one that this route gave")
}

impl From<StoreError> for Response {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Invalid(_) => bad_request(error),
            StoreError::Forbidden(_) => Self::error(403, error),
            StoreError::Unavailable(_) => Self::try_again(error),
            StoreError::OutcomeUnknown(_) => Self::error(504, error),
            StoreError::ConditionFailed => Self::error(412, error),
            StoreError::DiskFull => Self::error(507, error),
            _ => Self::error(500, error),
        }
    }
}

impl From<io::Error> for Response {
    fn from(error: io::Error) -> Self {
        StoreError::of(error).into()
    }
}

impl HttpRequest {
    pub(super) fn text(&self, name: &str) -> RouteResult<Option<String>> {
        self.parameter(name).map_err(bad_request)
    }

    /// The cursor to resume from.
    pub(super) fn since(&self) -> RouteResult<Option<String>> {
        Ok(self.text("since")?.filter(|since| !since.is_empty()))
    }

    /// From every `tag` parameter.
    pub(super) fn tag_filter(&self) -> RouteResult<TagFilter> {
        let mut filter = TagFilter::default();
        for term in self.parameters().filter(|parameter| parameter.name == "tag") {
            let term = url::decode(term.value, true).map_err(bad_request)?;
            filter.require(&term).map_err(bad_request)?;
        }
        Ok(filter)
    }

    pub(super) fn flag(&self, name: &str) -> RouteResult<bool> {
        match self.text(name)?.map(|value| value.to_ascii_lowercase()).as_deref() {
            None | Some("0" | "false") => Ok(false),
            Some("" | "1" | "true") => Ok(true),
            Some(_) => Err(bad_request(format!("{name} must be 1, 0, true or false"))),
        }
    }

    pub(super) fn number(
        &self,
        name: &str,
        range: RangeInclusive<u64>,
    ) -> RouteResult<Option<u64>> {
        let wrong = || {
            bad_request(format!(
                "{name} must be a whole number from {} to {}",
                range.start(),
                range.end()
            ))
        };
        self.text(name)?
            .map(|text| text.parse().ok().filter(|number| range.contains(number)).ok_or_else(wrong))
            .transpose()
    }
}

/// A JSON object in a body. serde would also take an array for a struct.
pub(crate) fn object<T: serde::de::DeserializeOwned>(body: &[u8]) -> RouteResult<T> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    if !body.starts_with(b"{") {
        return Err(bad_request("the body must be a JSON object"));
    }
    serde_json::from_slice(body).map_err(|error| bad_request(format!("bad body: {error}")))
}
