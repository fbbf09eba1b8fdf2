//! What a gap between two acks was, and how long a detector that redials could find it.

use kvnode_detector::detect::RedialPace;
use kvnode_support::os::clock::{MS, Nanos};

/// TCP sends no lost packet again sooner, so a shorter delay was no outage.
const FIRST_RESEND: Nanos = 200 * MS;

/// What the log shows of the silence before an ack.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum GapKind {
    /// Nothing that a fresh connection would change.
    #[default]
    Ordinary,
    /// An outage, which a fresh connection ended.
    Redialled,
    /// An outage or a pause, after which the old connection delivered what it had held. In a trace,
    /// any loss.
    Held,
    /// The detector found the peer's process gone.
    Crash,
}

impl GapKind {
    /// For a gap in which the detector connected again.
    pub(super) fn of_reconnection(gap: Nanos, interval: Nanos) -> Self {
        if gap >= RedialPace::new(interval).overdue_at(0) {
            Self::Redialled
        } else {
            Self::Ordinary
        }
    }

    /// For a gap between the acks of two pings in a row.
    pub(super) fn of_delay(gap: Nanos, interval: Nanos) -> Self {
        if gap >= (3 * interval).max(interval + FIRST_RESEND) { Self::Held } else { Self::Ordinary }
    }

    pub(super) fn is_outage(self) -> bool {
        matches!(self, Self::Redialled | Self::Held)
    }

    /// The longest silence that the same outage can cause a detector with `--recover` that pings every
    /// `interval`; `None` if the gap was no outage.
    ///
    /// The outage was no longer than its gap, whatever recorded it. Next time it may begin a whole
    /// interval after an ack, and end just after an attempt to connect.
    pub(super) fn worst_silence(
        self,
        gap: Nanos,
        interval: Nanos,
        round_trip: Nanos,
    ) -> Option<Nanos> {
        let connect_and_ping = match self {
            Self::Ordinary | Self::Crash => return None,
            Self::Redialled => 0,
            Self::Held => 2 * round_trip,
        };
        // Behind a proxy the pace is slower, but an attempt is still made half an interval early.
        let next_attempt = RedialPace::new(interval).period(round_trip).max(interval / 2);
        Some(gap.saturating_add(interval + next_attempt + connect_and_ping))
    }
}
