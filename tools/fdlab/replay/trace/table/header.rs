//! What a column's name says about it.

use crate::trace::flags::{TimeIs, TimeUnit};

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    /// `None` if its name does not say of what.
    Time(Option<TimeIs>),
    RoundTrip,
    Seq,
    Peer,
    /// A figure over many packets.
    Summary,
    /// Whether the ping was answered.
    Success,
    /// A fact about the packet that tells nothing of its peer or its fate.
    Detail,
}

/// A name has the first role of which it has a word.
const ROLES: [(Role, &str); 11] = [
    (Role::Success, "success successful succeeded reachable alive"),
    (Role::Summary, "min max avg mean average median stddev stdev mdev p50 p90 p95 p99 best wrst"),
    (Role::Seq, "seq seqno seqnum sequence"),
    (Role::RoundTrip, "rtt latency delay roundtrip trip"),
    (Role::Time(Some(TimeIs::Sent)), "sent send tx departure"),
    (Role::Time(Some(TimeIs::Received)), "received receive recv rcv rx arrival arrived ack"),
    (Role::RoundTrip, "ping response"),
    (Role::Time(None), "time timestamp ts t date datetime epoch unix"),
    (Role::Peer, "peer host hostname target node site source src sender from dst dest destination"),
    (Role::Peer, "ip address addr server client"),
    (Role::Detail, "ttl hlim hops bytes size len length jitter duration"),
];

/// Of `sendTime_ms`, these are `send`, `time` and `ms`.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in name.chars() {
        if after_lower && c.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = c.is_lowercase();
        spaced.extend(c.to_lowercase());
    }
    let words = spaced.split(|c: char| !c.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}

/// Each role of which the name has a word, the likeliest first.
pub(super) fn roles(name: &str) -> impl Iterator<Item = Role> {
    // The labels of a Prometheus series are no part of its name.
    let words = words(name.split('{').next().unwrap_or(name));
    let has_any =
        move |known: &str| known.split(' ').any(|known| words.iter().any(|word| word == known));
    ROLES.into_iter().filter(move |(_, known)| has_any(known)).map(|(role, _)| role)
}

pub(super) fn unit(name: &str) -> Option<TimeUnit> {
    // A µ from an older encoding reads as a gap, which would leave "s".
    let is_whole = !name.contains(char::REPLACEMENT_CHARACTER);
    words(name).iter().rev().find_map(|word| TimeUnit::named(word)).filter(|_| is_whole)
}
