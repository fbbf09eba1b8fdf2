//! The addresses that members' names last had, so that no call depends on the name server.

use kvnode_detector::wire::client;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::thread::{self, lock};
use kvnode_values::address::Address;
use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Twice the most members, for seeds and for names that were given up.
const MAX_NAMES: usize = 8192;
const USUAL_AGE: Nanos = 5 * SECOND;
/// When there is reason to think that a name has moved.
const LEAST_AGE: Nanos = 250 * MS;

/// What is known of one name.
#[derive(Default)]
struct Listing {
    /// From the latest lookup that worked.
    addresses: Vec<SocketAddr>,
    /// When the latest lookup ended; `Nanos::MAX` while one is under way.
    looked_up_at: Option<Nanos>,
}

/// Connects to members by name. It waits for the name server only if a name has never resolved.
#[derive(Default)]
pub(crate) struct AddressBook(Mutex<HashMap<Address, Listing>>);

impl AddressBook {
    /// Empty if the name has never resolved.
    pub(crate) fn known(&self, name: &Address) -> Vec<SocketAddr> {
        lock(&self.0).get(name).map(|listing| listing.addresses.clone()).unwrap_or_default()
    }

    /// Looks a member's name up in the background, ahead of any call.
    pub(crate) fn expect(self: &Arc<Self>, name: &Address) {
        self.refresh(name, LEAST_AGE);
    }

    pub(super) fn connect(
        self: &Arc<Self>,
        to: &Address,
        timeout: Duration,
    ) -> io::Result<TcpStream> {
        if to.literal().is_some() {
            return client::connect_to(to, timeout);
        }
        let known = self.known(to);
        if known.is_empty() {
            return client::connect(&self.look_up(to)?, timeout);
        }
        self.refresh(to, USUAL_AGE);
        client::connect(&known, timeout).inspect_err(|_| self.refresh(to, LEAST_AGE))
    }

    fn edit<T>(&self, name: &Address, change: impl FnOnce(&mut Listing) -> T) -> T {
        let mut names = lock(&self.0);
        if names.len() >= MAX_NAMES && !names.contains_key(name) {
            let oldest = names.iter().min_by_key(|(_, listing)| listing.looked_up_at);
            oldest.map(|(name, _)| name.clone()).map(|oldest| names.remove(&oldest));
        }
        change(names.entry(name.clone()).or_default())
    }

    fn look_up(&self, name: &Address) -> io::Result<Vec<SocketAddr>> {
        let result = client::resolve(name);
        self.edit(name, |listing| {
            listing.looked_up_at = Some(clock::now());
            if let Ok(addresses @ [_, ..]) = result.as_deref() {
                listing.addresses = addresses.into();
            }
        });
        result
    }

    /// Starts a lookup, unless one is under way or younger than `age`.
    fn refresh(self: &Arc<Self>, name: &Address, age: Nanos) {
        let claim = |listing: &mut Listing| {
            let is_due =
                listing.looked_up_at.is_none_or(|at| clock::now().saturating_sub(at) >= age);
            if is_due {
                listing.looked_up_at = Some(Nanos::MAX);
            }
            is_due
        };
        if name.literal().is_none() && self.edit(name, claim) {
            let (book, wanted) = (self.clone(), name.clone());
            if thread::background("resolver", move || drop(book.look_up(&wanted))).is_err() {
                self.edit(name, |listing| listing.looked_up_at = None);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_limit_the_name_that_was_looked_up_longest_ago_is_dropped() {
        let (book, name) = (AddressBook::default(), |n| format!("n{n}:1").parse().unwrap());
        for n in 0..=MAX_NAMES {
            book.edit(&name(n), |listing| listing.looked_up_at = Some(n as Nanos));
        }
        let names = lock(&book.0);
        assert!(names.len() == MAX_NAMES && !names.contains_key(&name(0)));
    }
}
