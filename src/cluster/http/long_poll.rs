//! Waiting on a client's behalf, for no longer than the client stays.

use super::request::HttpRequest;
use super::response::RouteResult;
use crate::runtime::net::http_framing::MAX_HEAD;
use kvnode_support::os::socket;
use std::net::TcpStream;
use std::time::{Duration, Instant};

const SHORTEST_SPAN: Duration = Duration::from_millis(50);
const LONGEST_SPAN: Duration = Duration::from_secs(1);
pub(super) const MAX_TIMEOUT_MS: u64 = 300_000;

/// How long the client will wait.
pub(super) fn timeout(request: &HttpRequest) -> RouteResult<Duration> {
    Ok(Duration::from_millis(request.number("timeout_ms", 0..=MAX_TIMEOUT_MS)?.unwrap_or(25_000)))
}

/// Calls `wait_for` with spans of time until it has something. `None` if `timeout` passed first, or
/// the client may have gone.
///
/// A thread cannot sleep on a socket and a condition variable at once, and a descriptor to wake it
/// by would halve the clients that fit. So it looks at the socket between spans. These grow with
/// the wait: a patient client costs little, and impatient ones cannot pile up.
pub(super) fn wait<T, E>(
    client: &TcpStream,
    timeout: Duration,
    mut wait_for: impl FnMut(Duration) -> Result<Option<T>, E>,
) -> Result<Option<T>, E> {
    let started = Instant::now();
    let mut span = Duration::ZERO;
    loop {
        let found = wait_for(span)?;
        let waited = started.elapsed();
        if found.is_some() || waited >= timeout || may_have_gone(client) {
            return Ok(found);
        }
        span = waited.clamp(SHORTEST_SPAN, LONGEST_SPAN).min(timeout - waited);
    }
}

/// A client that has closed only its sending side looks the same as one that has gone.
pub(super) fn may_have_gone(client: &TcpStream) -> bool {
    socket::has_peer_closed(client)
        // Behind enough pipelined requests to fill the socket, the end would never arrive.
        || socket::unread_bytes(client) > MAX_HEAD as u64
}
