//! Advice in the settings of other systems. Each system's own rule is replayed on the recording, and
//! the search is over the settings that the system really has.

mod akka;
mod etcd;
mod link;
mod sentinel;
mod serf;

use super::family::{Family, wait_steps};
use super::margin::TailMargin;
use super::quality::{JudgedGap, Quality, Replayed};
use super::recording::{AckArrival, Recording, Segment};
use super::search::AdviceSearch;
use kvnode_values::millis::ms;
use link::{Gap, Link};

/// What to set in another system.
pub struct SystemAdvice {
    pub name: &'static str,
    /// How its rule was replayed, and what a recording cannot show.
    pub method: &'static str,
    /// Its quickest settings that meet the budget.
    pub choice: Option<SystemSettings>,
    /// What the settings allow for, if the recording has no round trips.
    pub assumed_round_trip_ms: Option<f64>,
}

/// Settings of another system, and how they did.
pub struct SystemSettings {
    /// To paste.
    pub lines: Vec<String>,
    pub worst_detection_ms: f64,
    pub is_in_time: bool,
    pub is_proven: bool,
}

/// Searches one system's settings.
pub type Advise = fn(&AdviceSearch) -> SystemAdvice;

pub const SYSTEMS: [(&str, Advise); 4] = [
    (etcd::Etcd::NAME, advise::<etcd::Etcd>),
    (serf::Serf::NAME, advise::<serf::Serf>),
    (sentinel::Sentinel::NAME, advise::<sentinel::Sentinel>),
    (akka::Akka::NAME, advise::<akka::Akka>),
];

/// What a system makes of one gap, in milliseconds.
struct Judgement {
    /// The longest silence that the gap could cause it.
    silence_ms: f64,
    /// The shortest after which it can declare.
    allowed_ms: f64,
    /// The longest that it can take to declare, from the last heartbeat.
    longest_wait_ms: f64,
}

/// One system with its settings chosen.
trait System: Copy {
    const NAME: &str;
    /// How its rule was replayed, and what a recording cannot show.
    const METHOD: &str;

    /// Its quickest settings for this link that wait at least so long, or its slowest if none do.
    /// `None` if it has none at all for this link.
    fn waiting(wait_ms: f64, link: Link) -> Option<Self>;

    /// The wait that it has, in the terms of `waiting`.
    fn wait_ms(self) -> f64;

    /// Its rule, which is shown the gaps in order.
    fn rule(self, link: Link) -> impl FnMut(Gap) -> Judgement;

    /// Lines to paste.
    fn settings(self) -> Vec<String>;
}

/// A system's settings on a link. As a family, it stands for all its settings on that link.
#[derive(Clone, Copy)]
struct OnLink<S> {
    system: S,
    link: Link,
}

impl<S: System> OnLink<S> {
    fn waiting(self, wait_ms: f64) -> Self {
        Self { system: S::waiting(wait_ms, self.link).unwrap_or(self.system), ..self }
    }
}

impl<S: System> Family for OnLink<S> {
    type Detector = Self;

    fn parameter_steps(self) -> Vec<f64> {
        wait_steps(ms(self.link.interval_ms))
    }

    fn round(self, parameter: f64) -> f64 {
        parameter.ceil()
    }

    /// Settings come in steps, so part of a margin may be there already.
    fn detector(self, parameter: f64, margin: Option<TailMargin>) -> Self {
        let plain = self.waiting(parameter);
        let lacking_ms = margin.map_or(0.0, |margin| margin.ms as f64 - margin.least_spare_ms);
        if lacking_ms > 0.0 { self.waiting(plain.system.wait_ms() + lacking_ms) } else { plain }
    }
}

impl<S: System> Replayed for OnLink<S> {
    fn replay(
        &self,
        segment: &Segment,
        arrivals: &[AckArrival],
        skip: usize,
        quality: &mut Quality,
        mut watch: impl FnMut(JudgedGap),
    ) {
        let mut rule = self.system.rule(self.link);
        for (pair, index) in arrivals.windows(2).zip(1..).filter(|(pair, _)| !pair[1].excused) {
            let gap = self.link.gap(pair[0], pair[1], segment.interval());
            let Judgement { silence_ms, allowed_ms, longest_wait_ms } = rule(gap);
            if index >= skip {
                let is_mistake = silence_ms > allowed_ms;
                let judged = JudgedGap { end: pair[1].at, silence_ms, allowed_ms, is_mistake };
                quality.add_gap(judged, gap.length_ms, longest_wait_ms);
                watch(judged);
            }
        }
    }

    fn latest_check_ms(&self, _: &Recording) -> f64 {
        0.0
    }
}

fn advise<S: System>(search: &AdviceSearch) -> SystemAdvice {
    // None of them takes a fraction of a millisecond.
    let link = Link::of(search.recording, search.interval_ms.rounded_up());
    let curve = S::waiting(0.0, link).map(|system| search.curve(OnLink { system, link }));
    let choice = curve.and_then(|curve| search.choose_on(&curve)).map(|choice| SystemSettings {
        lines: choice.point.candidate.system.settings(),
        worst_detection_ms: choice.worst_detection_ms,
        is_in_time: search.in_time(&choice),
        is_proven: choice.is_proven,
    });
    let assumed_round_trip_ms = link.is_assumed.then_some(link.round_trip_ms);
    SystemAdvice { name: S::NAME, method: S::METHOD, choice, assumed_round_trip_ms }
}
