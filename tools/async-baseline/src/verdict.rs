//! Whether the peer is dead. Pure; times are monotonic nanoseconds.

/// What is believed of the peer.
pub struct Verdict {
    timeout: u64,
    recover: bool,
    last_ack: u64,
    dead: bool,
}

impl Verdict {
    pub fn new(start: u64, timeout: u64, recover: bool) -> Self {
        Self { timeout, recover, last_ack: start, dead: false }
    }

    pub fn deadline(&self) -> u64 {
        self.last_ack + self.timeout
    }

    pub fn is_dead(&self) -> bool {
        self.dead
    }

    /// True if the ack brings the peer back.
    pub fn ack(&mut self, at: u64) -> bool {
        self.last_ack = self.last_ack.max(at);
        self.recover && std::mem::take(&mut self.dead)
    }

    /// True once for each death.
    pub fn declare(&mut self, now: u64) -> bool {
        let dies = !self.dead && now >= self.deadline();
        self.dead |= dies;
        dies
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_dies_at_the_deadline_and_only_once() {
        let mut verdict = Verdict::new(100, 15, false);
        assert!(!verdict.declare(114));
        assert!(verdict.declare(115));
        assert!(!verdict.ack(120));
        assert!(!verdict.declare(200));
    }

    #[test]
    fn an_ack_moves_the_deadline_but_never_back() {
        let mut verdict = Verdict::new(100, 15, true);
        assert!(!verdict.ack(110));
        assert!(!verdict.ack(105));
        assert_eq!(verdict.deadline(), 125);
    }

    #[test]
    fn with_recovery_a_peer_returns_and_dies_again() {
        let mut verdict = Verdict::new(100, 15, true);
        assert!(verdict.declare(115));
        assert!(verdict.ack(120));
        assert!(!verdict.ack(121));
        assert!(!verdict.declare(135));
        assert!(verdict.declare(136));
    }
}
