//! A member's one port. It sorts each connection by its first byte: `{` begins the line protocol,
//! and anything else is HTTP.

mod admission;
mod lines;

pub(crate) use lines::LineServer;

use crate::cluster::http::server::{self, HttpServer};
use crate::os::sched;
use crate::wire::listener::Service;
use crate::wire::serve::hang_up;
use admission::Admission;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(60);

/// Hands each connection to the server for its protocol, within the limits on connections.
pub(crate) struct MemberPort {
    http: HttpServer,
    lines: LineServer,
    admission: Admission,
}

impl MemberPort {
    pub(crate) fn new(http: HttpServer, lines: LineServer, max_clients: usize) -> Self {
        Self { http, lines, admission: Admission::new(max_clients) }
    }

    /// The most connections that can be open at once.
    pub(crate) fn capacity(&self) -> usize {
        self.admission.capacity()
    }
}

impl Service for MemberPort {
    fn serve(&self, stream: &Arc<TcpStream>) {
        let pending = self.admission.enter(stream);
        let mut first = [0];
        let _ = stream.set_read_timeout(Some(FIRST_BYTE_TIMEOUT));
        while let Err(error) = stream.peek(&mut first) {
            if error.kind() != io::ErrorKind::Interrupted {
                return;
            }
        }
        if first == *b"{" {
            return self.lines.serve(stream, &self.admission, pending);
        }
        sched::leave_realtime();
        let Some(_permit) = self.admission.admit_client() else {
            let why = format!("too many clients (limit {})", self.admission.max_clients());
            return hang_up(stream, &self.refusal(&why));
        };
        drop(pending);
        self.http.serve(stream);
    }

    fn refusal(&self, why: &str) -> Vec<u8> {
        server::refusal(why)
    }
}
