//! A policy as flags and as log fields. `fdlab` reads and prints the same ones.

use crate::base::cli::{Args, Flag, Result, flag, usage};
use crate::detect::{Policy, Rule};
use crate::eventlog::Event;
use crate::os::clock::{MS, Nanos};
use std::time::Duration;

pub const MAX_INTERVAL_MS: u64 = 3_600_000;
pub const MAX_TIMEOUT_MS: u64 = 86_400_000;

pub const FLAGS: &[Flag] = &[
    flag(
        "policy",
        "NAME",
        "fixed",
        "fixed (the timeout), phi (accrual) or chen (expected arrival)",
    ),
    flag("phi_threshold", "PHI", "8", "phi: higher is slower and surer"),
    flag(
        "phi_min_std_ms",
        "MS",
        "",
        "phi: floor on the deviation [default: interval/10, at least 10]",
    ),
    flag(
        "margin_ms",
        "MS",
        "",
        "chen: wait past the expected arrival [default: timeout - interval]",
    ),
    flag("window", "N", "200", "phi and chen: heartbeats remembered"),
];

pub fn read(args: &Args, interval_ms: u64, timeout_ms: u64) -> Result<Policy> {
    let name = args.choice("policy", &["fixed", "phi", "chen"].map(|name| (name, name)))?;
    for (flag, owner) in
        [("phi_threshold", "phi"), ("phi_min_std_ms", "phi"), ("margin_ms", "chen")]
    {
        if args.has(flag) && name != owner {
            return usage(format!("--{flag} has no effect without --policy {owner}"));
        }
    }
    let millis = |flag| args.optional_number(flag, 0.0..=MAX_TIMEOUT_MS as f64);
    let span = |ms: f64| Duration::from_nanos((ms * 1e6).round() as u64);
    let policy = match name {
        "phi" => {
            let policy = Policy::phi(args.number("phi_threshold", 0.5..=1000.0)?);
            millis("phi_min_std_ms")?.map_or(policy, |floor| policy.min_deviation(span(floor)))
        }
        "chen" => {
            let spare = timeout_ms.saturating_sub(interval_ms) as f64;
            Policy::chen(span(millis("margin_ms")?.unwrap_or(spare)))
        }
        _ => Policy::fixed(),
    };
    Ok(policy.window(args.number("window", 2..=100_000)?))
}

/// Every setting of the policy, under its flag's name.
pub fn settings(policy: Policy, interval: Nanos) -> Vec<(&'static str, f64)> {
    let millis = |span: Nanos| span as f64 / MS as f64;
    match policy.into() {
        Rule::Fixed => vec![],
        Rule::Phi { threshold, min_deviation, window, .. } => vec![
            ("phi_threshold", threshold),
            (
                "phi_min_std_ms",
                millis(min_deviation.unwrap_or(Rule::default_min_deviation(interval))),
            ),
            ("window", window as f64),
        ],
        Rule::Chen { margin, window } => {
            vec![("margin_ms", millis(margin)), ("window", window as f64)]
        }
    }
}

pub(super) fn describe(policy: Policy, interval: Nanos, event: Event) -> Event {
    let event = event.with("policy", Rule::from(policy).name());
    settings(policy, interval).into_iter().fold(event, |event, (key, value)| match value.fract() {
        0.0 => event.with(key, value as u64),
        _ => event.with(key, value),
    })
}
