//! Runs recorded arrivals through a policy, and measures it as Chen, Toueg and Aguilera do.

use super::clustering::{ClusteredCount, MistakeTimes};
use super::gap::GapKind;
use super::recording::{AckArrival, Recording, Segment};
use kvnode_detector::detect::{PeerMonitor, Policy, Settings, StallTotal, Transition};
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::millis::Millis;
use kvnode_values::stall::Stall;
use std::time::Duration;

/// A detector to replay.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub policy: Policy,
    pub timeout_ms: Millis,
    /// Keep only every n-th heartbeat, as if the interval were n times as long.
    pub multiple: u32,
    pub pause_guard: bool,
    /// Take each outage as a detector with `--recover` could meet it at worst, not as it was recorded.
    pub worst_outages: bool,
}

/// A detector that can be run on a recording: one of ours, or another system's.
pub trait Replayed: Copy {
    /// Adds the arrivals from `skip` on to `quality`; those before only warm it up. `watch` is shown
    /// each gap that counts.
    fn replay(
        &self,
        segment: &Segment,
        arrivals: &[AckArrival],
        skip: usize,
        quality: &mut Quality,
        watch: impl FnMut(JudgedGap),
    );

    /// How long after its longest wait the verdict may come.
    fn latest_check_ms(&self, recording: &Recording) -> f64;

    /// For a crash just after the slowest ack set out, if that one starts the longest wait, and the
    /// check then comes as late as it can.
    fn max_detection_ms(&self, quality: &Quality, recording: &Recording) -> f64 {
        recording.longest_round_trip_ms + quality.longest_wait_ms + self.latest_check_ms(recording)
    }
}

/// One gap between two heartbeats, beside the silence that the detector allowed then.
#[derive(Clone, Copy, Debug)]
pub struct JudgedGap {
    /// Since the start of its segment.
    pub end: Nanos,
    pub silence_ms: f64,
    pub allowed_ms: f64,
    pub is_mistake: bool,
}

impl JudgedGap {
    pub fn spare_ms(self) -> f64 {
        self.allowed_ms - self.silence_ms
    }
}

/// How a detector did on the heartbeats added so far. Excused silences count only in `deaths`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quality {
    pub heartbeats: u64,
    pub mistakes: u64,
    /// Every declaration: mistakes, injected faults, crashes, and a silence at the end.
    pub deaths: u64,
    /// Time during which the peer is known to have been alive.
    pub observed_ms: f64,
    mistaken_ms: f64,
    /// Detection time, integrated over every moment at which a crash could have come.
    detection_area: f64,
    pub longest_allowed_silence_ms: f64,
    /// The same, or more for a detector that waits a random time.
    longest_wait_ms: f64,
    mistake_times: MistakeTimes,
}

impl Quality {
    pub fn hours(&self) -> f64 {
        self.observed_ms / 3_600_000.0
    }

    pub fn mistakes_per_hour(&self) -> f64 {
        self.mistakes as f64 / self.hours()
    }

    pub fn count(&self) -> ClusteredCount {
        ClusteredCount {
            mistakes: self.mistakes,
            cluster_size: self.mistake_times.cluster_size(self.observed_ms),
        }
    }

    pub fn mean_mistake_ms(&self) -> Option<f64> {
        (self.mistakes > 0).then(|| self.mistaken_ms / self.mistakes as f64)
    }

    pub fn accuracy(&self) -> f64 {
        (1.0 - self.mistaken_ms / self.observed_ms).max(0.0)
    }

    pub fn mean_detection_ms(&self, recording: &Recording) -> f64 {
        self.detection_area / self.observed_ms + recording.mean_delay_ms()
    }

    /// `length_ms` is the gap as it was recorded.
    pub(super) fn add_gap(&mut self, gap: JudgedGap, length_ms: f64, longest_wait_ms: f64) {
        if gap.is_mistake {
            self.mistakes += 1;
            self.mistake_times.add(self.observed_ms);
        }
        let trusted_ms = length_ms.min(gap.allowed_ms);
        self.observed_ms += length_ms;
        self.detection_area += trusted_ms * (gap.allowed_ms - trusted_ms / 2.0);
        self.longest_allowed_silence_ms = self.longest_allowed_silence_ms.max(gap.allowed_ms);
        self.longest_wait_ms = self.longest_wait_ms.max(longest_wait_ms);
    }
}

impl Candidate {
    /// Not generic, so that the loop is compiled in this crate, with optimisation.
    pub fn replay_whole(
        &self,
        segment: &Segment,
        quality: &mut Quality,
        watch: &mut dyn FnMut(JudgedGap),
    ) {
        self.replay(segment, &segment.arrivals, 0, quality, watch);
    }
}

impl Replayed for Candidate {
    fn latest_check_ms(&self, recording: &Recording) -> f64 {
        recording.latest_check_ms()
    }

