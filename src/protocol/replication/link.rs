//! How much to put in one message, so that it crosses the link to a peer in about half a second.

use super::MESSAGE_BYTES;
use crate::uid::Uid;
use kvnode_values::time::{MS, Nanos};
use std::collections::BTreeMap;

/// Whatever comes up meanwhile waits this long for the next message.
const CROSSING: Nanos = 500 * MS;
const FIRST_BYTES: usize = 32 * 1024;
const MIN_BYTES: usize = 4 * 1024;
/// A short message can pass in a burst, so it proves little about a far longer one.
const MAX_GROWTH: usize = 4;

/// How one message crossed the link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Transfer {
    /// Its length.
    pub bytes: usize,
    /// From the arrival of its first bytes to that of its last. Distance and a slow disk add
    /// nothing to this, and are no reason for shorter messages.
    pub took: Nanos,
}

/// The size of a message in each direction of one link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MessageSizes {
    pub outgoing: usize,
    pub incoming: usize,
}

/// What has been learned of the link to each peer. It is not saved: a few messages teach it again.
#[derive(Default)]
pub(crate) struct Links(BTreeMap<Uid, MessageSizes>);

impl Links {
    pub(crate) fn sizes(&self, peer: Uid) -> MessageSizes {
        let first = MessageSizes { outgoing: FIRST_BYTES, incoming: FIRST_BYTES };
        self.0.get(&peer).copied().unwrap_or(first)
    }

    pub(crate) fn learn(&mut self, peer: Uid, sent: Transfer, received: Transfer) {
        let MessageSizes { outgoing, incoming } = self.sizes(peer);
        let sizes =
            MessageSizes { outgoing: resize(outgoing, sent), incoming: resize(incoming, received) };
        self.0.insert(peer, sizes);
    }
}

fn resize(size: usize, Transfer { bytes, took }: Transfer) -> usize {
    let fits = (bytes as u64 * CROSSING / took.max(MS)) as usize;
    let next = if took > CROSSING { fits } else { size.max(fits.min(MAX_GROWTH * bytes)) };
    next.clamp(MIN_BYTES, MESSAGE_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::time::SECOND;

    fn after_full_messages(size: usize, count: usize, bytes_a_second: u64) -> usize {
        (0..count).fold(size, |bytes, _| {
            resize(bytes, Transfer { bytes, took: bytes as u64 * SECOND / bytes_a_second })
        })
    }

    #[test]
    fn a_message_settles_at_half_a_second_of_the_link() {
        assert_eq!(after_full_messages(FIRST_BYTES, 2, 125_000), 62_500);
        assert_eq!(after_full_messages(MESSAGE_BYTES, 1, 125_000), 62_500);
        assert_eq!(after_full_messages(FIRST_BYTES, 3, 125_000_000), MESSAGE_BYTES);
        assert_eq!(after_full_messages(FIRST_BYTES, 3, 1000), MIN_BYTES);
    }

    #[test]
    fn a_short_quick_message_changes_nothing() {
        assert_eq!(resize(62_500, Transfer { bytes: 300, took: 0 }), 62_500);
    }
}
