//! Anti-entropy, the receiving side: one source at a time.
//!
//! A new node makes a pass over all rows in key order. After that it asks only for what its version
//! vector lacks. It takes over a source's version vector with the last page alone: until then, an update that the
//! source has overwritten may stand for one that has not been sent.

use super::anti_entropy::AntiEntropy;
use super::copy::LocalCopy;
use super::message::{PullScope, ReplicaMessage, SyncPage, VectorReport};
use super::pass::FullPass;
use super::turns::SourceTurns;
use super::version_vector::VersionVector;
use super::{CALL_TIMEOUT, ReplicaContext, ReplicaOutput};
use crate::counter::MAX_COUNT;
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::time::{MS, Nanos, SECOND};
use std::collections::BTreeMap;
use std::io;

const RETRY: Nanos = 200 * MS;
/// A source that takes longer than this over a page is slow.
const SLOW_PAGE: Nanos = 1500 * MS;
/// Failed syncs in a row after which the retry slows no further, and the user is told.
const FAILURES_BEFORE_WARNING: u32 = 10;
/// After a sync that found no room, the next waits a second for each page, up to this many.
const MAX_SECONDS_AFTER_FULL: u64 = 60;

/// One sync with one source, a page at a time.
struct SyncSession {
    source: Uid,
    covered: VersionVector,
    call: Option<u64>,
    /// The report whose checksum the open call carries, if it is a comparison.
    compared: Option<VectorReport>,
    asked: Nanos,
    /// When the call times out, or else when the next may be made.
    due: Nanos,
    pages: u64,
    updates: usize,
    /// Puts were left out for lack of room, so the source's version vector does not hold here.
    lacks_puts: bool,
}

impl SyncSession {
    fn awaits(&self, source: Uid, call: u64) -> bool {
        self.call == Some(call) && self.source == source
    }
}

/// Decides when to sync and with whom. At most one session is under way.
#[derive(Default)]
pub(crate) struct SyncRequester {
    session: Option<SyncSession>,
    /// A session with a slow source. Between its pages it gives way to a sync with another.
    interrupted: Option<SyncSession>,
    next: Nanos,
    /// After a failure, or a sync that found no room, not even a catch-up begins one sooner.
    earliest: Nanos,
    turns: SourceTurns,
    failures: u32,
    silent: BTreeMap<Uid, Nanos>,
    /// The version vector when the latest sync began. While it changes, a comparison would be in vain.
    vector_before: VersionVector,
}

impl SyncRequester {
    pub(crate) fn is_busy(&self) -> bool {
        self.session.is_some()
    }

    /// The report that this call compared, if it is the one that is awaited.
    pub(super) fn take_compared(&mut self, source: Uid, call: u64) -> Option<VectorReport> {
        let asked = |session: &&mut SyncSession| session.awaits(source, call);
        self.session.as_mut().filter(asked)?.compared.take()
    }

    pub(crate) fn extend(&mut self, now: Nanos, call: u64) {
        if let Some(session) = self.session.as_mut().filter(|session| session.call == Some(call)) {
            session.due = now + CALL_TIMEOUT;
        }
    }

    /// Since when that source has answered no call, if it has not answered the latest.
    pub(crate) fn silent_since(&self, source: Uid) -> Option<Nanos> {
        self.silent.get(&source).copied()
    }

    /// The call has had no answer.
    pub(crate) fn abandon(&mut self, now: Nanos, call: u64) {
        if let Some(session) = self.session.as_ref().filter(|it| it.call == Some(call)) {
            self.silent.entry(session.source).or_insert(session.asked);
        }
        self.fail(now, call);
    }

    fn fail(&mut self, now: Nanos, call: u64) {
        if let Some(session) = self.session.take_if(|session| session.call == Some(call)) {
            if now > session.asked + SLOW_PAGE {
                self.turns.was_slow(session.source, now);
            }
            self.failures = self.failures.saturating_add(1);
            self.next = now + RETRY * u64::from(self.failures.min(FAILURES_BEFORE_WARNING));
            self.earliest = now + RETRY;
        }
    }
}