    fn replay(
        &self,
        segment: &Segment,
        arrivals: &[AckArrival],
        skip: usize,
        quality: &mut Quality,
        mut watch: impl FnMut(JudgedGap),
    ) {
        let millis = |span: Nanos| span as f64 / MS as f64;
        let interval = segment.interval() * u64::from(self.multiple);
        let settings = Settings::new(Duration::from_nanos(interval), self.timeout_ms.duration())
            .policy(self.policy)
            .pause_guard(self.pause_guard);
        let mut stall_total = StallTotal::default();
        let mut monitor = PeerMonitor::new(&settings, true, 0, &stall_total);
        let mut stalls = segment.stalls.iter().peekable();
        let mut previous = None;
        let mut excused = false;
        let mut mistaken = false;
        let mut crashed = false;
        let mut worst_silence = 0;
        for (index, arrival) in arrivals.iter().enumerate() {
            excused |= arrival.excused || index < skip;
            crashed |= arrival.gap == GapKind::Crash;
            let at_worst = self.worst_outages && arrival.gap.is_outage();
            if at_worst {
                let gap = arrival.at - arrivals[index.saturating_sub(1)].at;
                let worst =
                    arrival.gap.worst_silence(gap, interval, segment.round_trip.unwrap_or(0));
                worst_silence = worst_silence.max(worst.unwrap_or(0));
            }
            // A fresh connection carries a ping of its own, whatever the interval.
            let own_ping = at_worst && arrival.gap == GapKind::Redialled;
            let is_thinned = self.multiple > 1 && arrival.slot % self.multiple != 0;
            if is_thinned && !own_ping && !arrival.is_assumed {
                continue;
            }
            if let Some(since) = previous {
                while let Some(&Stall { from, until }) =
                    stalls.next_if(|stall| stall.from < arrival.at)
                {
                    stall_total.add(Stall { from: from.max(since), until });
                }
                let trusted_until =
                    monitor.liveness.deadline(&stall_total).unwrap_or(since).max(since);
                let silence = (arrival.at - since).max(worst_silence);
                let overdue = silence > trusted_until - since;
                let declares =
                    (overdue || crashed) && monitor.liveness.condemn(arrival.at).is_some();
                if declares {
                    quality.deaths += u64::from(index >= skip);
                    mistaken = !excused;
                }
                if !excused {
                    let gap = JudgedGap {
                        end: arrival.at,
                        silence_ms: millis(silence),
                        allowed_ms: millis(trusted_until - since),
                        is_mistake: declares,
                    };
                    quality.add_gap(gap, millis(arrival.at - since), gap.allowed_ms);
                    quality.mistaken_ms += if mistaken { (-gap.spare_ms()).max(0.0) } else { 0.0 };
                    watch(gap);
                }
            }
            let seq = arrival.numbered.then(|| u64::from(arrival.slot / self.multiple));
            // Each recorded stall counts towards one gap only.
            stall_total = StallTotal::default();
            monitor.heartbeat(arrival.at, seq, &stall_total);
            // A heartbeat that is stale on arrival revives nobody, and kills nobody by itquality.
            if monitor.liveness.deadline(&stall_total).is_none() {
                monitor.liveness.check(arrival.at, &stall_total);
            }
            previous = Some(arrival.at);
            (excused, crashed, worst_silence) = (false, false, 0);
            quality.heartbeats += u64::from(index >= skip && !arrival.is_assumed);
        }
        let whole = arrivals.len() == segment.arrivals.len();
        let at_the_end = monitor.liveness.check(segment.end, &stall_total);
        let silent_to_the_end = matches!(at_the_end, Some(Transition::Dead { .. }));
        quality.deaths += u64::from(
            whole && previous.is_some() && (silent_to_the_end || segment.ends_in_crash()),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::millis::ms;
    use kvnode_values::rng::Rng;
    use kvnode_values::timing::Timing;

    fn replay(slots: impl Iterator<Item = u32>, timeout_ms: u64) -> Quality {
        let arrive = |slot| AckArrival {
            at: u64::from(slot) * 100 * MS,
            slot,
            numbered: true,
            ..Default::default()
        };
        let segment = Segment {
            timing: Timing::whole(100, timeout_ms),
            arrivals: slots.map(arrive).collect(),
            ..Default::default()
        };
        let candidate = Candidate {
            policy: Policy::fixed(),
            timeout_ms: ms(timeout_ms),
            multiple: 1,
            pause_guard: false,
            worst_outages: false,
        };
        let mut quality = Quality::default();
        candidate.replay(&segment, &segment.arrivals, 0, &mut quality, drop);
        quality
    }

    #[test]
    fn one_long_gap_is_one_mistake_that_lasts_until_the_next_ack() {
        let quality = replay((0..=45).chain(55..=100), 400);
        assert_eq!((quality.mistakes, quality.mean_mistake_ms()), (1, Some(600.0)));
        assert!((quality.accuracy() - 0.94).abs() < 1e-9);
    }

    #[test]
    fn on_a_clean_link_detection_takes_the_timeout_less_half_an_interval() {
        let quality = replay(0..100, 400);
        assert_eq!(
            (quality.mean_detection_ms(&Recording::default()), quality.longest_allowed_silence_ms),
            (350.0, 400.0)
        );
    }

    #[test]
    fn under_independent_loss_the_mistake_rate_follows_the_theory() {
        const PINGS: u32 = 400_000;
        for (loss, k) in [(0.1f64, 1), (0.1, 2), (0.3, 4)] {
            let mut rng = Rng::new(k);
            let found =
                replay((0..PINGS).filter(|_| !rng.chance(loss)), 100 * k + 50).mistakes as f64;
            let expected = f64::from(PINGS) * (1.0 - loss) * loss.powi(k as i32);
            assert!((found - expected).abs() < 4.0 * expected.sqrt(), "{found} against {expected}");
        }
    }
}
