//! `--metrics_port`: one `GET /metrics` a connection. It reads only the request line, so it needs
//! no HTTP parser.

use super::text::CONTENT_TYPE;
use crate::wire::listener::{Listener, Service};
use crate::wire::request_target::RequestTarget;
use crate::wire::stream::hang_up;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_support::os::{sched, socket};
use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_LINE: usize = 2048;
const REQUEST_TIME: Nanos = 5 * SECOND;

/// Serves what `render` gives, until the listener is dropped.
pub fn serve(
    socket: TcpListener,
    render: impl Fn() -> String + Send + Sync + 'static,
) -> io::Result<Listener> {
    Listener::start(socket, MAX_CONNECTIONS, Arc::new(MetricsService(render)))
}

/// Answers scrapes.
struct MetricsService<F>(F);

fn head(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    )
}

fn response(status: &str, body: &str) -> String {
    head(status, body) + body
}

/// Empty if the line is too long or too slow.
fn request_line(mut stream: &TcpStream) -> String {
    let until = clock::now() + REQUEST_TIME;
    let mut buffer = [0; MAX_REQUEST_LINE];
    let mut length = 0;
    while socket::await_readable(stream, until) {
        let Ok(count @ 1..) = stream.read(&mut buffer[length..]) else { break };
        length += count;
        if let Some(end) = buffer[..length].iter().position(|&byte| byte == b'\n') {
            return String::from_utf8_lossy(&buffer[..end]).into();
        }
    }
    String::new()
}

impl<F: Fn() -> String + Send + Sync + 'static> Service for MetricsService<F> {
    fn serve(&self, stream: &Arc<TcpStream>) {
        sched::leave_realtime();
        let line = request_line(stream);
        let words: Vec<_> = line.split_whitespace().collect();
        let is_metrics = |target: &str| RequestTarget::parse(target).path == "/metrics";
        let answer = match words[..] {
            ["GET", target, _] if is_metrics(target) => response("200 OK", &self.0()),
            ["HEAD", target, _] if is_metrics(target) => head("200 OK", &self.0()),
            [_, target, _] if is_metrics(target) => response("405 Method Not Allowed", "use GET\n"),
            [_, _, _] => response("404 Not Found", "this port serves only /metrics\n"),
            _ => response("400 Bad Request", "expected GET /metrics, in plain HTTP\n"),
        };
        hang_up(stream, answer.as_bytes());
    }

    fn refusal(&self, why: &str) -> Vec<u8> {
        response("503 Service Unavailable", why).into()
    }
}
