//! Programs that join through the plain HTTP routes. They are listed and timed out, and no more.

use super::backstop::{CounterTimeouts, LastAdvance};
use super::record::{MAX_ID_BYTES, Status};
use kvnode_values::address::Address;
use kvnode_values::tags::Tags;
use kvnode_values::time::{MS, Nanos};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

pub(crate) const MAX_GUESTS: usize = 1024;
/// From two ticks to a day.
pub const GUEST_TIMEOUTS_MS: RangeInclusive<u64> = 200..=86_400_000;

/// What a guest has said of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GuestTerms {
    /// What it is.
    pub tags: Tags,
    /// The silence after which it is dead, in place of the cluster's.
    pub timeout_ms: Option<u64>,
}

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
    /// `None` if it has stated none. In a list that is posted, that leaves them as they were.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub terms: Option<GuestTerms>,
}

/// What this node knows of one guest.
#[derive(Clone, Debug)]
pub(crate) struct Guest {
    pub news: GuestNews,
    pub advanced: LastAdvance,
    pub status: Option<Status>,
    /// The last counter offered that was lower than ours.
    lower: Option<u64>,
    reported_tags: Tags,
    /// It is known only from an earlier run of this node, so its age is not, and no peer is told of it.
    is_remembered: bool,
}

/// A guest whose status or tags have changed.
pub(crate) struct GuestChange {
    pub guest: Guest,
    /// `None` if it was unknown.
    pub status_before: Option<Status>,
    pub tags_before: Tags,
}

impl Guest {
    pub(crate) fn tags(&self) -> Tags {
        self.news.terms.as_ref().map(|terms| terms.tags.clone()).unwrap_or_default()
    }

    pub(crate) fn own_timeout(&self) -> Option<Nanos> {
        let stated = self.news.terms.as_ref()?.timeout_ms;
        stated.filter(|ms| GUEST_TIMEOUTS_MS.contains(ms)).map(|ms| ms * MS)
    }

    /// With a timeout of its own it is never merely suspected.
    pub(crate) fn status_by_counter(&self, now: Nanos, usual: &CounterTimeouts) -> Status {
        let age = self.advanced.age(now);
        match self.own_timeout() {
            Some(timeout) if age >= timeout => Status::Dead,
            Some(_) => Status::Alive,
            None => usual.status(age),
        }
    }

    /// A timeout of its own may be shorter than a round, so news of it always says how old it is.
    pub(crate) fn tell(&self, now: Nanos, usual: &CounterTimeouts) -> GuestNews {
        let age = self.advanced.age(now);
        let stalled_ms = self.own_timeout().map_or(usual.stalled_ms(age), |_| age / MS);
        GuestNews { stalled_ms, ..self.news.clone() }
    }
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
            let terms = news.terms.or(guest.news.terms.take().filter(|_| posted));
            guest.advanced.renew(now, news.stalled_ms);
            guest.news = GuestNews { joined_ms, terms, ..news };
            (guest.lower, guest.is_remembered) = (None, false);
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
            let reported_tags = Tags::default();
            let mut guest = Guest {
                news,
                advanced,
                status: None,
                lower: None,
                reported_tags,
                is_remembered: false,
            };
            guest.reported_tags = guest.tags();
            self.0.insert(guest.news.id.clone(), guest);
        }
        true
    }

    /// Takes the guests of an earlier run, and gives each a whole timeout from now.
    pub(crate) fn remembering(now: Nanos, saved: Vec<GuestNews>) -> Self {
        let mut guests = Self::default();
        saved.into_iter().for_each(|news| _ = guests.add(now, GuestNews { stalled_ms: 0, ..news }));
        guests.0.values_mut().for_each(|guest| guest.is_remembered = true);
        guests
    }

    /// The ids of those that it has heard nothing of since.
    pub(crate) fn remembered(&self) -> Vec<String> {
        self.live().filter(|guest| guest.is_remembered).map(|guest| guest.news.id.clone()).collect()
    }

    /// What has become of these, for a peer that only remembers them.
    pub(crate) fn news_of(
        &self,
        ids: &[String],
        now: Nanos,
        timeouts: &CounterTimeouts,
    ) -> Vec<GuestNews> {
        let known = ids.iter().filter_map(|id| self.0.get(id)).filter(|guest| !guest.is_remembered);
        known.take(MAX_GUESTS).map(|guest| guest.tell(now, timeouts)).collect()
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &Guest> {
        self.0.values().filter(|guest| guest.status.is_some_and(Status::is_live))
    }

    /// Those still worth telling others about.
    pub(crate) fn news(&self, now: Nanos, timeouts: &CounterTimeouts) -> Vec<GuestNews> {
        let heard = self.0.values().filter(|guest| !guest.is_remembered);
        let recent = heard.filter(|guest| guest.status_by_counter(now, timeouts).is_live());
        recent.map(|guest| guest.tell(now, timeouts)).collect()
    }

    /// Gives each its status. Returns those that changed.
    pub(crate) fn update_statuses(
        &mut self,
        now: Nanos,
        timeouts: &CounterTimeouts,
    ) -> Vec<GuestChange> {
        let update = |guest: &mut Guest| {
            let status =
                if guest.news.left { Status::Left } else { guest.status_by_counter(now, timeouts) };
            let status_before = guest.status.replace(status);
            let tags = guest.tags();
            let tags_before = std::mem::replace(&mut guest.reported_tags, tags);
            (status_before != guest.status || tags_before != guest.reported_tags)
                .then(|| GuestChange { guest: guest.clone(), status_before, tags_before })
        };
        self.0.values_mut().filter_map(update).collect()
    }
}
