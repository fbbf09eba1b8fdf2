//! A policy as flags and as log fields. `fdlab` reads and prints the same ones.

use super::{Policy, PolicyKind, Rule};
use crate::eventlog::Event;
use kvnode_support::cli::{Args, Flag, Result, flag, usage};
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::millis::ms;
use kvnode_values::timing::{MAX_TIMEOUT_MS, Timing};

/// Which policy.
pub const POLICY: Flag = flag(
    "policy",
    "NAME",
    "fixed",
    "fixed (the timeout), phi (accrual) or chen (expected arrival)",
);
pub(crate) const PHI_THRESHOLD: Flag =
    flag("phi_threshold", "PHI", "8", "phi: higher is slower and surer");
pub(crate) const PHI_MIN_STD_MS: Flag = flag(
    "phi_min_std_ms",
    "MS",
    "",
    "phi: floor on the deviation [default: interval/10, at least 10]",
);
pub(crate) const PHI_PAUSE_MS: Flag =
    flag("phi_pause_ms", "MS", "0", "phi: a pause to accept on top of the usual gaps");
pub(crate) const MARGIN_MS: Flag = flag(
    "margin_ms",
    "MS",
    "",
    "chen: wait past the expected arrival [default: timeout - interval]",
);
pub(crate) const WINDOW: Flag = flag("window", "N", "200", "phi and chen: heartbeats remembered");

/// The flags of all policies.
pub const FLAGS: &[Flag] =
    &[POLICY, PHI_THRESHOLD, PHI_MIN_STD_MS, PHI_PAUSE_MS, MARGIN_MS, WINDOW];

/// The flags that only this policy reads.
fn own_flags(kind: PolicyKind) -> &'static [Flag] {
    match kind {
        PolicyKind::Fixed => &[],
        PolicyKind::Phi => &[PHI_THRESHOLD, PHI_MIN_STD_MS, PHI_PAUSE_MS],
        PolicyKind::Chen => &[MARGIN_MS],
    }
}

/// The policy that the flags ask for. `timing` gives the defaults that depend on it.
pub fn read(args: &Args, timing: Timing) -> Result<Policy> {
    let kind: PolicyKind = args.get(POLICY)?;
    for other in PolicyKind::ALL.into_iter().filter(|&other| other != kind) {
        if let Some(flag) = own_flags(other).iter().find(|&&flag| args.has(flag)) {
            return usage(format!("{flag} has no effect without {POLICY} {}", other.name()));
        }
    }
    let millis = |flag: Flag| args.optional_number(flag, ms(0)..=MAX_TIMEOUT_MS);
    let policy = match kind {
        PolicyKind::Fixed => Policy::fixed(),
        PolicyKind::Phi => {
            let policy = Policy::phi(args.number(PHI_THRESHOLD, 0.5..=1000.0)?)
                .acceptable_pause(millis(PHI_PAUSE_MS)?.unwrap_or_default().duration());
            millis(PHI_MIN_STD_MS)?.map_or(policy, |floor| policy.min_deviation(floor.duration()))
        }
        PolicyKind::Chen => {
            let spare = timing.timeout_ms.saturating_sub(timing.interval_ms);
            Policy::chen(millis(MARGIN_MS)?.unwrap_or(spare).duration())
        }
    };
    Ok(policy.window(args.number(WINDOW, 2..=100_000)?))
}

/// Every setting of the policy, under its flag's name.
pub fn settings(policy: Policy, interval: Nanos) -> Vec<(&'static str, f64)> {
    let millis = |span: Nanos| span as f64 / MS as f64;
    match policy.into() {
        Rule::Fixed => vec![],
        Rule::Phi { threshold, min_deviation, pause, window, .. } => vec![
            (PHI_THRESHOLD.name, threshold),
            (
                PHI_MIN_STD_MS.name,
                millis(min_deviation.unwrap_or(Rule::default_min_deviation(interval))),
            ),
            (PHI_PAUSE_MS.name, millis(pause)),
            (WINDOW.name, window as f64),
        ],
        Rule::Chen { margin, window } => {
            vec![(MARGIN_MS.name, millis(margin)), (WINDOW.name, window as f64)]
        }
    }
}

pub fn describe(policy: Policy, interval: Nanos, event: Event) -> Event {
    let event = event.with("policy", Rule::from(policy).name());
    settings(policy, interval).into_iter().fold(event, |event, (key, value)| match value.fract() {
        0.0 => event.with(key, value as u64),
        _ => event.with(key, value),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_help_names_every_policy_and_lists_its_flags() {
        let help = format!("{POLICY:?}");
        for kind in PolicyKind::ALL {
            assert!(help.contains(&format!("{} (", kind.name())), "{kind:?} is not in {help}");
            for own in own_flags(kind) {
                assert!(FLAGS.iter().any(|flag| flag.name == own.name), "{own} is not listed");
            }
        }
    }
}
