//! A connection that may be encrypted.

use super::peeking::PeekingReader;
use crate::secure::tls::Session;
use kvnode_support::os::clock::{self, SECOND};
use kvnode_support::os::{sched, socket};
use std::borrow::Cow;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

/// The first byte of a TLS connection.
pub const TLS_HANDSHAKE: u8 = 22;
pub const HANDSHAKE_STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// A socket, and the TLS session on it if there is one. Reads and writes are of plain text.
pub struct Stream {
    socket: Arc<TcpStream>,
    session: Option<Session>,
    /// Reads in the socket's place, for a leader in race mode.
    pub(crate) peeking: Option<PeekingReader>,
}

impl Stream {
    pub fn new(socket: impl Into<Arc<TcpStream>>, session: Option<Session>) -> Self {
        Self { socket: socket.into(), session, peeking: None }
    }

    /// The calling end. It makes the session's handshake.
    pub fn call(socket: TcpStream, mut session: Option<Session>) -> io::Result<Self> {
        session.iter_mut().try_for_each(|session| session.shake_hands(&socket))?;
        Ok(Self::new(socket, session))
    }

    /// For its timeouts and its queues, and for bytes that are sealed already.
    pub fn socket(&self) -> &Arc<TcpStream> {
        &self.socket
    }

    pub fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    /// The bytes to write to the socket for `message`.
    pub fn seal<'a>(&mut self, message: &'a [u8]) -> io::Result<Cow<'a, [u8]>> {
        match &mut self.session {
            Some(session) => session.seal(message).map(Cow::Owned),
            None => Ok(Cow::Borrowed(message)),
        }
    }

    /// Sends a last answer, and gives the other end time to read it.
    pub fn hang_up(&mut self, last_answer: &[u8]) {
        self.peeking = None;
        let mut last = self.seal(last_answer).unwrap_or_default().into_owned();
        last.extend(self.session.take().into_iter().flat_map(|mut session| session.farewell()));
        hang_up(&self.socket, &last);
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut socket = &*self.socket;
        let source: &mut dyn Read = match &mut self.peeking {
            Some(peeking) => peeking,
            None => &mut socket,
        };
        match &mut self.session {
            Some(session) => session.read(source, buffer),
            None => source.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let sealed = self.seal(message)?;
        (&*self.socket).write_all(&sealed).map(|()| message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(session) = &mut self.session {
            let _ = socket::write_what_fits(&self.socket, &session.farewell());
        }
    }
}

/// Waits for a connection's first byte, and leaves it in the socket.
pub fn first_byte(socket: &TcpStream) -> Option<u8> {
    let mut first = [0];
    loop {
        match socket.peek(&mut first) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.ok().map(|_| first[0]),
        }
    }
}

/// Sends a last answer and reads on for a moment: closing on unread data would reset the connection,
/// and the client might never see it.
pub fn hang_up(mut stream: &TcpStream, last_answer: &[u8]) {
    sched::leave_realtime();
    let _ = stream.write_all(last_answer);
    let _ = stream.shutdown(Shutdown::Write);
    let _ = stream.set_read_timeout(Some(Duration::from_secs(1)));
    let (until, mut waste) = (clock::now() + 2 * SECOND, vec![0; 16 * 1024]);
    while clock::now() < until && stream.read(&mut waste).is_ok_and(|count| count > 0) {}
}
