//! The real membership and replication code on a simulated network, on one thread, from a seed.
//!
//! `SEEDS=10000` runs more scenarios, and `FIRST_SEED=n` others; `SEED=n` runs one and prints its
//! steps.

mod clusters;
mod conditions;
mod crashes;
mod handover;
mod history;
mod known_faults;
mod mistakes;
mod node;
mod outages;
mod promise;
mod referee;
mod scale;
mod scenario;
mod seed_names;
mod slow_peers;
mod store_cases;
mod tags;
mod thin_gossip;
mod verdicts;
mod world;

/// The seeds to run: so many, unless the environment says otherwise.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let first = number("FIRST_SEED").unwrap_or(0);
    number("SEED").map_or(first..first + number("SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}
