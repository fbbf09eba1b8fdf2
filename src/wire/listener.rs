//! Accepts connections and gives each a thread, up to a limit.

use crate::base::thread::{self, lock};
use crate::os::process;
use nix::sys::socket::{self, Backlog, setsockopt, sockopt};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

/// How long a client may leave an answer unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// What a listener does with each connection.
pub trait Service: Send + Sync + 'static {
    /// Serves one connection to its end, on a thread of its own.
    fn serve(&self, stream: &Arc<TcpStream>);

    /// What to send on a connection that cannot be served, before closing it.
    fn refusal(&self, why: &str) -> Vec<u8> {
        super::message::Message::error(why).to_line()
    }
}

/// A running server. Dropping it closes the port and every connection.
pub struct Listener {
    shared: Arc<ListenerState>,
    acceptor: Option<JoinHandle<()>>,
}

/// What a listener, its acceptor and its connections share.
struct ListenerState {
    socket: TcpListener,
    stopping: AtomicBool,
    open: Mutex<HashMap<u64, Arc<TcpStream>>>,
}

impl Listener {
    /// Serves `socket` on a new thread, and refuses connections past the limit.
    pub fn start(
        socket: TcpListener,
        max_connections: usize,
        service: Arc<dyn Service>,
    ) -> io::Result<Self> {
        socket::listen(&socket, Backlog::MAXCONN)?;
        let shared =
            Arc::new(ListenerState { socket, stopping: false.into(), open: Mutex::default() });
        let acceptor = Acceptor { shared: shared.clone(), service, max_connections };
        Ok(Self { shared, acceptor: Some(thread::timing("acceptor", move || acceptor.run())?) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        // On Linux this wakes a blocked accept.
        let _ = socket::shutdown(self.shared.socket.as_raw_fd(), socket::Shutdown::Both);
        self.acceptor.take().map(JoinHandle::join);
        let open: Vec<_> = lock(&self.shared.open).values().cloned().collect();
        for stream in open {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

/// The thread that accepts connections.
struct Acceptor {
    shared: Arc<ListenerState>,
    service: Arc<dyn Service>,
    max_connections: usize,
}

/// Takes a connection out of the open ones, however its thread ends.
struct OpenConnection {
    shared: Arc<ListenerState>,
    number: u64,
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        lock(&self.shared.open).remove(&self.number);
    }
}

impl Acceptor {
    fn run(self) {
        let limit = self.max_connections.min(process::thread_capacity());
        // Given up when descriptors run out, so that a client gets a refusal and not silence.
        let mut spare = File::open("/dev/null").ok();
        for number in 0.. {
            let accepted = self.shared.socket.accept();
            if self.shared.stopping.load(SeqCst) {
                return;
            }
            let Ok((stream, _)) = accepted else {
                if spare.take().is_none() {
                    std::thread::sleep(Duration::from_millis(10));
                }
                continue;
            };
            spare = spare.or_else(|| File::open("/dev/null").ok());
            if spare.is_none() {
                self.refuse(&stream, "out of file descriptors; raise the limit (ulimit -n)");
            } else if lock(&self.shared.open).len() >= limit {
                self.refuse(&stream, &format!("too many connections (limit {limit})"));
            } else {
                self.admit(number, Arc::new(stream));
            }
        }
    }

    fn admit(&self, number: u64, stream: Arc<TcpStream>) {
        let _ = stream.set_nodelay(true);
        let _ = stream.set_write_timeout(Some(WRITE_TIMEOUT));
        // A client whose machine vanished would otherwise hold its thread for ever.
        let _ = setsockopt(&*stream, sockopt::KeepAlive, &true);
        let _ = setsockopt(&*stream, sockopt::TcpKeepIdle, &120);
        let _ = setsockopt(&*stream, sockopt::TcpKeepInterval, &10);
        lock(&self.shared.open).insert(number, stream.clone());
        let open = OpenConnection { shared: self.shared.clone(), number };
        let service = self.service.clone();
        let served = stream.clone();
        let started = thread::timing("connection", move || {
            let _open = open;
            service.serve(&served);
        });
        if let Err(error) = started {
            self.refuse(&stream, &format!("cannot start a thread: {error}"));
        }
    }

    fn refuse(&self, mut stream: &TcpStream, why: &str) {
        let _ = stream.set_nonblocking(true);
        let _ = stream.write_all(&self.service.refusal(why));
        let _ = stream.shutdown(Shutdown::Write);
        // Closing on unread data would reset the connection.
        let _ = stream.read(&mut [0; 4096]);
    }
}
