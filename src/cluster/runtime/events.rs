//! What happens to members, as subscribers are told of it.

use kvnode_detector::eventlog::name;
use kvnode_protocol::membership::MemberInfo;
use kvnode_support::os::clock::Stamp;
use kvnode_support::queue::event_feed::EventFeed;
use kvnode_values::tags::{TagFilter, Tags};
use std::io;
use std::sync::{Arc, OnceLock};

pub(crate) const KEPT_EVENTS: usize = 10_000;

/// Something that happened to a member or a guest, as one node saw it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemberEvent {
    /// Its name in the log, such as `member_joined` or `declared_dead`.
    pub event: &'static str,
    /// The member, as it was just afterwards.
    pub member: MemberInfo,
    /// For `member_tags_changed`, its tags until then.
    pub previous_tags: Option<Tags>,
    pub(crate) at: Stamp,
    /// As HTTP gives it, once it has.
    pub(crate) json: OnceLock<Box<str>>,
}

impl MemberEvent {
    /// Those who follow a tag must also hear of a member that gives it up. Isolation concerns all.
    pub(crate) fn concerns(&self, filter: &TagFilter) -> bool {
        [name::ISOLATED, name::ISOLATION_ENDED].contains(&self.event)
            || [&self.member.tags]
                .into_iter()
                .chain(&self.previous_tags)
                .any(|tags| filter.matches(tags))
    }
}

/// The gossiper publishes here, after the view that shows the change.
pub(crate) type MemberEvents = Arc<EventFeed<MemberEvent>>;

pub(crate) fn start_feed() -> io::Result<MemberEvents> {
    EventFeed::start(KEPT_EVENTS, |_| ()).map(Arc::new)
}
