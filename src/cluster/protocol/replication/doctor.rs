//! Anti-entropy, the giving side. A doctor keeps no state about a patient, so either may die.

use super::marks::Marks;
use super::message::{Message, Page, Report, Want};
use super::rows::{self, Row};
use super::version::Update;
use super::{MESSAGE_BYTES, Replica, Skipped, Step};
use crate::cluster::protocol::uid::Uid;
use std::io;

/// Rows passed over for one page, so that a page of skipped keys takes bounded time too.
const MAX_SKIPPED: usize = 20_000;

struct Filling {
    page: Page,
    bytes: usize,
    limit: usize,
}

impl Filling {
    /// False, and the page is not the last, if there is no room.
    fn add(&mut self, update: Update) -> bool {
        self.page.complete &= self.page.updates.len() < self.limit && self.bytes < MESSAGE_BYTES;
        if self.page.complete {
            self.bytes += update.bytes();
            self.page.updates.push(update);
        }
        self.page.complete
    }
}

impl Replica {
    pub(super) fn treat(
        &mut self,
        step: &mut Step,
        patient: Uid,
        call: u64,
        (report, want, limit): (Report, Want, usize),
    ) -> io::Result<Message> {
        let state = &self.state;
        // A node that skipped old keys may pass on only what came after them.
        let vouches = |skipped: &Skipped| {
            matches!(want, Want::Missing { .. }) && report.marks.covers(&skipped.marks)
        };
        let able =
            state.ready && state.pass.is_none() && state.skipped.as_ref().is_none_or(vouches);
        let page = Page {
            updates: vec![],
            through: None,
            left_out: false,
            covered: Marks::default(),
            complete: true,
            collected: state.collected.clone(),
            floor: state.floor,
        };
        let mut filling = Filling { page, bytes: 0, limit: limit.max(1) };
        match want {
            _ if !able => {}
            Want::Rows { after, oldest_ms } => {
                fill_with_rows(step, &mut filling, after, oldest_ms)?
            }
            Want::Missing { mut covered } => {
                covered.unite(&report.marks);
                self.fill_with_missing(step, &mut filling, &covered)?;
            }
        }
        self.take_report(patient, report);
        Ok(Message::Pulled { call, report: self.report(step), page: able.then_some(filling.page) })
    }

    fn fill_with_missing(&self, step: &Step, filling: &mut Filling, has: &Marks) -> io::Result<()> {
        let marks = &self.state.marks;
        for (origin, gap) in marks
            .origins()
            .flat_map(|origin| has.gaps(origin).into_iter().map(move |gap| (origin, gap)))
        {
            if filling.page.complete {
                rows::logged(step.disk, origin, gap, |update| filling.add(update))?;
            }
        }
        let Page { updates, covered, .. } = &mut filling.page;
        if let Some(last) = updates.last() {
            *covered = marks.through(last.version.dot);
            for dot in
                updates.iter().map(|update| update.version.dot).filter(|&dot| !marks.contains(dot))
            {
                covered.add(dot.0, (dot.1, dot.1));
            }
        }
        Ok(())
    }
}

fn fill_with_rows(
    step: &Step,
    filling: &mut Filling,
    after: Option<Row>,
    oldest_ms: u64,
) -> io::Result<()> {
    let mut skipped = 0;
    rows::in_key_order(step.disk, after.as_ref(), |update| {
        let row = Row::of(&update);
        let old = update.version.value().is_some() && update.version.time.0 < oldest_ms;
        skipped += usize::from(old);
        filling.page.complete &= skipped <= MAX_SKIPPED;
        let taken = filling.page.complete && (old || filling.add(update));
        if taken {
            filling.page.through = Some(row);
            filling.page.left_out |= old;
        }
        taken
    })
}
