//! Reads a crash from what happens to the connection. Pure.
//!
//! When a process dies, its kernel closes its sockets and refuses new connections. A close alone
//! proves nothing, and neither does a refusal while the old connection stands.

use kvnode_support::os::clock::Nanos;
use kvnode_values::cause::Cause;

/// Evidence of a crash, on its way to the checker.
pub(super) struct Crash {
    pub cause: Cause,
    /// Later acks are another process's.
    pub last_ack_at: Nanos,
}

/// What the reader has seen of the peer's process.
pub(super) struct CrashEvidence {
    /// Whether the peer is known to have been listening, and has not been found gone since.
    was_listening: bool,
    /// The `node` of the last ack that had one.
    node: Option<String>,
}

impl CrashEvidence {
    pub(super) fn new(was_listening: bool) -> Self {
        Self { was_listening, node: None }
    }

    /// An attempt to connect was refused while there was no connection.
    pub(super) fn refused(&mut self) -> Option<Cause> {
        // Whoever answers next is a return, and no further death.
        self.node = None;
        std::mem::take(&mut self.was_listening).then_some(Cause::Refused)
    }

    /// A node answered that is known not to be the peer.
    pub(super) fn stranger_answered(&mut self) -> Option<Cause> {
        std::mem::take(&mut self.was_listening).then_some(Cause::Replaced)
    }

    /// An ack came from `node`. If that is not who sent the last, it is taken for the peer from now on.
    pub(super) fn answered(&mut self, node: Option<&str>) -> Option<Cause> {
        self.was_listening = true;
        if node.is_none() || node == self.node.as_deref() {
            return None;
        }
        std::mem::replace(&mut self.node, node.map(Into::into)).map(|_| Cause::Replaced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_counts_once_and_only_for_a_peer_that_was_there() {
        let mut watch = CrashEvidence::new(false);
        assert_eq!(watch.refused(), None);
        assert_eq!(watch.answered(None), None);
        assert_eq!([watch.refused(), watch.refused()], [Some(Cause::Refused), None]);
        assert_eq!(CrashEvidence::new(true).refused(), Some(Cause::Refused));
    }

    #[test]
    fn a_new_process_is_a_replacement_unless_the_old_one_was_already_found_gone() {
        let mut watch = CrashEvidence::new(false);
        let answers = ["a", "a", "b", "b"].map(|node| watch.answered(Some(node)));
        assert_eq!(answers, [None, None, Some(Cause::Replaced), None]);
        watch.refused();
        assert_eq!(watch.answered(Some("c")), None);
    }
}
