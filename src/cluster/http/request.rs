//! A request's head.

use super::url;
use crate::runtime::net::http_framing::{
    BodyLength, FramingError, HttpReader, MAX_HEADERS, refuse,
};
use kvnode_detector::wire::request_target::RequestTarget;
use std::io::Read;

/// A header, or a query parameter that is still percent-encoded.
#[derive(Debug)]
pub(super) struct Field<T> {
    pub name: T,
    pub value: T,
}

/// What the server uses of a request's head. The body is still to be read.
#[derive(Debug)]
pub struct HttpRequest {
    /// Such as `GET`.
    pub method: String,
    /// Still percent-encoded.
    pub path: String,
    query: String,
    /// How the end of the body is marked.
    pub length: BodyLength,
    /// Whether the connection stays open after the answer.
    pub keep_alive: bool,
    /// Whether the client speaks HTTP/1.0.
    pub http_1_0: bool,
    /// Whether the client waits for `100 Continue` before it sends the body.
    pub expects_continue: bool,
    /// The host of a target that is a whole URL, or else the `Host` header.
    pub host: Option<String>,
    /// The `Origin` header, which browsers send.
    pub origin: Option<String>,
    /// The `Sec-Fetch-Site` header, which browsers send.
    pub fetch_site: Option<String>,
    /// The `Authorization` header.
    pub authorization: Option<String>,
    /// Whether `Accept` names server-sent events.
    pub(super) accepts_event_stream: bool,
    pub(super) last_event_id: Option<String>,
    /// Every header. Of a `GET` or a `HEAD` only the conditions: reads are spared the copy.
    pub(super) option_headers: Vec<Field<String>>,
}

impl HttpRequest {
    /// Reads one head, and leaves the body in the reader.
    pub fn read(reader: &mut HttpReader<impl Read>) -> Result<Self, FramingError> {
        loop {
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Request::new(&mut headers);
            match head.parse(reader.pending()) {
                Ok(httparse::Status::Complete(length)) => {
                    let request = Self::from_head(&head);
                    reader.consume(length);
                    return request;
                }
                Ok(httparse::Status::Partial) => reader.fill()?,
                Err(httparse::Error::TooManyHeaders) => {
                    return refuse(431, format!("more than {MAX_HEADERS} headers"));
                }
                Err(error) => return refuse(400, format!("not an HTTP/1.1 request: {error}")),
            }
        }
    }

    fn from_head(head: &httparse::Request) -> Result<Self, FramingError> {
        let text =
            |header: &httparse::Header| String::from_utf8_lossy(header.value).trim().to_owned();
        let header = |name: &str| {
            let found = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            found.map(text)
        };
        let connection = header("connection").unwrap_or_default();
        let asks = |option: &str| {
            connection.split(',').any(|word| word.trim().eq_ignore_ascii_case(option))
        };
        let is_read = matches!(head.method, Some("GET" | "HEAD"));
        let http_1_0 = head.version == Some(0);
        let RequestTarget { authority, path, query } =
            RequestTarget::parse(head.path.unwrap_or("/"));
        let expects_continue = match header("expect") {
            Some(expect) if !expect.eq_ignore_ascii_case("100-continue") => {
                return refuse(417, "the only Expect supported is 100-continue");
            }
            expect => expect.is_some() && !http_1_0,
        };
        Ok(Self {
            method: head.method.unwrap_or_default().into(),
            path: path.into(),
            query: query.into(),
            length: match BodyLength::of(head.headers)? {
                BodyLength::Unstated => BodyLength::Exactly(0),
                stated => stated,
            },
            keep_alive: !asks("close") && (!http_1_0 || asks("keep-alive")),
            http_1_0,
            expects_continue,
            host: authority.map(Into::into).or_else(|| header("host")),
            origin: header("origin"),
            fetch_site: header("sec-fetch-site"),
            authorization: header("authorization"),
            accepts_event_stream: header("accept")
                .is_some_and(|types| types.to_ascii_lowercase().contains("text/event-stream")),
            last_event_id: header("last-event-id"),
            option_headers: (head.headers.iter())
                .filter(|header| !is_read || header.name.starts_with(['I', 'i']))
                .map(|header| Field { name: header.name.into(), value: text(header) })
                .collect(),
        })
    }

    /// Whether it is a load balancer's or an orchestrator's check.
    pub(super) fn is_probe(&self) -> bool {
        matches!(self.path.as_str(), "/health" | "/ready")
    }

    /// Whether no route could change anything for it.
    pub(super) fn only_reads(&self) -> bool {
        matches!(self.method.as_str(), "GET" | "HEAD")
            || self.path.trim_end_matches('/') == "/members/pairs_by_time"
    }

    /// Every query parameter, in order, repeats included.
    pub(super) fn parameters(&self) -> impl Iterator<Item = Field<&str>> {
        self.query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            Field { name, value }
        })
    }

    /// A query parameter, decoded.
    pub fn parameter(&self, name: &str) -> Result<Option<String>, &'static str> {
        let found = self.parameters().find(|parameter| parameter.name == name);
        found.map(|parameter| url::decode(parameter.value, true)).transpose()
    }
}
