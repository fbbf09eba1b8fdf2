//! What a variant's trials show beside its baseline's, in words.

use super::contender::{Contender, Metric};
use super::ratios::{Ratio, latency_difference, shared_risk};
use crate::render::distribution::percentile;
use fdlab_model::estimate::Difference;
use fdlab_model::number::{counted, duration};

/// What was found of one measure.
struct MeasureFinding {
    noun: &'static str,
    difference: Difference,
    /// The two figures.
    detail: String,
}

fn of_latency(variant: &Contender, baseline: &Contender, risk: f64) -> Option<MeasureFinding> {
    let [ours, theirs] = [variant.latency_ms().median()?, baseline.latency_ms().median()?];
    Some(MeasureFinding {
        noun: "detection latency",
        difference: latency_difference(variant, baseline, risk)?,
        detail: format!("{} against {} at the median", duration(ours), duration(theirs)),
    })
}

/// At the lowest percentile that differs, else at the median.
fn of_metric(variant: &Contender, metric: Metric, ratios: &[Ratio]) -> Option<MeasureFinding> {
    let mut own = ratios
        .iter()
        .filter(|ratio| std::ptr::eq(ratio.variant, variant) && ratio.metric == metric);
    let ratio = own.clone().find(|ratio| ratio.is_significant()).or(own.next())?;
    let [ours, theirs] =
        [ratio.found.ours?, ratio.found.theirs?].map(|us| duration(us.value / 1000.0));
    let at = if ratio.share == 0.5 { "the median".into() } else { percentile(ratio.share) };
    Some(MeasureFinding {
        noun: metric.noun(),
        difference: ratio.difference?,
        detail: format!("{ours} against {theirs} at {at}"),
    })
}

pub(crate) fn finding(variants: &[Contender], index: usize, ratios: &[Ratio]) -> String {
    let variant = &variants[index];
    let baseline = &variants[variant.baseline];
    let latency = of_latency(variant, baseline, shared_risk(variants, ratios));
    let metrics = Metric::ALL.into_iter().filter_map(|metric| of_metric(variant, metric, ratios));
    let mut differing = Vec::new();
    let mut alike = Vec::new();
    for MeasureFinding { noun, difference, detail } in latency.into_iter().chain(metrics) {
        match difference {
            Difference::Higher | Difference::Lower => {
                differing.push(format!("a {} {noun} ({detail})", difference.name()))
            }
            Difference::NotSignificant => alike.push(noun),
            Difference::TooFewSamples => {}
        }
    }
    let [name, other] = [&variant.name, &baseline.name];
    let timing = if !differing.is_empty() {
        format!("Compared with {other}, {name} has {}.", differing.join(", and "))
    } else if !alike.is_empty() {
        format!("These trials cannot tell {name} from {other} by {}.", alike.join(" or "))
    } else {
        format!("There are too few trials to tell {name} from {other}; raise --trials.")
    };
    let went_wrong = |variant: &Contender| {
        let counts = variant.counts();
        let trials = counted(counts.valid(), "trial");
        (counts.wrong() > 0).then(|| {
            format!("The outcome of {} was wrong in {} of {trials}. ", variant.name, counts.wrong())
        })
    };
    [baseline, variant].into_iter().filter_map(went_wrong).chain([timing]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contrast::contender::tests::detected;
    use crate::contrast::ratios;

    /// Six trials that all declare 1 ms after a deadline, which lies about `latency_ms` after the fault.
    fn variant(name: &str, latency_ms: f64) -> Contender<'static> {
        let trial = |ms: f64| detected(latency_ms + ms - 401.0, latency_ms + ms, None);
        let trials = [-5.0, -3.0, -1.0, 1.0, 3.0, 5.0].map(trial);
        let trials = Vec::from(trials).leak();
        Contender { name: name.into(), trials, ..Default::default() }
    }

    #[test]
    fn a_slower_variant_is_named_although_its_timers_are_as_good() {
        let variants = [variant("a", 50.0), variant("b", 210.0), variant("c", 51.0)];
        let ratios = ratios::all(&variants);
        assert_eq!(
            finding(&variants, 1, &ratios),
            "Compared with a, b has a higher detection latency (210 ms against 50 ms at the median)."
        );
        let twin = finding(&variants, 2, &ratios);
        assert!(
            twin.starts_with("These trials cannot tell c from a by detection latency"),
            "{twin}"
        );
    }
}
