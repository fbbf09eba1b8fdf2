//! What clients and operators ask of the membership, from HTTP or from the library.

use super::committer::StoreHandle;
use super::gossiper::MembershipHandle;
use super::readiness::Readiness;
use kvnode_protocol::membership::{Denied, Membership};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::Stamp;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

/// Ample for the council to notice that a seat is down, and to replace itself.
const SEAT_WAIT: Duration = Duration::from_secs(4);

fn busy(why: String) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, why)
}

/// Waits for the gossiper on the caller's thread.
#[derive(Clone)]
pub(crate) struct Operator {
    pub membership: MembershipHandle,
    pub store: StoreHandle,
    pub readiness: Readiness,
}

impl Operator {
    /// `id` is whom the request is about. The error is `NotFound` if nobody has it, `InvalidInput`
    /// if its state forbids the request, and `ResourceBusy` if trying later may work.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        id: &str,
        work: impl FnOnce(&mut Membership, Stamp) -> Result<T, Denied> + Send + 'static,
    ) -> io::Result<T> {
        let outcome = self.membership.ask(work);
        let outcome = outcome.ok_or_else(|| busy("the node is busy or stopping".into()))?;
        outcome.map_err(|denied| self.explain(id, denied))
    }

    fn explain(&self, id: &str, denied: Denied) -> io::Error {
        let conflict = |why: String| io::Error::new(ErrorKind::InvalidInput, why);
        match denied {
            Denied::Unknown => io::Error::new(
                ErrorKind::NotFound,
                format!("no member is called {id}; see GET /members?all=1"),
            ),
            Denied::Alive => conflict(format!("{id} is alive; stop it before you retire it")),
            Denied::NoMajority => conflict(format!(
                "without {id}, this node is not sure of a majority, and the other side may still \
                 be at work. If it is gone for good, retire it with --force"
            )),
            Denied::IdTaken => conflict(format!("the id {id} belongs to a member")),
            Denied::Ambiguous => {
                conflict(format!("several members are called {id}; name one by its uid"))
            }
            Denied::TooManyGuests => busy("too many guests".into()),
            Denied::NotAMember => {
                busy(self.readiness.why_not_ready().unwrap_or("try again".into()))
            }
        }
    }

    /// The same, for a change to this node that must outlast a restart.
    pub(crate) fn ask_about_self<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Membership, Stamp) -> Result<T, Denied> + Send + 'static,
    ) -> io::Result<T> {
        let unsaved = "the node is busy or stopping, or cannot save the change; try again";
        let outcome = self.membership.ask_and_save(work).ok_or_else(|| busy(unsaved.into()))?;
        outcome.map_err(|denied| self.explain("this node", denied))
    }

    /// Without `force`, it waits a while for the store's council to give up the member's seat.
    pub(crate) fn retire(&self, id: &str, force: bool) -> io::Result<()> {
        let on_roster = |&uid: &Uid| {
            self.store.commit(0, move |replica, _| Ok(replica.state().knows_of(uid))) == Ok(true)
        };
        let remembered = id.parse().ok().filter(on_roster);
        let started = Instant::now();
        loop {
            let name = id.to_owned();
            let rule = || self.store.commit(0, |replica, _| Ok(replica.retirement_rule()));
            let rule = (!force).then(rule).transpose().map_err(|error| busy(error.to_string()))?;
            let outcome = self.ask(id, move |membership, now| {
                if let Some(uid) = remembered {
                    membership.add_placeholder(now.mono, uid);
                }
                let outcome = membership.retire(now, &name, force, |view, members| {
                    rule.as_ref().is_some_and(|rule| rule.can_spare(view, members))
                });
                Ok((outcome, rule.is_some_and(|rule| rule.may_ease(&membership.view(now)))))
            })?;
            match outcome {
                (Err(Denied::NoMajority), true) if started.elapsed() < SEAT_WAIT => {
                    std::thread::sleep(Duration::from_millis(50))
                }
                (outcome, _) => return outcome.map_err(|denied| self.explain(id, denied)),
            }
        }
    }
}
