//! Accepts connections and gives each a thread, up to a limit.

use super::message::Message;
use super::slots::{Slot, Slots};
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::os::socket::keep_alive;
use kvnode_support::os::thread_limit::threads_for_connections;
use kvnode_support::os::{process, socket};
use kvnode_support::thread::{self, lock};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

/// How long a client may leave an answer unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// Left for the node's own connections and files.
const OWN_DESCRIPTORS: u64 = 32;
/// How long a newcomer waits for the thread of the connection that gave way to it.
const EVICTION_WAIT: Nanos = 100 * MS;
const NO_DESCRIPTORS: &str = "out of file descriptors; raise the limit (ulimit -n)";

/// What a listener does with each connection. A connection keeps its slot until it ends.
pub trait Service: Send + Sync + 'static {
    /// Serves one connection to its end, on a thread of its own.
    fn serve(&self, stream: &Arc<TcpStream>);

    /// What to send on a connection that cannot be served, before closing it.
    fn refusal(&self, why: &str) -> Vec<u8> {
        Message::error(why).to_line()
    }
}

/// A connection that a listener has admitted.
pub(crate) type Accepted = Slot<Arc<TcpStream>>;

/// A service of the line protocol. When the listener is full, an idle connection gives way to a
/// newcomer.
pub trait LineService: Send + Sync + 'static {
    /// Serves one connection with `serve_lines`, on a thread of its own.
    fn serve(&self, connection: &Accepted);
}

/// Either kind of service.
#[derive(Clone)]
enum Server {
    Streams(Arc<dyn Service>),
    Lines(Arc<dyn LineService>),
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
    slots: Mutex<Slots<Arc<TcpStream>>>,
}

impl Listener {
    /// Serves `socket` on a new thread, and refuses connections past the limit.
    pub fn start(
        socket: TcpListener,
        max_connections: usize,
        service: Arc<dyn Service>,
    ) -> io::Result<Self> {
        Self::start_server(socket, max_connections, Server::Streams(service))
    }

    /// The same for the line protocol.
    pub fn start_lines(
        socket: TcpListener,
        max_connections: usize,
        service: impl LineService,
    ) -> io::Result<Self> {
        Self::start_server(socket, max_connections, Server::Lines(Arc::new(service)))
    }

    fn start_server(socket: TcpListener, limit: usize, server: Server) -> io::Result<Self> {
        socket::listen_widely(&socket)?;
        let slots = Mutex::new(Slots::default());
        let shared = Arc::new(ListenerState { socket, stopping: false.into(), slots });
        let acceptor = Acceptor {
            shared: shared.clone(),
            server,
            max_connections: limit,
            threads: threads_for_connections(),
        };
        Ok(Self { shared, acceptor: Some(thread::timing("acceptor", move || acceptor.run())?) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        // On Linux this wakes a blocked accept.
        let _ = socket::stop_listening(&self.shared.socket);
        self.acceptor.take().map(JoinHandle::join);
        let open = lock(&self.shared.slots).revoke_all();
        for connection in open {
            let _ = connection.stream.shutdown(Shutdown::Both);
        }
    }
}

/// The thread that accepts connections.
struct Acceptor {
    shared: Arc<ListenerState>,
    server: Server,
    max_connections: usize,
    threads: usize,
}

/// Frees a connection's slot, however its thread ends.
struct OpenConnection {
    shared: Arc<ListenerState>,
    number: u64,
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        lock(&self.shared.slots).remove(self.number);
    }
}

fn spare_descriptor() -> Option<File> {
    File::open("/dev/null").ok()
}

impl Acceptor {
    fn run(self) {
        // Given up when descriptors run out, so that a client gets a refusal and not silence.
        let mut spare = spare_descriptor();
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
            let stream = Arc::new(stream);
            let mut enter = || {
                spare = spare.take().or_else(spare_descriptor);
                spare.as_ref().ok_or(NO_DESCRIPTORS)?;
                self.check_room()?;
                self.admit(number, &stream)
                    .map_err(|error| format!("cannot start a thread: {error}"))
            };
            let entered = enter().or_else(|why| if self.evict(&why) { enter() } else { Err(why) });
            if let Err(why) = entered {
                self.refuse(&stream, &why);
            }
        }
    }

    fn check_room(&self) -> Result<(), String> {
        let open = lock(&self.shared.slots).count();
        let descriptors = process::descriptor_limit();
        if open >= self.max_connections {
            Err(format!("too many connections (limit {})", self.max_connections))
        } else if open >= self.threads {
            Err(format!("out of threads at {open} connections; raise ulimit -u or pids.max"))
        } else if open as u64 + OWN_DESCRIPTORS.min(descriptors / 2) >= descriptors {
            Err(NO_DESCRIPTORS.into())
        } else {
            Ok(())
        }
    }

    fn admit(&self, number: u64, stream: &Arc<TcpStream>) -> io::Result<()> {
        let _ = stream.set_nodelay(true);
        let _ = stream.set_write_timeout(Some(WRITE_TIMEOUT));
        // A client whose machine vanished would otherwise hold its thread for ever.
        keep_alive(stream);
        let kept_until = match self.server {
            Server::Streams(_) => Nanos::MAX,
            Server::Lines(_) => clock::now(),
        };
        let connection = lock(&self.shared.slots).add(number, stream.clone(), kept_until);
        let open = OpenConnection { shared: self.shared.clone(), number };
        let server = self.server.clone();
        let serve = move || {
            let _open = open;
            match server {
                Server::Streams(service) => service.serve(&connection.stream),
                Server::Lines(service) => service.serve(&connection),
            }
        };
        thread::timing("connection", serve).map(drop)
    }

    /// Closes the idlest connection, and waits for its descriptor and its thread. False if none is
    /// idle.
    fn evict(&self, why: &str) -> bool {
        let now = clock::now();
        let Some(idle) = lock(&self.shared.slots).revoke_idlest(now) else { return false };
        self.refuse(&idle.stream, &format!("{why}; this one was idle, and gave way"));
        let _ = idle.stream.shutdown(Shutdown::Both);
        while Arc::strong_count(&idle) > 1 && clock::now() < now + EVICTION_WAIT {
            std::thread::sleep(Duration::from_micros(100));
        }
        true
    }

    fn refuse(&self, mut stream: &TcpStream, why: &str) {
        let refusal = match &self.server {
            Server::Streams(service) => service.refusal(why),
            Server::Lines(_) => Message::error(why).to_line(),
        };
        let _ = stream.set_nonblocking(true);
        let _ = stream.write_all(&refusal);
        let _ = stream.shutdown(Shutdown::Write);
        // Closing on unread data would reset the connection.
        let _ = stream.read(&mut [0; 4096]);
    }
}
