//! Waiting for something that can only be polled.

use kvnode_support::os::clock::{self, MS, Nanos};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// Polls until there is an answer or `timeout` has passed, gently enough not to disturb anything.
pub fn wait_for<T>(timeout: Nanos, mut answer: impl FnMut() -> Option<T>) -> Option<T> {
    let until = clock::now() + timeout;
    let mut pause = MS;
    loop {
        let expired = clock::now() >= until;
        match answer() {
            None if !expired => clock::sleep_until((clock::now() + pause).min(until)),
            answer => return answer,
        }
        pause = (pause + MS / 2).min(10 * MS);
    }
}

pub(crate) fn is_listening(address: SocketAddr) -> bool {
    TcpStream::connect_timeout(&address, Duration::from_millis(200)).is_ok()
}
