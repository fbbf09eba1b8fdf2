//! A member's own tags, and the changes to others' records that leave their status as it is.
//!
//! An older member drops the tags from every record that it passes on, but keeps `software`. So
//! that names the revision of the tags, and a record that has lost them can be told from one that
//! has none. Its fingerprint then differs, and gossip fetches them from a newer member.

use super::record::TagsRevision;
use super::{Denied, Membership, MembershipOutput};
use crate::base::tags::Tags;
use crate::os::clock::Stamp;

impl Membership {
    /// Replaces this member's tags, and tells everyone.
    pub fn set_tags(&mut self, now: Stamp, tags: Tags) -> Result<(), Denied> {
        self.require_active(now)?;
        if tags == self.own_tags() {
            return Ok(());
        }
        let features = self.config.features;
        self.table.edit(self.table.me, |record| {
            let revision = record.tags.as_ref().map_or(0, |held| held.revision) + 1;
            record.tags = Some(TagsRevision { revision, tags });
            record.software = features.software(revision);
            // Older members see no other change in the fingerprint.
            record.incarnation += 1;
        });
        self.table.beat(now.mono);
        self.broadcast(now.mono, self.table.me);
        self.apply_changes(now, false);
        Ok(())
    }

    /// This member's tags.
    pub fn own_tags(&self) -> Tags {
        self.table.own().record.known_tags()
    }

    /// Reports the restarts and the new tags of members whose status has been reported already.
    pub(super) fn report_record_changes(&mut self, now: Stamp) {
        let mut changes = Vec::new();
        for (&uid, entry) in &mut self.table.entries {
            let generation =
                std::mem::replace(&mut entry.reported_generation, entry.record.generation);
            let tags = entry.record.known_tags();
            let restarted = generation < entry.record.generation && entry.status.is_live();
            if restarted || tags != entry.reported_tags {
                changes.push((uid, restarted, std::mem::replace(&mut entry.reported_tags, tags)));
            }
        }
        for (uid, restarted, tags_before) in changes {
            let member = self.show_member(now, &self.table.entries[&uid]);
            if restarted && uid != self.table.me {
                self.out.push(MembershipOutput::Restarted(member.clone()));
            }
            if member.tags != tags_before {
                self.out.push(MembershipOutput::TagsChanged(member, tags_before));
            }
        }
    }
}
