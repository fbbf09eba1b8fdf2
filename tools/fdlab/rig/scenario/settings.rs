//! The values of a scenario's settings, and the sweep that lists of them make.

use super::file::Scenario;
use kvnode_support::cli::{Args, Flag, Result, flag, usage};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const SET: Flag = flag(
    "set",
    "KEY=VALUE,...",
    "",
    "Change a setting; several values sweep it. Repeat it for others",
);

/// One value for each setting.
pub type Settings = BTreeMap<String, String>;

pub fn as_number(value: &str) -> Option<f64> {
    value.parse().ok().filter(|number: &f64| number.abs() < 1e15)
}

/// One value or more for each setting.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SettingGrid(pub BTreeMap<String, Vec<String>>);

impl SettingGrid {
    pub fn defaults(scenario: &Scenario) -> Self {
        Self(
            scenario
                .settings
                .iter()
                .map(|(key, value)| (key.clone(), vec![value.0.clone()]))
                .collect(),
        )
    }

    /// In `a=1,2,b=3`, a piece with an `=` begins another setting.
    pub fn read(args: &Args, scenario: &Scenario) -> Result<Self> {
        let mut given: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for text in args.all(SET) {
            let mut current = None;
            for piece in text.split(',').map(str::trim) {
                let (key, value) = match (piece.split_once('='), current) {
                    (Some((key, value)), _) => (key.trim(), value.trim()),
                    (None, Some(key)) if !piece.is_empty() => (key, piece),
                    (None, _) => return usage(format!("{SET} '{text}': expected KEY=VALUE,...")),
                };
                if !scenario.settings.contains_key(key) {
                    let known: Vec<_> = scenario.settings.keys().map(String::as_str).collect();
                    let known = if known.is_empty() { "none".into() } else { known.join(", ") };
                    return usage(format!(
                        "{SET}: there is no setting '{key}'; the scenario has {known}"
                    ));
                }
                current = Some(key);
                let values = given.entry(key.into()).or_default();
                if !values.iter().any(|known| known == value) {
                    values.push(value.into());
                }
            }
        }
        let mut grid = Self::defaults(scenario);
        grid.0.extend(given);
        Ok(grid)
    }

    pub fn count(&self) -> usize {
        self.0.values().map(Vec::len).fold(1, usize::saturating_mul)
    }

    /// The settings that have several values.
    pub fn swept(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|(_, values)| values.len() > 1).map(|(key, _)| key)
    }

    /// The first of those whose values are numbers.
    pub fn swept_number(&self) -> Option<&String> {
        self.swept().find(|key| self.0[*key].iter().all(|value| as_number(value).is_some()))
    }

    pub fn combinations(&self) -> Vec<Settings> {
        let mut all = vec![Settings::new()];
        for (key, values) in &self.0 {
            let mut longer = Vec::new();
            for settings in all {
                for value in values {
                    let mut settings = settings.clone();
                    settings.insert(key.clone(), value.clone());
                    longer.push(settings);
                }
            }
            all = longer;
        }
        all
    }
}
