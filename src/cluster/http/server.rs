//! One connection's requests, each sent to its route.

use super::access::AccessControl;
use super::events::EventStream;
use super::request::HttpRequest;
use super::response::Response;
use super::routes::Routes;
use crate::runtime::net::http_framing::{BodyLength, FramingError, HttpReader};
use crate::runtime::reporter::Reporter;
use kvnode_detector::eventlog::{Event, Importance};
use kvnode_detector::wire::serve;
use kvnode_detector::wire::stream::Stream;
use kvnode_protocol::replication::MAX_VALUE_BYTES;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_values::text::clip;
use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

const IDLE: Nanos = 60 * SECOND;
const HEAD_TIME: Nanos = 10 * SECOND;
const PROBE_TIME: Nanos = SECOND / 4;
const BODY_TIME: Nanos = 30 * SECOND;

/// A request and its response, which is not sent yet.
struct Answered {
    request: HttpRequest,
    reply: Reply,
    /// False if some of its body may be unread, so that the connection cannot carry another.
    fully_read: bool,
}

/// What a request gets.
enum Reply {
    Whole(Response),
    Events(EventStream),
}

fn closing_response(response: Response) -> Vec<u8> {
    let mut out = Vec::new();
    response.header("Connection", "close").write(&mut out, true);
    out
}

pub(crate) fn refusal(why: &str) -> Vec<u8> {
    closing_response(Response::try_again(why))
}

/// Serves HTTP connections, each on its caller's thread. No route runs before `access` allows it.
pub(crate) struct HttpServer {
    access: AccessControl,
    routes: Routes,
    reporter: Reporter,
}

impl HttpServer {
    pub(crate) fn new(access: AccessControl, routes: Routes, reporter: Reporter) -> Self {
        Self { access, routes, reporter }
    }

    /// For a client that there is no room for. A probe is still answered: the member is busy, not ill.
    pub(crate) fn turn_away(&self, stream: Stream, why: &str) {
        let _ = stream.socket().set_read_timeout(Some(Duration::from_nanos(PROBE_TIME)));
        let mut reader = HttpReader::new(stream);
        reader.deadline = clock::now() + PROBE_TIME;
        let probe = HttpRequest::read(&mut reader).ok().filter(HttpRequest::is_probe);
        let answer = probe.and_then(|it| self.routes.route(&it, &[], reader.stream.socket()).ok());
        reader.stream.hang_up(&answer.map_or_else(|| refusal(why), closing_response));
    }

    /// `admit_stream` is asked before the connection turns into a stream of events.
    pub(crate) fn serve(
        &self,
        stream: Stream,
        mut admit_stream: impl FnMut() -> Result<(), String>,
    ) {
        let socket = stream.socket().clone();
        let _ = socket.set_read_timeout(Some(Duration::from_secs(5)));
        let mut reader = HttpReader::new(stream);
        let mut scratch = Vec::new();
        let mut class = serve::ConnectionClass::default();
        loop {
            class.leave_realtime();
            reader.deadline = clock::now() + IDLE;
            if reader.pending().is_empty() && reader.fill().is_err() {
                return;
            }
            let started = clock::now();
            reader.deadline = started + HEAD_TIME;
            let Answered { request, reply, fully_read } = match self.answer(&mut reader) {
                Ok(answered) => answered,
                Err(FramingError::Closed) => return,
                Err(FramingError::Refuse(status, why)) => {
                    self.routes.metrics.count_request("", status, clock::now() - started);
                    return reader.stream.hang_up(&closing_response(Response::error(status, why)));
                }
            };
            let response = match reply {
                Reply::Whole(response) => response,
                Reply::Events(events) => match admit_stream() {
                    Ok(()) => {
                        self.record(&socket, &request, 200, clock::now() - started);
                        return self.stream_events(events, &request, reader.into_stream());
                    }
                    Err(why) => Response::try_again(why),
                },
            };
            // Refusing after the route has run is safe: the only large answers are to reads, and to
            // a guest's announcement, which may be repeated.
            let response = response.within_budget();
            self.record(&socket, &request, response.status, clock::now() - started);
            let keep_alive = request.keep_alive && fully_read;
            let response = match (keep_alive, request.http_1_0) {
                (false, _) => response.header("Connection", "close"),
                (true, true) => response.header("Connection", "keep-alive"),
                (true, false) => response,
            };
            let with_body = request.method != "HEAD";
            if !fully_read {
                let mut last = Vec::new();
                response.write(&mut last, with_body);
                return reader.stream.hang_up(&last);
            } else if response.send(&mut reader.stream, &mut scratch, with_body).is_err()
                || !keep_alive
            {
                return;
            }
        }
    }

    fn stream_events(&self, events: EventStream, request: &HttpRequest, mut stream: Stream) {
        let is_encrypted = stream.session().is_some();
        // However it ends, the client resumes from its last event.
        let _ = events.run(&mut stream, || self.access.admit(request, is_encrypted).is_ok());
    }

    /// Reads one request, and runs its route.
    fn answer(&self, reader: &mut HttpReader<Stream>) -> Result<Answered, FramingError> {
        let request = HttpRequest::read(reader)?;
        let is_encrypted = reader.stream.session().is_some();
        if let Err(response) = self.access.admit(&request, is_encrypted) {
            let fully_read = request.length == BodyLength::Exactly(0);
            return Ok(Answered { request, reply: Reply::Whole(response), fully_read });
        }
        let too_long =
            matches!(request.length, BodyLength::Exactly(length) if length > MAX_VALUE_BYTES);
        if request.expects_continue && !too_long {
            reader
                .stream
                .write_all(b"HTTP/1.1 100 Continue\r\n\r\n")
                .map_err(|_| FramingError::Closed)?;
        }
        reader.deadline = clock::now() + BODY_TIME;
        let body = reader.body(request.length, MAX_VALUE_BYTES)?;
        let reply = match self.routes.events.open_stream(&request) {
            Ok(Some(events)) => Ok(Reply::Events(events)),
            Ok(None) => {
                self.routes.route(&request, &body.bytes, reader.stream.socket()).map(Reply::Whole)
            }
            Err(refused) => Err(refused),
        };
        // A token may be withdrawn while its long poll waits.
        let reply = match request.path.trim_end_matches('/') {
            "/watch" | "/events" => self.access.admit(&request, is_encrypted).and(reply),
            _ => reply,
        };
        // HTTP/1.0 has no chunks, so a proxy on the way may have seen the body end elsewhere.
        let fully_read = !(request.http_1_0 && request.length == BodyLength::Chunked);
        Ok(Answered { request, reply: reply.unwrap_or_else(Reply::Whole), fully_read })
    }

    fn record(&self, stream: &TcpStream, request: &HttpRequest, status: u16, took: Nanos) {
        self.routes.metrics.count_request(&request.method, status, took);
        if self.reporter.is_debug() || status == 500 {
            let event = Event::now("http_request")
                .number("status", status.into())
                .micros("duration_us", took);
            let event = event
                .with("method", clip(&request.method, 16))
                .with("path", clip(&request.path, 256));
            self.reporter.emit(
                Importance::Bulk,
                event.with("client", stream.peer_addr().ok().map(|address| address.ip())),
            );
        }
    }
}
