//! The laboratory's HTTP client. `ureq` speaks the protocol, over the node's own sockets and TLS, whose
//! errors say what to mend.

use kvnode_detector::secure::tls::Trust;
use kvnode_detector::wire::client;
use kvnode_detector::wire::framing::timed_out;
use kvnode_detector::wire::stream::Stream;
use kvnode_support::os::socket::await_input;
use kvnode_values::address::Address;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use ureq::config::Config;
use ureq::http::{Request, Response, Uri};
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport,
};
use ureq::{Agent, Body, Error};

const MAX_BODY: u64 = 32 * 1024 * 1024;
const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
const BUFFER_BYTES: usize = 64 * 1024;

/// What a server answered.
#[derive(Debug)]
pub struct HttpAnswer {
    pub status: u16,
    pub body: Vec<u8>,
    pub etag: Option<String>,
}

/// Calls one server, one request at a time, and keeps its connection. It never repeats a request.
pub struct HttpClient {
    agent: Agent,
    server: Server,
    token: Option<String>,
    is_write_open: bool,
}

impl HttpClient {
    /// `token` is sent as a bearer token. With authorities to trust, it speaks HTTPS.
    pub fn new(
        address: Address,
        token: Option<String>,
        trust: Option<Trust>,
        timeout: Duration,
    ) -> Self {
        let config =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let config = config.timeout_recv_response(Some(timeout)).timeout_recv_body(Some(timeout));
        let server = Server { address, trust, timeout, was_sent_to: Arc::default() };
        let agent = Agent::with_parts(config.build(), server.clone(), server.clone());
        Self { agent, server, token, is_write_open: false }
    }

    /// Whether the latest request may have changed something, and has had no answer.
    pub fn is_outcome_unknown(&self) -> bool {
        self.is_write_open && self.server.was_sent_to.load(SeqCst)
    }

    pub fn request(&mut self, method: &str, target: &str, body: &[u8]) -> io::Result<HttpAnswer> {
        self.request_with(method, target, &[], body)
    }

    pub fn request_with(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> io::Result<HttpAnswer> {
        self.is_write_open = method != "GET";
        let (head, mut rest) =
            self.send(method, target, headers, body).map_err(explain)?.into_parts();
        let body = rest.with_config().limit(MAX_BODY).read_to_vec().map_err(explain)?;
        self.is_write_open = false;
        let etag = head.headers.get("etag").and_then(|etag| Some(etag.to_str().ok()?.into()));
        Ok(HttpAnswer { status: head.status.as_u16(), body, etag })
    }

    /// The body of a GET, for as long as it goes on.
    pub fn stream(&self, target: &str) -> io::Result<impl Read + Send + use<>> {
        let request = self.build("GET", target, &[]).body(()).map_err(io::Error::other)?;
        let endless = self.agent.configure_request(request).timeout_recv_body(None).build();
        Ok(self.agent.run(endless).map_err(explain)?.into_body().into_reader())
    }

    fn build(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
    ) -> ureq::http::request::Builder {
        let target = utf8_percent_encode(target, NOT_IN_A_URL);
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{target}", self.server.address));
        let bearer = self.token.as_ref().map(|token| format!("Bearer {token}"));
        let all = headers.iter().copied().chain(bearer.as_deref().map(|it| ("Authorization", it)));
        all.fold(request, |request, (name, value)| request.header(name, value))
    }

    fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Response<Body>, Error> {
        self.server.was_sent_to.store(false, SeqCst);
        let request = self.build(method, target, headers);
        match method {
            "GET" | "DELETE" if body.is_empty() => self.agent.run(request.body(())?),
            _ => self.agent.run(request.body(body)?),
        }
    }
}

fn explain(error: Error) -> io::Error {
    match error {
        Error::Timeout(_) => io::ErrorKind::TimedOut.into(),
        Error::Protocol(_) => io::Error::new(io::ErrorKind::InvalidData, "the answer is not HTTP"),
        Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            io::Error::other("the connection closed without an answer")
        }
        other => other.into_io(),
    }
}

/// The one server of a client.
#[derive(Clone)]
struct Server {
    address: Address,
    trust: Option<Trust>,
    timeout: Duration,
    /// Since the latest request began.
    was_sent_to: Arc<AtomicBool>,
}

/// `connect` looks the name up.
impl Resolver for Server {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        Ok(self.empty())
    }
}

impl Connector for Server {
    type Out = Connection;

    fn connect(&self, _: &ConnectionDetails, _: Option<()>) -> Result<Option<Connection>, Error> {
        let socket = client::connect_to(&self.address, self.timeout)?;
        let session = self.trust.as_ref().map(|trust| trust.call(self.address.host()));
        let stream = Stream::call(socket, session.transpose()?)?;
        let buffers = LazyBuffers::new(BUFFER_BYTES, BUFFER_BYTES);
        Ok(Some(Connection { stream, buffers, server: self.clone() }))
    }
}

/// One connection to it.
struct Connection {
    stream: Stream,
    buffers: LazyBuffers,
    server: Server,
}

impl Transport for Connection {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), Error> {
        self.server.was_sent_to.store(true, SeqCst);
        Ok(self.stream.write_all(&self.buffers.output()[..amount])?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.socket().set_read_timeout(timeout.not_zero().map(|left| *left))?;
        let count = match self.stream.read(self.buffers.input_append_buf()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                return self.await_input(timeout);
            }
            Err(error) if timed_out(&error) => return Err(Error::Timeout(timeout.reason)),
            read => read?,
        };
        self.buffers.input_appended(count);
        Ok(count > 0)
    }

    /// Between requests, all that can come is its end.
    fn is_open(&mut self) -> bool {
        !await_input(self.stream.socket(), Duration::ZERO)
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.address.fmt(f)
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.server.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_as_people_type_it_becomes_a_url() {
        let client = HttpClient::new("h:1".parse().unwrap(), None, None, Duration::ZERO);
        let request = client.build("GET", "/q?up{job=\"é\"}<1%20", &[]).body(()).unwrap();
        assert_eq!(request.uri(), "http://h:1/q?up{job=%22%C3%A9%22}%3C1%20");
    }
}
