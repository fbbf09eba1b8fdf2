//! One encrypted connection. The caller owns the socket, and writes to it what is sealed here, so
//! that it can pace and time the bytes that really cross the link.

use super::PEER_PROTOCOL;
use super::explain::to_io_error;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use rustls::Connection;
use rustls::pki_types::CertificateDer;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

/// For the whole of a handshake. The socket's timeouts limit each step of it.
const HANDSHAKE_TIME: Nanos = 10 * SECOND;

/// The keys and buffers of one connection.
pub struct Session(Box<Connection>);

impl Session {
    pub(super) fn new(mut connection: Connection) -> Self {
        // A message is sealed whole, and its sender has limited its size.
        connection.set_buffer_limit(None);
        Self(connection.into())
    }

    pub(crate) fn shake_hands(&mut self, mut socket: &TcpStream) -> io::Result<()> {
        let until = clock::now() + HANDSHAKE_TIME;
        loop {
            socket.write_all(&self.take_output())?;
            if !self.0.is_handshaking() {
                return Ok(());
            } else if clock::now() >= until {
                return Err(io::Error::new(ErrorKind::TimedOut, "the TLS handshake timed out"));
            }
            match self.receive(socket) {
                Ok(0) => {
                    return Err(io::Error::other("the connection closed in the TLS handshake"));
                }
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    // The alert that tells the other end why.
                    let _ = socket.write_all(&self.take_output());
                    return Err(error);
                }
                _ => {}
            }
        }
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.0.is_handshaking()
    }

    /// For a caller that reads the socket itself. It takes a step in the handshake too, after which
    /// there may be output.
    pub(crate) fn open(&mut self, mut sealed: &[u8]) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        while !sealed.is_empty() && self.receive(&mut sealed)? > 0 {
            // It ends with `WouldBlock` once all that is decrypted has been taken.
            let _ = self.0.reader().read_to_end(&mut plain);
        }
        Ok(plain)
    }

    fn receive(&mut self, mut source: impl Read) -> io::Result<usize> {
        let in_handshake = self.0.is_handshaking();
        let count = self.0.read_tls(&mut source)?;
        self.0.process_new_packets().map_err(|error| to_io_error(&error, in_handshake))?;
        Ok(count)
    }

    pub(crate) fn take_output(&mut self) -> Vec<u8> {
        let mut output = Vec::new();
        while self.0.wants_write() && self.0.write_tls(&mut output).is_ok() {}
        output
    }

    /// Whether the caller said that it is a member.
    pub fn is_with_peer(&self) -> bool {
        self.0.alpn_protocol() == Some(PEER_PROTOCOL)
    }

    pub(super) fn peer_certificates(&self) -> &[CertificateDer<'static>] {
        self.0.peer_certificates().unwrap_or_default()
    }

    /// Reads the socket at most once, so that the caller can keep its deadline. It fails with
    /// `Interrupted` if that brought only part of a record.
    pub(crate) fn read(&mut self, socket: impl Read, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(result) = self.read_decrypted(buffer) {
            return result;
        }
        self.receive(socket)?;
        self.read_decrypted(buffer).unwrap_or(Err(ErrorKind::Interrupted.into()))
    }

    fn read_decrypted(&mut self, buffer: &mut [u8]) -> Option<io::Result<usize>> {
        match self.0.reader().read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            // Every message marks its own end, so a close without notice can cut none unseen.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Some(Ok(0)),
            result => Some(result),
        }
    }

    /// The bytes that carry `message`. They must be written whole, and in order.
    pub(crate) fn seal(&mut self, message: &[u8]) -> io::Result<Vec<u8>> {
        self.0.writer().write_all(message)?;
        Ok(self.take_output())
    }

    /// The bytes that say that nothing more will come.
    pub(crate) fn farewell(&mut self) -> Vec<u8> {
        self.0.send_close_notify();
        self.take_output()
    }
}
