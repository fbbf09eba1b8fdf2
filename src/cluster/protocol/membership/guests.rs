//! Programs that join through the plain HTTP routes. They are listed and timed out, and no more.

use super::backstop::{CounterTimeouts, LastAdvance};
use super::record::{MAX_ID_BYTES, Status};
use crate::os::clock::Nanos;
use crate::wire::client::Address;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub(crate) const MAX_GUESTS: usize = 1024;

/// A guest's state, as members gossip it. The higher epoch, and then the higher counter, is the
/// later.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GuestNews {
    /// Its name, which is all that identifies it.
    pub id: String,
    /// Where it takes member lists, if it does.
    pub address: Option<Address>,
    /// A guest has no generation, so members count its returns for it.
    pub epoch: u64,
    /// Its heartbeat counter.
    pub counter: u64,
    /// When it joined, on the wall clock.
    pub joined_ms: u64,
    /// Whether it has been marked as left.
    pub left: bool,
    /// How long the counter had stood still when this was sent.
    pub stalled_ms: u64,
}

/// What this node knows of one guest.
#[derive(Clone, Debug)]
pub(crate) struct Guest {
    pub news: GuestNews,
    pub advanced: LastAdvance,
    pub status: Option<Status>,
    /// The last counter offered that was lower than ours.
    lower: Option<u64>,
}

/// The guests by id, at most `MAX_GUESTS`. When it is full, the one longest gone makes room.
#[derive(Default)]
pub(crate) struct Guests(pub BTreeMap<String, Guest>);

impl Guests {
    /// `posted` news comes from a guest, not a peer, and knows no epoch. False if there is no room.
    pub(crate) fn learn(&mut self, now: Nanos, mut news: GuestNews, posted: bool) -> bool {
        let Some(guest) = self.0.get_mut(&news.id) else { return self.add(now, news) };
        let GuestNews { epoch, counter, left, joined_ms, .. } = guest.news;
        if posted {
            news.epoch = epoch + u64::from(left && news.counter > counter);
        }
        // A low counter that keeps rising after its death is a restart; one that merely repeats is
        // old gossip.
        let restarted = (news.epoch, news.counter) < (epoch, counter)
            && guest.status.is_some_and(|status| !status.is_live())
            && (posted || !left)
            && guest.lower.replace(news.counter).is_some_and(|lower| news.counter > lower);
        if restarted {
            news.epoch = epoch + 1;
        }
        if news.epoch == epoch {
            news.left |= left;
            guest.news.left = news.left;
        }
        if (news.epoch, news.counter) > (epoch, counter) {
            guest.advanced.renew(now, news.stalled_ms);
            guest.news = GuestNews { joined_ms, ..news };
            guest.lower = None;
        }
        true
    }

    fn add(&mut self, now: Nanos, news: GuestNews) -> bool {
        if self.0.len() >= MAX_GUESTS {
            let gone = self
                .0
                .values()
                .filter(|guest| guest.status.is_some_and(|status| !status.is_live()));
            let Some(oldest) = gone.max_by_key(|guest| guest.advanced.age(now)) else {
                return false;
            };
            self.0.remove(&oldest.news.id.clone());
        }
        if (1..=MAX_ID_BYTES).contains(&news.id.len()) {
            let advanced = LastAdvance::new(now, news.stalled_ms);
            self.0.insert(news.id.clone(), Guest { news, advanced, status: None, lower: None });
        }
        true
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &Guest> {
        self.0.values().filter(|guest| guest.status.is_some_and(Status::is_live))
    }

    /// Those still worth telling others about.
    pub(crate) fn news(&self, now: Nanos, timeouts: &CounterTimeouts) -> Vec<GuestNews> {
        let recent =
            self.0.values().filter(|guest| timeouts.status(guest.advanced.age(now)).is_live());
        let tell = |guest: &Guest| GuestNews {
            stalled_ms: timeouts.stalled_ms(guest.advanced.age(now)),
            ..guest.news.clone()
        };
        recent.map(tell).collect()
    }

    /// Gives each its status. Returns those that changed, with their status before.
    pub(crate) fn update_statuses(
        &mut self,
        now: Nanos,
        timeouts: &CounterTimeouts,
    ) -> Vec<(Guest, Option<Status>)> {
        let update_statuses = |guest: &mut Guest| {
            let status = if guest.news.left {
                Status::Left
            } else {
                timeouts.status(guest.advanced.age(now))
            };
            let before = guest.status.replace(status);
            (before != guest.status).then(|| (guest.clone(), before))
        };
        self.0.values_mut().filter_map(update_statuses).collect()
    }
}
