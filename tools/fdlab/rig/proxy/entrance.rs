//! The proxy's sockets, at which the kernel loses packets and refuses connections.

use kvnode_support::os::socket;
use kvnode_support::os::socket::drop_incoming;
use kvnode_support::thread::lock;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};

/// The listening socket, and both ends of the connections that came through it.
pub(super) struct Entrance {
    socket: TcpListener,
    address: SocketAddr,
    state: Mutex<EntranceState>,
}

/// What the kernel has been told to do with an entrance's sockets.
#[derive(Default)]
struct EntranceState {
    connections: Vec<Weak<TcpStream>>,
    /// Under way now. A fault's can overlap one of the link's own.
    outages: usize,
    had_outage: bool,
    refusing: bool,
    /// The proxy has stopped, so the port must not open again.
    closed: bool,
}

impl Entrance {
    pub(super) fn new(socket: &TcpListener) -> io::Result<Self> {
        let (socket, address) = (socket.try_clone()?, socket.local_addr()?);
        Ok(Self { socket, address, state: Mutex::default() })
    }

    /// Makes a new connection share in the outages.
    pub(super) fn admit(&self, stream: &Arc<TcpStream>) -> io::Result<()> {
        let mut state = lock(&self.state);
        state.connections.retain(|known| known.strong_count() > 0);
        state.connections.push(Arc::downgrade(stream));
        // It has the listener's setting from when it was made, which may have changed since.
        if state.had_outage { drop_incoming(stream, state.outages > 0) } else { Ok(()) }
    }

    pub(super) fn begin_outage(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        state.outages += 1;
        state.had_outage = true;
        self.apply_loss(&state)
    }

    pub(super) fn end_outage(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        state.outages -= 1;
        self.apply_loss(&state)
    }

    fn apply_loss(&self, state: &EntranceState) -> io::Result<()> {
        drop_incoming(&self.socket, state.outages > 0)?;
        let mut open = state.connections.iter().filter_map(Weak::upgrade);
        open.try_for_each(|stream| drop_incoming(&stream, state.outages > 0))
    }

    pub(super) fn had_outage(&self) -> bool {
        lock(&self.state).had_outage
    }

    /// Stops listening, and keeps the port and the connections. False if it had stopped already.
    pub(super) fn refuse(&self) -> bool {
        let mut state = lock(&self.state);
        if std::mem::replace(&mut state.refusing, true) {
            return false;
        }
        let _ = socket::stop_listening(&self.socket);
        // That frees a port which the kernel chose. One that was asked for is still ours.
        let _ = socket::bind_again(&self.socket, self.address);
        true
    }

    pub(super) fn listen_again(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        if !state.closed {
            socket::listen_widely(&self.socket)?;
            state.refusing = false;
        }
        Ok(())
    }

    pub(super) fn close(&self) {
        lock(&self.state).closed = true;
    }

    pub(super) fn is_closed(&self) -> bool {
        lock(&self.state).closed
    }
}
