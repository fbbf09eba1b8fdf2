//! What `--peers` stands for: its addresses, and every address of its names.

use kvnode_values::address::Address;
use kvnode_values::text::clip;
use kvnode_values::time::{Nanos, SECOND};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

const MAX_ADDRESSES_OF_NAME: usize = 1024;
const LOOKUP_INTERVAL: Nanos = SECOND;
/// An older lookup may lack members that have started since.
const LOOKUP_LIFETIME: Nanos = 5 * SECOND;
/// Some name servers give only a part of the list in each answer, so one omission proves nothing.
const LISTING_LIFETIME: Nanos = 10 * SECOND;

/// What is known of one name.
#[derive(Default)]
struct SeedName {
    /// Its addresses, and when each was last listed.
    listed: BTreeMap<SocketAddr, Nanos>,
    /// When a lookup last succeeded.
    resolved_at: Option<Nanos>,
    /// Why the latest lookup failed, if it did.
    failure: Option<String>,
}

/// One name's addresses, by family.
pub(crate) struct AddressFamilies {
    pub name: Address,
    pub v4: Vec<Address>,
    pub v6: Vec<Address>,
}

/// A name whose addresses are not known at present.
pub(crate) struct UnresolvedName<'a> {
    pub name: &'a Address,
    pub why: &'a str,
}

/// The seeds. It asks for lookups and is given their results; it makes none itself.
pub(crate) struct Seeds {
    literals: BTreeSet<Address>,
    names: BTreeMap<Address, SeedName>,
    next_lookup: Nanos,
}

impl Seeds {
    /// `own` is left out: the name that a node advertises need not resolve on that node.
    pub(crate) fn new(seeds: &[Address], own: &Address) -> Self {
        let others = seeds.iter().filter(|seed| *seed != own).cloned();
        let (literals, names): (BTreeSet<_>, BTreeSet<_>) =
            others.partition(|seed| seed.literal().is_some());
        let names = names.into_iter().map(|name| (name, SeedName::default())).collect();
        Self { literals, names, next_lookup: 0 }
    }

    /// The names to look up now; none if they were asked for a moment ago.
    pub(crate) fn due_lookups(&mut self, now: Nanos) -> Vec<Address> {
        if now < self.next_lookup {
            return Vec::new();
        }
        self.next_lookup = now + LOOKUP_INTERVAL;
        self.names.keys().cloned().collect()
    }

    /// Takes the result of a lookup, and returns the addresses that are new. A failing name server
    /// is no reason to forget any.
    pub(crate) fn resolved(
        &mut self,
        now: Nanos,
        name: &Address,
        result: Result<Vec<SocketAddr>, String>,
    ) -> Vec<Address> {
        let Some(known) = self.names.get_mut(name) else { return Vec::new() };
        // Filtering name servers answer 0.0.0.0, and a call to that would reach this host.
        let callable = |address: &SocketAddr| !address.ip().is_unspecified();
        let addresses = match result {
            Ok(addresses) if addresses.iter().any(callable) => addresses,
            other => {
                let why = other.err().unwrap_or("it has no address".into());
                known.failure = Some(clip(&why, 256).into());
                return Vec::new();
            }
        };
        known.failure = None;
        known.resolved_at = Some(now);
        let mut new = Vec::new();
        for address in addresses.into_iter().filter(callable) {
            if let Some(at) = known.listed.get_mut(&address) {
                *at = now;
            } else if known.listed.len() < MAX_ADDRESSES_OF_NAME {
                known.listed.insert(address, now);
                new.push(address.into());
            }
        }
        known.listed.retain(|_, at| now.saturating_sub(*at) < LISTING_LIFETIME);
        new
    }

    /// The seeds as the user wrote them.
    pub(crate) fn written(&self) -> impl Iterator<Item = &Address> {
        self.literals.iter().chain(self.names.keys())
    }

    pub(crate) fn literals(&self) -> &BTreeSet<Address> {
        &self.literals
    }

    /// Whether this address is a seed, or one of a seed name's.
    pub(crate) fn has(&self, address: &Address) -> bool {
        self.literals.contains(address) || self.name_of(address).is_some()
    }

    pub(crate) fn is_name(&self, address: &Address) -> bool {
        self.names.contains_key(address)
    }

    /// The addresses of every name.
    pub(crate) fn listed(&self) -> impl Iterator<Item = Address> {
        self.names.values().flat_map(SeedName::addresses)
    }

    /// For each name, its addresses.
    pub(crate) fn listed_by_name(&self) -> impl Iterator<Item = Vec<Address>> {
        self.names.values().map(|name| name.addresses().collect())
    }

    /// For each name, its addresses by family.
    pub(crate) fn families(&self) -> impl Iterator<Item = AddressFamilies> {
        self.names.iter().map(|(name, known)| {
            let of = |is_family: fn(&SocketAddr) -> bool| {
                known.listed.keys().copied().filter(is_family).map(Address::from).collect()
            };
            AddressFamilies {
                name: name.clone(),
                v4: of(SocketAddr::is_ipv4),
                v6: of(SocketAddr::is_ipv6),
            }
        })
    }

    /// A name that lists this address.
    pub(crate) fn name_of(&self, address: &Address) -> Option<&Address> {
        let literal = address.literal()?;
        let lists = |known: &SeedName| known.listed.contains_key(&literal);
        self.names.iter().find_map(|(name, known)| lists(known).then_some(name))
    }

    pub(crate) fn has_pending_lookup(&self) -> bool {
        self.names.values().any(|name| name.resolved_at.is_none() && name.failure.is_none())
    }

    pub(crate) fn unresolved(&self, now: Nanos) -> impl Iterator<Item = UnresolvedName<'_>> {
        self.names.iter().filter_map(move |(name, known)| {
            let fresh = |at| now.saturating_sub(at) < LOOKUP_LIFETIME;
            let pending = (!known.resolved_at.is_some_and(fresh)).then_some("no answer yet");
            Some(UnresolvedName { name, why: known.failure.as_deref().or(pending)? })
        })
    }
}

impl SeedName {
    fn addresses(&self) -> impl Iterator<Item = Address> {
        self.listed.keys().copied().map(Address::from)
    }
}