impl AntiEntropy {
    pub(super) fn advance_sync(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        let now = context.now.mono;
        let view = context.view;
        if !self.requester.is_busy() {
            self.requester.session = self.requester.interrupted.take();
        }
        if let Some(SyncSession { source, call, due, .. }) = self.requester.session {
            match (view.peer(source).filter(|peer| peer.status.is_live()), call) {
                (None, _) => self.requester.session = None,
                (Some(_), Some(call)) if now >= due => self.requester.abandon(now, call),
                (Some(_), None) if now >= due => self.pull(copy, context),
                _ => {}
            }
        }
        if !self.requester.is_busy() && now >= self.requester.next {
            self.start_sync(copy, context);
        }
    }

    /// Syncs with this source out of turn, unless a sync is under way.
    pub(super) fn hurry_sync(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        source: Uid,
    ) {
        let requester = &self.requester;
        let is_idle = !requester.is_busy() && requester.interrupted.is_none();
        if is_idle && context.now.mono >= requester.earliest && !copy.is_handing_over {
            self.sync_with(copy, context, source);
        }
    }

    fn start_sync(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        // When the quick sources fail too, a slow one may be all that there is.
        let anyone = self.requester.failures > 1;
        let source =
            self.requester.turns.next(context.view, context.now.mono, anyone, &mut copy.rng);
        source.inspect(|&source| self.sync_with(copy, context, source));
    }

    fn sync_with(&mut self, copy: &mut LocalCopy, context: &ReplicaContext, source: Uid) {
        let now = context.now.mono;
        if self.requester.failures == FAILURES_BEFORE_WARNING {
            let text = "no member has been able to bring this node up to date: each is unreachable, \
                        is still syncing, or skipped old values. Start one that has a whole copy";
            copy.out.push(ReplicaOutput::Note(Note::warning("sync_waiting", text.into())));
        }
        if !copy.state.ready && copy.state.pass.is_none() {
            let oldest_ms = self
                .config
                .bootstrap_max_age_ms
                .map_or(0, |age| context.now.wall_ms.saturating_sub(age));
            copy.state.pass = Some(FullPass::new(oldest_ms));
            copy.out.push(ReplicaOutput::Note(Note::info(
                "mode_changed",
                "syncing: reads and writes are refused until the first sync ends".into(),
            )));
        }
        self.requester.session = Some(SyncSession {
            source,
            covered: VersionVector::default(),
            call: None,
            compared: None,
            asked: now,
            due: now,
            pages: 0,
            updates: 0,
            lacks_puts: false,
        });
        copy.out.push(ReplicaOutput::Note(Note::debug("sync_started", format!("with {source}"))));
        let before =
            std::mem::replace(&mut self.requester.vector_before, copy.state.vector.clone());
        let at_rest = before == copy.state.vector && copy.state.pass.is_none();
        self.ask(copy, context, at_rest);
    }

    pub(super) fn pull(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        self.ask(copy, context, false);
    }

    /// Calls the source for a page, or only to `compare` reports.
    fn ask(&mut self, copy: &mut LocalCopy, context: &ReplicaContext, compare: bool) {
        let call = copy.rng.below(MAX_COUNT);
        let report = copy.report(context);
        let count = self
            .requester
            .session
            .as_ref()
            .is_some_and(|session| self.wants_count(copy, session.source));
        let Some(session) = &mut self.requester.session else { return };
        let want = match &copy.state.pass {
            Some(pass) => pass.next_page(),
            None => PullScope::Missing { covered: session.covered.clone() },
        };
        session.call = Some(call);
        session.asked = context.now.mono;
        session.due = context.now.mono + CALL_TIMEOUT;
        session.compared = compare.then(|| report.clone());
        let request = if compare {
            ReplicaMessage::Compare { call, checksum: report.checksum(), wall_ms: report.wall_ms }
        } else {
            let limit = self.config.page_updates;
            let max_bytes = self.links.sizes(session.source).incoming;
            ReplicaMessage::Pull { call, report, want, limit, max_bytes, count }
        };
        copy.out.extend(
            context
                .view
                .peer(session.source)
                .map(|peer| ReplicaOutput::Send(peer.address.clone(), request)),
        );
    }

