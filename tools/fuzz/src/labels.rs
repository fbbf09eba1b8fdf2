//! A member's tags, and the entity tags in a write's condition.

use kvnode::Tags;
use kvnode_cluster::http::etag;
use kvnode_protocol::replication::Revisions;

/// As a JSON object, and as lines of `NAME=VALUE`. Accepted tags are bounded, and survive the wire.
pub fn tags(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let from_lines = Tags::new(text.lines().filter_map(|line| line.split_once('=')));
    for tags in [serde_json::from_slice(input).ok(), from_lines.ok()].into_iter().flatten() {
        let bytes: usize = tags.iter().map(|(name, value)| name.len() + value.len()).sum();
        assert!(tags.iter().count() <= 32 && bytes <= 512);
        assert!(tags.iter().all(|(name, value)| tags.get(name) == Some(value)));
        let sent = serde_json::to_string(&tags).unwrap();
        assert_eq!(serde_json::from_str::<Tags>(&sent).unwrap(), tags);
    }
}

/// `If-Match` names no revision that `If-None-Match` would not, and only `*` names them all.
pub fn conditions(input: &[u8]) {
    let list = String::from_utf8_lossy(input);
    match [false, true].map(|weak_counts| etag::parse(&list, weak_counts)) {
        [Ok(Revisions::OneOf(strong)), Ok(Revisions::OneOf(all))] => {
            assert!(all.len() <= 64 && strong.iter().all(|uuid| all.contains(uuid)));
        }
        [Ok(Revisions::Any), Ok(Revisions::Any)] => assert_eq!(list.trim(), "*"),
        [Err(one), Err(other)] => assert_eq!(one, other),
        mixed => panic!("{mixed:?}"),
    }
}
