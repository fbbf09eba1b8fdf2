//! Looks up the names in `--peers`, on threads of its own, because a lookup can hang.

use super::handle::MembershipHandle;
use kvnode_detector::wire::client;
use kvnode_support::thread::{self, lock};
use kvnode_values::address::Address;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};

/// Gives the membership the addresses of a name. Each name has at most one lookup under way.
#[derive(Clone)]
pub(super) struct SeedResolver {
    membership: MembershipHandle,
    under_way: Arc<Mutex<HashSet<Address>>>,
}

impl SeedResolver {
    pub(super) fn new(membership: MembershipHandle) -> Self {
        Self { membership, under_way: Arc::default() }
    }

    /// Returns at once. A lookup that cannot start is skipped; the membership asks again.
    pub(super) fn look_up(&self, name: Address) {
        if !lock(&self.under_way).insert(name.clone()) {
            return;
        }
        let resolver = self.clone();
        let wanted = name.clone();
        if thread::background("resolver", move || resolver.resolve(&wanted)).is_err() {
            lock(&self.under_way).remove(&name);
        }
    }

    fn resolve(&self, name: &Address) {
        let result = client::resolve(name).map_err(|error| error.to_string());
        let resolved = name.clone();
        self.membership.ask(move |membership, now| membership.resolved(now, &resolved, result));
        lock(&self.under_way).remove(name);
    }
}
