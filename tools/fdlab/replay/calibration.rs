//! Tests advice on links whose true rate of mistakes is known from a far longer run.

use super::quality::{Quality, Replayed};
use super::recording::{AckArrival, Recording, Segment};
use super::search::{AdviceSearch, Choice};
use kvnode_support::os::clock::MS;
use kvnode_values::millis::ms;
use kvnode_values::rng::Rng;
use kvnode_values::timing::Timing;

const INTERVAL_MS: u64 = 100;
const RECORDED_PINGS: u32 = 6000;
const RECORDED_HOURS: f64 = RECORDED_PINGS as f64 * INTERVAL_MS as f64 / 3_600_000.0;
const LATER_PINGS: u32 = 40 * RECORDED_PINGS;

/// A link with skewed delays and lost pings, and perhaps storms in which both are far worse.
#[derive(Clone, Copy, Debug)]
struct SyntheticLink {
    mean_delay_ms: f64,
    loss: f64,
    /// Storms in a recording, on average.
    storms: f64,
    storm_pings: f64,
}

impl SyntheticLink {
    fn random(is_bursty: bool, rng: &mut Rng) -> Self {
        Self {
            mean_delay_ms: 1.0 + 12.0 * rng.unit(),
            loss: if rng.chance(0.5) { 0.05 * rng.unit() } else { 0.0 },
            storms: if is_bursty { 3.0 + 12.0 * rng.unit() } else { 0.0 },
            storm_pings: 20.0 + 100.0 * rng.unit(),
        }
    }

    fn record(self, pings: u32, rng: &mut Rng) -> Recording {
        let mut arrivals = Vec::new();
        let mut is_stormy = false;
        let mut at = 0;
        for slot in 0..pings {
            let change = if is_stormy {
                1.0 / self.storm_pings
            } else {
                self.storms / f64::from(RECORDED_PINGS)
            };
            is_stormy ^= rng.chance(change);
            let delay_ms =
                -self.mean_delay_ms * (1.0 - rng.unit()).ln() * if is_stormy { 4.0 } else { 1.0 };
            if !rng.chance(if is_stormy { 0.35 } else { self.loss }) {
                at = at.max(u64::from(slot) * INTERVAL_MS * MS + (delay_ms * MS as f64) as u64);
                arrivals.push(AckArrival { at, slot, numbered: true, ..Default::default() });
            }
        }
        let timing = Timing::whole(INTERVAL_MS, 400);
        Recording {
            segments: vec![Segment { timing, arrivals, end: at, ..Default::default() }],
            ..Default::default()
        }
    }
}

/// Advice for one link, and whether a long run on the same link broke its budget.
struct Tried {
    choice: Choice,
    broke_budget: bool,
}

/// `allowed` is the budget, in mistakes over the length of the recording.
fn try_advice(link: SyntheticLink, allowed: f64, rng: &mut Rng) -> Tried {
    let recording = &link.record(RECORDED_PINGS, rng);
    let max_per_hour = allowed / RECORDED_HOURS;
    let search = AdviceSearch {
        recording,
        interval_ms: ms(INTERVAL_MS),
        max_per_hour,
        max_detection_ms: None,
    };
    let choice = search.choose(&search.curves()).expect("a long enough timeout makes no mistake");
    let later = &link.record(LATER_PINGS, rng).segments[0];
    let mut truth = Quality::default();
    choice.point.candidate.replay(later, &later.arrivals, 0, &mut truth, drop);
    Tried { choice, broke_budget: truth.mistakes_per_hour() > max_per_hour }
}

#[test]
fn advice_that_is_called_met_seldom_breaks_its_budget() {
    let met_of_100 = |is_bursty: bool| {
        let rng = &mut Rng::new(is_bursty.into());
        let tried = |_| {
            let link = SyntheticLink::random(is_bursty, rng);
            try_advice(link, 8.0 * 25f64.powf(rng.unit()), rng)
        };
        (0..100).map(tried).filter(|tried| tried.choice.is_proven).collect::<Vec<_>>()
    };
    // On two threads, since the other tests would all wait for this one.
    let bursty = std::thread::spawn(move || met_of_100(true));
    let mut met = met_of_100(false);
    met.extend(bursty.join().unwrap());
    let broken = met.iter().filter(|tried| tried.broke_budget).count();
    println!("of 200 links, advice was met on {}, and broke its budget on {broken}", met.len());
    assert!(met.len() >= 130 && 100 * broken <= 6 * met.len(), "{broken} of {}", met.len());
}

#[test]
fn with_its_margin_unproven_advice_mostly_holds_for_far_longer_than_the_log() {
    let rng = &mut Rng::new(2);
    let tried = |index| try_advice(SyntheticLink::random(index % 2 == 1, rng), 0.1, rng);
    let all: Vec<_> = (0..50).map(tried).collect();
    let broken = all.iter().filter(|tried| tried.broke_budget).count();
    println!("unproven advice broke its budget on {broken} of 50 links");
    assert!(all.iter().all(|tried| !tried.choice.is_proven) && broken <= 5, "{broken}");
}
