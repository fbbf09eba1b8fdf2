//! A small HTTP/1.1 client, for guests' lists and for `fdlab`.

use super::http_framing::{BodyLength, FramingError, HttpReader, MAX_HEADERS, refuse};
use kvnode_detector::secure::tls::Trust;
use kvnode_detector::wire::client;
use kvnode_detector::wire::stream::Stream;
use kvnode_support::os::clock;
use kvnode_values::address::Address;
use std::io::{self, Read, Write};
use std::time::Duration;

const MAX_BODY: usize = 32 * 1024 * 1024;

/// The status and body that a server answered with.
#[derive(Debug)]
pub struct HttpAnswer {
    /// Such as 200.
    pub status: u16,
    /// The whole body.
    pub body: Vec<u8>,
    /// The `ETag` header.
    pub etag: Option<String>,
}

/// Calls one server, one request at a time.
pub struct HttpClient {
    address: Address,
    token: Option<String>,
    timeout: Duration,
    trust: Option<Trust>,
    connection: Option<HttpReader<Stream>>,
    is_write_open: bool,
}

impl HttpClient {
    /// It connects at the first request. `token` is sent as a bearer token.
    pub fn new(address: Address, token: Option<String>, timeout: Duration) -> Self {
        Self { address, token, timeout, trust: None, connection: None, is_write_open: false }
    }

    /// With authorities to trust, it speaks HTTPS.
    #[must_use]
    pub fn trusting(self, trust: Option<Trust>) -> Self {
        Self { trust, ..self }
    }

    fn connect(&self) -> io::Result<Stream> {
        let socket = client::connect_to(&self.address, self.timeout)?;
        let session = self.trust.as_ref().map(|trust| trust.call(self.address.host()));
        Stream::call(socket, session.transpose()?)
    }

    /// Whether the latest request may have changed something, and has had no answer.
    pub fn is_outcome_unknown(&self) -> bool {
        self.is_write_open
    }

    /// Keeps the connection for the next request if it can. It never repeats a request.
    pub fn request(&mut self, method: &str, target: &str, body: &[u8]) -> io::Result<HttpAnswer> {
        self.request_with(method, target, "", body)
    }

    /// The same with further `headers`, each of which ends in CRLF.
    pub fn request_with(
        &mut self,
        method: &str,
        target: &str,
        headers: &str,
        body: &[u8],
    ) -> io::Result<HttpAnswer> {
        // The deadline of the last request tells how long the connection has been idle.
        let recent = |reader: &HttpReader<_>| {
            clock::now() + clock::span(self.timeout) < reader.deadline + 20 * clock::SECOND
        };
        self.is_write_open = false;
        let mut reader = match self.connection.take().filter(recent) {
            Some(reader) => reader,
            None => HttpReader::new(self.connect()?),
        };
        self.is_write_open = method != "GET";
        reader.stream.write_all(&self.encode(method, target, headers, body))?;
        reader.deadline = clock::now() + clock::span(self.timeout);
        let (answer, reusable) = read_answer(&mut reader).map_err(|error| match error {
            FramingError::Closed => io::Error::other("the connection closed without an answer"),
            FramingError::Refuse(408, _) => io::ErrorKind::TimedOut.into(),
            FramingError::Refuse(_, why) => io::Error::new(io::ErrorKind::InvalidData, why),
        })?;
        self.is_write_open = false;
        self.connection = reusable.then_some(reader);
        Ok(answer)
    }

    /// Sends a GET on a connection of its own, and returns all that comes back, head included.
    pub fn stream(&self, target: &str) -> io::Result<impl Read + Send + use<>> {
        let mut stream = self.connect()?;
        stream.write_all(&self.encode("GET", target, "", &[]))?;
        stream.socket().set_read_timeout(None)?;
        Ok(stream)
    }

    fn encode(&self, method: &str, target: &str, headers: &str, body: &[u8]) -> Vec<u8> {
        let authorization = self
            .token
            .as_ref()
            .map_or(String::new(), |token| format!("Authorization: Bearer {token}\r\n"));
        let host = &self.address;
        let length = body.len();
        let head = format!(
            "{method} {target} HTTP/1.1\r\nHost: {host}\r\n{authorization}{headers}\
             Content-Type: application/json\r\nContent-Length: {length}\r\n\r\n"
        );
        [head.as_bytes(), body].concat()
    }
}

fn read_answer(reader: &mut HttpReader<Stream>) -> Result<(HttpAnswer, bool), FramingError> {
    loop {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Response::new(&mut headers);
        let used = match head.parse(reader.pending()) {
            Ok(httparse::Status::Complete(used)) => used,
            Ok(httparse::Status::Partial) => {
                reader.fill()?;
                continue;
            }
            Err(_) => return refuse(400, "the answer is not HTTP"),
        };
        let status = head.code.unwrap_or(0);
        let length = if matches!(status, 204 | 304) {
            BodyLength::Exactly(0)
        } else {
            BodyLength::of(head.headers)?
        };
        let closes = head.headers.iter().any(|header| {
            header.name.eq_ignore_ascii_case("connection")
                && header.value.eq_ignore_ascii_case(b"close")
        });
        let reusable = head.version == Some(1) && !closes && length != BodyLength::Unstated;
        let etag = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case("etag"));
        let etag = etag.map(|header| String::from_utf8_lossy(header.value).into());
        reader.consume(used);
        return Ok((
            HttpAnswer { status, etag, body: reader.body(length, MAX_BODY)?.bytes },
            reusable,
        ));
    }
}
