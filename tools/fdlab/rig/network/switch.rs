//! The thread that carries frames between the hosts.

use super::links::{Cut, Links};
use super::{FIRST_PORT, host_with};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::os::frames::{Arrival, FrameSocket};
use kvnode_support::os::sched;
use kvnode_support::os::socket::{self, PollFd, PollFlags};
use kvnode_support::thread::{self, lock};
use std::collections::BTreeMap;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// Frames that wait out their delay. At 1,514 bytes each, that is 100 MB.
const MAX_IN_FLIGHT: usize = 65_536;
const MAX_FRAME_BYTES: usize = 65_536;
/// On a busy machine any thread can wait this long for a core.
const LEAST_ALLOWANCE: Nanos = 10 * MS;

/// How far a switch has strayed from what it was asked to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct SwitchReport {
    /// Frames that it had no room for.
    pub dropped: u64,
    /// The longest that it kept a frame past its time.
    pub latest: Nanos,
}

impl SwitchReport {
    /// Fails if it lost a frame, or kept one for over half the system's heartbeat cycle.
    pub fn check(self, cycle: Nanos) -> Result<(), String> {
        let allowed = LEAST_ALLOWANCE.max(cycle / 2);
        let what = match self {
            Self { dropped: count @ 1.., .. } => format!("had no room for {count} frames"),
            Self { latest, .. } if latest > allowed => {
                format!("sent a frame {} ms late", latest.div_ceil(MS))
            }
            _ => return Ok(()),
        };
        Err(format!("the switch fell behind, and {what}"))
    }
}

/// What the thread shares with its owner.
struct SwitchState {
    socket: FrameSocket,
    links: Mutex<Links>,
    dropped: AtomicU64,
    latest: AtomicU64,
}

/// Runs until it is dropped.
pub(super) struct Switch {
    state: Arc<SwitchState>,
    /// Closing it ends the thread.
    _running: PipeWriter,
}

impl Switch {
    pub(super) fn start(socket: FrameSocket, links: Links) -> io::Result<Self> {
        let state =
            SwitchState { socket, links: links.into(), dropped: 0.into(), latest: 0.into() };
        let (state, (stopped, running)) = (Arc::new(state), io::pipe()?);
        let shared = state.clone();
        thread::timing("switch", move || {
            // If it may, so that a load on the machine delays the system and not its network.
            let _ = sched::enter_fifo_alone(1);
            shared.run(&stopped);
        })?;
        Ok(Self { state, _running: running })
    }

    pub(super) fn set_cut(&self, cut: Cut) {
        lock(&self.state.links).cut = cut;
    }

    pub(super) fn take_report(&self) -> io::Result<SwitchReport> {
        let SwitchState { socket, dropped, latest, .. } = &*self.state;
        let dropped = dropped.swap(0, SeqCst) + socket.take_overflows()?;
        Ok(SwitchReport { dropped, latest: latest.swap(0, SeqCst) })
    }
}

/// Frames and their receivers, by the time that they are due and then in the order in which they came.
#[derive(Default)]
struct InFlight {
    frames: BTreeMap<(Nanos, u64), (usize, Vec<u8>)>,
    count: u64,
}

impl SwitchState {
    fn run(&self, stopped: &PipeReader) {
        let (mut buffer, mut in_flight) = (vec![0; MAX_FRAME_BYTES], InFlight::default());
        loop {
            let next_due = self.send_due(&mut in_flight);
            if let Some(arrival) = self.socket.receive(&mut buffer) {
                self.take(&arrival, &buffer[..arrival.length], &mut in_flight);
                continue;
            }
            let mut sources =
                [self.socket.as_fd(), stopped.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            let until = next_due.unwrap_or(clock::now() + 3600 * SECOND);
            if socket::await_any(&mut sources, until) && sources[1].any() != Some(false) {
                return;
            }
        }
    }

    fn take(&self, arrival: &Arrival, frame: &[u8], in_flight: &mut InFlight) {
        let Some(from) = arrival.interface.checked_sub(FIRST_PORT) else { return };
        let addressee = frame.first_chunk().copied().and_then(host_with);
        for (to, due) in lock(&self.links).route(from as usize, addressee, arrival.at) {
            if in_flight.frames.len() == MAX_IN_FLIGHT {
                self.dropped.fetch_add(1, SeqCst);
            } else {
                in_flight.count += 1;
                in_flight.frames.insert((due, in_flight.count), (to, frame.into()));
            }
        }
    }

    /// Returns when the next is due.
    fn send_due(&self, in_flight: &mut InFlight) -> Option<Nanos> {
        loop {
            let first = in_flight.frames.first_entry()?;
            let (due, _) = *first.key();
            let Some(late) = clock::now().checked_sub(due) else { return Some(due) };
            self.latest.fetch_max(late, SeqCst);
            let (to, frame) = first.remove();
            // That fails if the host has taken its interface down, which is its own affair.
            let _ = self.socket.send(FIRST_PORT + to as u32, &frame);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_switch_has_fallen_behind_if_it_dropped_a_frame_or_kept_one_for_half_a_cycle() {
        let check = |dropped, latest_ms, cycle_ms| {
            SwitchReport { dropped, latest: latest_ms * MS }.check(cycle_ms * MS).err()
        };
        assert_eq!([check(0, 50, 100), check(0, 10, 1)], [None, None]);
        assert!(check(0, 51, 100).unwrap().ends_with("sent a frame 51 ms late"));
        assert!(check(0, 11, 1).is_some());
        assert!(check(3, 0, 100).unwrap().ends_with("had no room for 3 frames"));
    }
}
