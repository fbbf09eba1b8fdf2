//! A relay that keeps every byte that crosses it.

use crate::support::listener;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};

/// What has crossed any number of relays, one buffer for each direction of each connection.
#[derive(Clone, Default)]
pub(crate) struct Tap(Arc<Mutex<Vec<Vec<u8>>>>);

impl Tap {
    /// Starts a relay to a port, and returns its address.
    pub(crate) fn in_front_of(&self, port: u16) -> String {
        let (socket, address) = listener();
        let tap = self.clone();
        std::thread::spawn(move || {
            for caller in socket.incoming().flatten() {
                let Ok(callee) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                tap.relay(caller.try_clone().unwrap(), callee.try_clone().unwrap());
                tap.relay(callee, caller);
            }
        });
        address
    }

    fn relay(&self, mut from: TcpStream, mut to: TcpStream) {
        let tap = self.clone();
        let mut all = self.0.lock().unwrap();
        let place = all.len();
        all.push(Vec::new());
        std::thread::spawn(move || {
            let _ = to.set_nodelay(true);
            let mut buffer = [0; 16 * 1024];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                tap.0.lock().unwrap()[place].extend(&buffer[..count]);
                if to.write_all(&buffer[..count]).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Write);
        });
    }

    /// All that was sent one way on the first connection that has carried `text`.
    pub(crate) fn recording_with(&self, text: &str) -> Option<Vec<u8>> {
        let all = self.0.lock().unwrap();
        all.iter().find(|bytes| String::from_utf8_lossy(bytes).contains(text)).cloned()
    }

    pub(crate) fn has_seen(&self, text: &str) -> bool {
        self.recording_with(text).is_some()
    }
}
