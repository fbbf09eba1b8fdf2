//! The calling end of a connection, with any TLS and any proof of a token.
//!
//! One thread may send while another reads. Neither waits for a handshake: it takes a step whenever
//! bytes are read, and until it ends the latest line is held back.

use super::framing::{Lines, MAX_LINE};
use super::message::Message;
use crate::secure::Security;
use crate::secure::credentials::Keyring;
use crate::secure::signer::Signer;
use crate::secure::tls::{Session, Trust};
use kvnode_support::thread::lock;
use kvnode_values::text::clip;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

const HELLO: &[u8] = b"{\"type\":\"HELLO\"}\n";

/// What a caller shows and expects on each of its connections. The default is nothing.
#[derive(Clone, Default)]
pub struct Caller {
    keyring: Option<Arc<Keyring>>,
    /// A client's authorities. A node's are in its keyring.
    trust: Option<Trust>,
    /// Set for a member's watcher. It uses no TLS, and its pings go ahead of its proof, so that no
    /// handshake delays them.
    watcher_greeting: Option<Vec<u8>>,
}

impl Caller {
    /// A worker, with the cluster token and the certificate that these settings name.
    pub fn worker(security: Security) -> io::Result<Self> {
        Ok(Self { keyring: Some(Keyring::load(security, None)?), ..Self::default() })
    }

    /// A client of a leader.
    pub fn client(token: Option<&str>, trust: Option<Trust>) -> io::Result<Self> {
        let security = token.into_iter().fold(Security::default(), Security::cluster_token);
        Ok(Self { trust, ..Self::worker(security)? })
    }

    pub fn watcher(keyring: Arc<Keyring>, greeting: Vec<u8>) -> Self {
        Self { keyring: Some(keyring), trust: None, watcher_greeting: Some(greeting) }
    }

    /// See `Keyring::reload`.
    pub(crate) fn reload(&self) -> io::Result<bool> {
        self.keyring.as_ref().map_or(Ok(false), |keyring| keyring.reload())
    }

    /// Begins the handshakes with `host`, on a socket that has just connected.
    pub fn open(&self, socket: TcpStream, host: &str) -> io::Result<Link> {
        let is_watcher = self.watcher_greeting.is_some();
        let credentials = self.keyring.as_ref().filter(|_| !is_watcher).map(|it| it.current());
        let tls = credentials.as_ref().and_then(|credentials| credentials.tls_for_calls());
        let session = tls.map(|tls| tls.call(host)).or(self.trust.as_ref().map(|it| it.call(host)));
        let mut greeting = self.watcher_greeting.clone().unwrap_or(HELLO.into());
        let signer = self.keyring.as_ref().map(|keyring| Signer::call(keyring, &mut greeting));
        let signer = signer.transpose()?.flatten();
        if signer.is_none() && !is_watcher {
            greeting.clear();
        }
        let mut channel = Channel {
            session: session.transpose()?,
            awaits_challenge: signer.is_some(),
            sends_early: is_watcher,
            signer,
            unchecked: Lines::new(MAX_LINE),
            held: Vec::new(),
        };
        // If this fails, so does the first read.
        let _ = channel.write(&socket, &greeting);
        let is_plain = channel.session.is_none() && channel.signer.is_none();
        Ok(Link { socket: socket.into(), channel: (!is_plain).then(|| channel.into()) })
    }
}

/// A connection of the line protocol. Without TLS and tokens it is the bare socket, with no lock.
pub struct Link {
    /// For its timeouts and its queues, and to read from.
    pub socket: Arc<TcpStream>,
    channel: Option<Mutex<Channel>>,
}

/// What the two directions of a secure link share.
struct Channel {
    session: Option<Session>,
    signer: Option<Signer>,
    awaits_challenge: bool,
    sends_early: bool,
    /// Decrypted, and not yet a whole line.
    unchecked: Lines,
    held: Vec<u8>,
}

impl Link {
    /// Sends one line. After an error, half of it may be on the wire.
    pub fn send(&self, line: &[u8]) -> io::Result<()> {
        let Some(channel) = &self.channel else { return (&*self.socket).write_all(line) };
        let mut channel = lock(channel);
        line.clone_into(&mut channel.held);
        channel.send_held(&self.socket)
    }

    /// Like `Lines::fill`, from a `source` that reads this link's socket. `lines` gets only what has
    /// passed every check, which may be nothing yet.
    pub fn fill(&self, lines: &mut Lines, source: &mut impl Read) -> io::Result<usize> {
        let Some(channel) = &self.channel else { return lines.fill(source) };
        let mut sealed = [0; 4096];
        let count = loop {
            match source.read(&mut sealed) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => break result?,
            }
        };
        lock(channel).receive(&self.socket, &sealed[..count], lines).map(|()| count)
    }

    /// Whether it has no TLS and no token.
    pub(crate) fn is_plain(&self) -> bool {
        self.channel.is_none()
    }

    /// Whether the other end has yet to prove itself.
    pub fn is_in_handshake(&self) -> bool {
        self.channel.as_ref().is_some_and(|channel| lock(channel).is_in_handshake())
    }
}

impl Channel {
    fn is_in_handshake(&self) -> bool {
        self.awaits_challenge || self.session.as_ref().is_some_and(Session::is_handshaking)
    }

    fn write(&mut self, mut socket: &TcpStream, plain: &[u8]) -> io::Result<()> {
        match &mut self.session {
            Some(session) => socket.write_all(&session.seal(plain)?),
            None => socket.write_all(plain),
        }
    }

    fn send_held(&mut self, socket: &TcpStream) -> io::Result<()> {
        if self.held.is_empty() || (self.is_in_handshake() && !self.sends_early) {
            return Ok(());
        }
        let mut line = std::mem::take(&mut self.held);
        self.signer.iter_mut().for_each(|signer| signer.sign(&mut line, 0));
        self.write(socket, &line)
    }

    fn receive(
        &mut self,
        mut socket: &TcpStream,
        sealed: &[u8],
        out: &mut Lines,
    ) -> io::Result<()> {
        self.unchecked.set_limit(out.limit());
        match &mut self.session {
            Some(session) => {
                let plain = session.open(sealed);
                // The next step of the handshake, or the alert that says why there is none.
                let written = socket.write_all(&session.take_output());
                self.unchecked.push(&plain?).and(written)?;
            }
            None => self.unchecked.push(sealed)?,
        }
        while let Some(line) = self.unchecked.next_line() {
            if let Some(signer) = &mut self.signer {
                if std::mem::take(&mut self.awaits_challenge) {
                    let proof = signer.prove(line).ok_or_else(|| unproven(line))?;
                    self.write(socket, &proof)?;
                    continue;
                } else if !signer.verify(line) {
                    return Err(unproven(line));
                }
            }
            out.push(line).and_then(|()| out.push(b"\n"))?;
        }
        self.send_held(socket)
    }
}

/// The error for a line whose MAC is wrong or missing. A refusal cannot have one, but says why.
fn unproven(line: &[u8]) -> io::Error {
    let why = match Message::parse(line) {
        Ok(Message::Error { error }) => format!("refused: {}", clip(&error, 256)),
        _ => "the answer does not prove that the other end knows the token".into(),
    };
    io::Error::new(ErrorKind::PermissionDenied, why)
}
