//! A connection that may be encrypted.

use super::tls::Session;
use crate::os::socket;
use crate::wire::serve;
use std::borrow::Cow;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

/// A socket, and the TLS session on it if there is one. Reads and writes are of plain text.
pub(crate) struct Stream {
    socket: Arc<TcpStream>,
    session: Option<Session>,
}

impl Stream {
    pub(crate) fn new(socket: impl Into<Arc<TcpStream>>, session: Option<Session>) -> Self {
        Self { socket: socket.into(), session }
    }

    /// For its timeouts and its queues, and for bytes that are sealed already.
    pub(crate) fn socket(&self) -> &Arc<TcpStream> {
        &self.socket
    }

    pub(crate) fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    /// The bytes to write to the socket for `message`.
    pub(crate) fn seal<'a>(&mut self, message: &'a [u8]) -> io::Result<Cow<'a, [u8]>> {
        match &mut self.session {
            Some(session) => session.seal(message).map(Cow::Owned),
            None => Ok(Cow::Borrowed(message)),
        }
    }

    /// Sends a last answer, and gives the other end time to read it.
    pub(crate) fn hang_up(&mut self, last_answer: &[u8]) {
        let mut last = self.seal(last_answer).unwrap_or_default().into_owned();
        last.extend(self.session.take().into_iter().flat_map(|mut session| session.farewell()));
        serve::hang_up(&self.socket, &last);
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.session {
            Some(session) => session.read(&self.socket, buffer),
            None => (&*self.socket).read(buffer),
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
