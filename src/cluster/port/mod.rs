//! A member's one port. It sorts each connection by its first byte: `{` begins the line protocol,
//! 22 a TLS handshake, and anything else is HTTP. Inside TLS, the handshake says which of the two follows.

mod admission;
mod line_connection;
mod lines;

pub(crate) use lines::LineServer;

use crate::http::server::{self, HttpServer};
use admission::{Admission, PendingGuard};
use kvnode_detector::secure::credentials::Keyring;
use kvnode_detector::secure::tls::{FailedHandshake, Tls};
use kvnode_detector::wire::listener::Service;
use kvnode_detector::wire::stream::{
    HANDSHAKE_STEP_TIMEOUT, Stream, TLS_HANDSHAKE, first_byte, hang_up,
};
use kvnode_support::os::sched;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(60);

/// Hands each connection to the server for its protocol, within the limits on connections.
pub(crate) struct MemberPort {
    http: HttpServer,
    lines: LineServer,
    keyring: Arc<Keyring>,
    admission: Admission,
}

impl MemberPort {
    pub(crate) fn new(
        http: HttpServer,
        lines: LineServer,
        keyring: Arc<Keyring>,
        max_clients: usize,
    ) -> Self {
        Self { http, lines, keyring, admission: Admission::new(max_clients) }
    }

    fn serve_http(&self, stream: Stream, pending: PendingGuard) {
        let mut permit = match self.admission.admit_client() {
            Ok(permit) => Some(permit),
            Err(why) => return self.http.turn_away(stream, &why),
        };
        drop(pending);
        self.http.serve(stream, || {
            self.admission.admit_stream().map(|stream| _ = permit.replace(stream))
        });
    }

    fn serve_tls(&self, tls: &Tls, socket: &Arc<TcpStream>, pending: PendingGuard) {
        let _ = socket.set_read_timeout(Some(HANDSHAKE_STEP_TIMEOUT));
        match tls.accept(socket) {
            Ok(session) if session.is_with_peer() => {
                self.lines.serve(
                    Stream::new(socket.clone(), Some(session)),
                    &self.admission,
                    pending,
                );
            }
            Ok(session) => self.serve_http(Stream::new(socket.clone(), Some(session)), pending),
            Err(FailedHandshake { error, by_peer }) => {
                if by_peer && error.kind() == io::ErrorKind::PermissionDenied {
                    self.lines.note_refusal(socket, &error.to_string());
                }
                hang_up(socket, &[]);
            }
        }
    }

    /// The most connections that can be open at once.
    pub(crate) fn capacity(&self) -> usize {
        self.admission.capacity()
    }
}

impl Service for MemberPort {
    fn serve(&self, stream: &Arc<TcpStream>) {
        let pending = self.admission.enter(stream);
        let _ = stream.set_read_timeout(Some(FIRST_BYTE_TIMEOUT));
        let Some(first) = first_byte(stream) else { return };
        let plain = || Stream::new(stream.clone(), None);
        if first == b'{' {
            return self.lines.serve(plain(), &self.admission, pending);
        }
        sched::leave_realtime();
        if first == TLS_HANDSHAKE
            && let Some(tls) = &self.keyring.current().tls
        {
            return self.serve_tls(tls, stream, pending);
        }
        self.serve_http(plain(), pending);
    }

    fn refusal(&self, why: &str) -> Vec<u8> {
        server::refusal(why)
    }
}
