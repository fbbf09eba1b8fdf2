//! A member's own tags, and the changes to others' records that leave their status as it is.

use super::{Denied, Membership, MembershipOutput, SaveUrgency};
use kvnode_values::tags::{TagError, Tags};
use kvnode_values::time::Stamp;

impl Membership {
    /// Replaces this member's tags, and tells everyone.
    pub fn set_tags(&mut self, now: Stamp, tags: Tags) -> Result<(), Denied> {
        self.require_active(now)?;
        if tags == self.own_tags() {
            return Ok(());
        }
        self.table.edit(self.table.me, |record| record.tags = tags);
        self.save = SaveUrgency::First;
        self.table.beat(now.mono);
        self.broadcast(now.mono, &[self.table.me]);
        self.apply_changes(now, false);
        Ok(())
    }

    /// Takes new tags from its settings. Those that are the same as before stay as they are now,
    /// whoever has set them.
    pub fn configure_tags(
        &mut self,
        now: Stamp,
        tags: Tags,
    ) -> Result<Result<(), TagError>, Denied> {
        let changed = match self.own_tags().changed_like(&self.config.tags, &tags) {
            Ok(changed) => changed,
            Err(error) => return Ok(Err(error)),
        };
        self.set_tags(now, changed)?;
        self.config.tags = tags;
        self.save = SaveUrgency::First;
        Ok(Ok(()))
    }

    /// This member's tags.
    pub fn own_tags(&self) -> Tags {
        self.table.own().record.tags.clone()
    }

    /// Reports the restarts and the new tags of members whose status has been reported already.
    pub(super) fn report_record_changes(&mut self, now: Stamp) {
        let mut changes = Vec::new();
        for (&uid, entry) in &mut self.table.entries {
            let generation =
                std::mem::replace(&mut entry.reported_generation, entry.record.generation);
            let tags = entry.record.tags.clone();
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