    pub(super) fn take_page(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        from: Uid,
        call: u64,
        report: VectorReport,
        page: Option<SyncPage>,
    ) -> io::Result<()> {
        let now = context.now.mono;
        self.requester.silent.remove(&from);
        let asked = |session: &mut SyncSession| session.awaits(from, call);
        // A pass takes a key that a page lacks for one that is gone.
        let page = page.filter(|page| !(page.only_deletes && copy.state.pass.is_some()));
        let Some(page) = page.filter(|_| self.requester.session.as_mut().is_some_and(asked)) else {
            self.requester.fail(now, call);
            self.take_report(copy, context, from, report);
            return Ok(());
        };
        let Some(mut session) = self.requester.session.take() else { return Ok(()) };
        copy.state.floor = copy.state.floor.max(page.floor);
        copy.counters.by_sync += page.updates.len() as u64;
        session.pages += 1;
        session.updates += page.updates.len();
        self.requester.failures = 0;
        let done = match copy.state.pass.take() {
            Some(pass) => copy.take_rows(context, pass, &report.vector, &page).map(|()| false)?,
            None => self.take_missing(copy, context, &mut session, &report.vector, &page)?,
        };
        if !session.lacks_puts {
            self.count_lag(copy, from, &report.vector, &page);
        }
        self.take_report(copy, context, from, report);

        let turns = &mut self.requester.turns;
        let slow = now > session.asked + SLOW_PAGE;
        if slow {
            turns.was_slow(from, now);
        }
        if done && session.lacks_puts {
            self.requester.next = now + session.pages.min(MAX_SECONDS_AFTER_FULL) * SECOND;
            self.requester.earliest = self.requester.next;
            return Ok(());
        }
        if done {
            if !slow {
                turns.was_quick(from);
            }
            let far_behind = session.pages > 1;
            self.requester.next = now
                + if far_behind {
                    self.config.catch_up_interval
                } else {
                    self.config.sync_interval
                };
            copy.counters.last_sync = Some(now);
            let text =
                format!("{} updates in {} pages from {from}", session.updates, session.pages);
            copy.out.push(ReplicaOutput::Note(if far_behind {
                Note::info("sync_finished", text)
            } else {
                Note::debug("sync_finished", text)
            }));
            return Ok(());
        }
        let pause = self.config.page_pause + self.config.update_pause * page.updates.len() as u64;
        let session = Some(SyncSession { call: None, due: now + pause, ..session });
        if slow
            && self.requester.interrupted.is_none()
            && turns.has_rested_source(context.view, now)
        {
            // It is not dropped, because this source may have what no other has.
            self.requester.interrupted = session;
            self.start_sync(copy, context);
        } else {
            self.requester.session = session;
            if pause == 0 {
                self.pull(copy, context);
            }
        }
        Ok(())
    }

    /// True if the sync is complete.
    fn take_missing(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        session: &mut SyncSession,
        vector: &VersionVector,
        page: &SyncPage,
    ) -> io::Result<bool> {
        if !copy.state.vector.covers(&page.collected) {
            // Tombstones were collected without this node, as after an old backup is restored.
            copy.state.pass = Some(FullPass::default());
            copy.out.push(ReplicaOutput::Note(Note::warning(
                "sync_repair",
                "this node missed deletes that are now forgotten; comparing every key".into(),
            )));
            return Ok(false);
        }
        page.updates.iter().try_for_each(|update| copy.accept(context, update).map(drop))?;
        session.covered.unite(&page.covered);
        session.lacks_puts |= page.only_deletes;
        if page.complete && !session.lacks_puts {
            copy.state.vector.unite(vector);
        }
        Ok(page.complete)
    }
}
