//! Tags: a few short labels that say what a member, a guest or a worker is.

use super::text::clip;
use serde::de::{Error as _, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

const MAX_TAGS: usize = 32;
const MAX_NAME_BYTES: usize = 64;
/// Names and values together. Tags travel with heartbeats and gossip, so they must stay small.
const MAX_BYTES: usize = 512;

/// Labels such as `role=web`, in order of name.
///
/// There are at most 32, with 512 bytes of names and values in all. A name has 1 to 64 ASCII
/// letters, digits or any of `_-./`. A value is any text without control characters.
///
/// ```
/// use kvnode::Tags;
///
/// let tags = Tags::new([("role", "web")])?.with("port", "8080")?;
/// assert_eq!(tags.get("role"), Some("web"));
/// assert_eq!(tags.to_string(), "port=8080,role=web");
/// assert!(tags.with("two words", "").is_err());
/// # Ok::<(), kvnode::TagError>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tags(
    /// One `name=value` a line, so that a timing thread copies and compares them without allocating.
    Option<Arc<str>>,
);

/// Why tags are not acceptable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TagError(String);

impl fmt::Display for TagError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for TagError {}

pub fn check_name(name: &str) -> Result<(), TagError> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte);
    if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain) {
        return Ok(());
    }
    Err(TagError(format!(
        "the tag name '{}' must be 1 to {MAX_NAME_BYTES} ASCII letters, digits or any of _-./",
        clip(name, MAX_NAME_BYTES)
    )))
}

impl Tags {
    /// From names and values. If a name is repeated, its last value counts.
    pub fn new(
        pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Self, TagError> {
        let pairs: Vec<_> = pairs.into_iter().collect();
        Self::checked(pairs.iter().map(|(name, value)| (name.as_ref(), value.as_ref())).collect())
    }

    fn checked(tags: BTreeMap<&str, &str>) -> Result<Self, TagError> {
        for (name, value) in &tags {
            check_name(name)?;
            if value.contains(char::is_control) {
                return Err(TagError(format!("the tag {name} has a control character in it")));
            }
        }
        let bytes: usize = tags.iter().map(|(name, value)| name.len() + value.len()).sum();
        if tags.len() > MAX_TAGS {
            return Err(TagError(format!("{} tags are too many (limit {MAX_TAGS})", tags.len())));
        } else if bytes > MAX_BYTES {
            return Err(TagError(format!(
                "the tags' names and values take {bytes} bytes (limit {MAX_BYTES})"
            )));
        }
        let lines: Vec<_> = tags.iter().map(|(name, value)| format!("{name}={value}")).collect();
        Ok(Self((!lines.is_empty()).then(|| lines.join("\n").into())))
    }

    /// From words like `role=web`, as on a command line.
    #[doc(hidden)]
    pub fn from_words<'a>(words: impl Iterator<Item = &'a str>) -> Result<Self, TagError> {
        let split = |word: &'a str| {
            word.split_once('=').ok_or_else(|| {
                TagError(format!("'{}' must be NAME=VALUE, like role=web", clip(word, 64)))
            })
        };
        Self::checked(words.map(split).collect::<Result<_, _>>()?)
    }

    /// The same tags, with one added or changed.
    pub fn with(&self, name: &str, value: &str) -> Result<Self, TagError> {
        Self::new(self.iter().chain([(name, value)]))
    }

    /// These tags, with whatever changed from `before` to `after` changed in the same way.
    #[doc(hidden)]
    pub fn changed_like(&self, before: &Self, after: &Self) -> Result<Self, TagError> {
        let is_changed = |name: &str| before.get(name) != after.get(name);
        let kept = self.iter().filter(|(name, _)| !is_changed(name));
        Self::new(kept.chain(after.iter().filter(|(name, _)| is_changed(name))))
    }

    /// The value of the tag with this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    /// Each name and its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().flat_map(|text| text.split('\n')).filter_map(|line| line.split_once('='))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl fmt::Display for Tags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.as_deref().unwrap_or_default().replace('\n', ","))
    }
}

impl fmt::Debug for Tags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

impl Serialize for Tags {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Tags {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_map(TagsVisitor)
    }
}

/// What a heartbeat has in its field `tags`. Programs could send anything there before it had a
/// meaning, and their heartbeats must still count.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(untagged)]
pub enum StatedTags {
    /// Nothing.
    #[default]
    Unstated,
    /// An object.
    Stated(Tags),
    /// Anything else, which is passed over with a warning.
    Foreign,
}

impl StatedTags {
    pub const FOREIGN_WARNING: &str = "the field tags is ignored unless it is an object of strings";

    pub fn get(&self) -> Option<&Tags> {
        if let Self::Stated(tags) = self { Some(tags) } else { None }
    }

    pub fn is_none(&self) -> bool {
        self.get().is_none()
    }
}

impl<'de> Deserialize<'de> for StatedTags {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        match <&RawValue>::deserialize(source)?.get() {
            "null" => Ok(Self::Unstated),
            json if !json.starts_with('{') => Ok(Self::Foreign),
            json => serde_json::from_str(json).map(Self::Stated).map_err(|error| {
                // Its place counts from the start of the field, and would mislead.
                let why = error.to_string();
                D::Error::custom(why.rsplit_once(" at line ").map_or(&*why, |(cause, _)| cause))
            }),
        }
    }
}

/// Reads a JSON object of strings, and stops at the first tag too many.
struct TagsVisitor;

impl<'de> Visitor<'de> for TagsVisitor {
    type Value = Tags;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"tags as an object of strings, like {"role":"web"}"#)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Tags, A::Error> {
        let mut pairs: Vec<(String, String)> = Vec::new();
        while let Some(pair) = map.next_entry()? {
            if pairs.len() == MAX_TAGS {
                return Err(A::Error::custom(format!("too many tags (limit {MAX_TAGS})")));
            }
            pairs.push(pair);
        }
        Tags::new(pairs).map_err(A::Error::custom)
    }
}

/// Picks those who have certain tags. With no terms it picks everyone.
#[derive(Debug, Default)]
pub struct TagFilter(Vec<FilterTerm>);

/// `role=web`, or `role` alone for any value.
#[derive(Debug)]
struct FilterTerm {
    name: String,
    value: Option<String>,
}

impl TagFilter {
    pub fn require(&mut self, term: &str) -> Result<(), TagError> {
        let (name, value) = match term.split_once('=') {
            Some((name, value)) => (name, Some(value.into())),
            None => (term, None),
        };
        check_name(name)?;
        self.0.push(FilterTerm { name: name.into(), value });
        Ok(())
    }

    pub fn matches(&self, tags: &Tags) -> bool {
        self.0.iter().all(|FilterTerm { name, value }| {
            tags.get(name).is_some_and(|held| value.as_ref().is_none_or(|wanted| wanted == held))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::Rng;

    #[test]
    fn each_limit_is_exact() {
        let numbered = |count| Tags::new((0..count).map(|n| (format!("t{n}"), "")));
        assert!(numbered(32).is_ok() && numbered(33).is_err());
        let sized = |name, value| Tags::new([("n".repeat(name), "v".repeat(value))]);
        assert!(sized(64, 448).is_ok() && sized(64, 449).is_err() && sized(65, 0).is_err());
        assert!(sized(0, 1).is_err());
    }

    #[test]
    fn any_tags_are_refused_or_come_back_the_same_from_words_and_from_json() {
        const PIECES: [&str; 12] =
            ["a", "b", "Z", "9", "-", "=", ",", " ", "\n", "\"", "é", "\u{85}"];
        let mut accepted = 0;
        for seed in 0..5000 {
            let mut rng = Rng::new(seed);
            let count = rng.index(4);
            let mut text = |pieces: usize| -> String {
                (0..rng.index(4)).map(|_| PIECES[rng.index(pieces)]).collect()
            };
            let given: BTreeMap<_, _> = (0..count).map(|_| (text(6), text(12))).collect();
            let is_fit = |(name, value): (&String, &String)| {
                !name.is_empty() && !name.contains('=') && !value.contains(['\n', '\u{85}'])
            };
            let json = serde_json::to_string(&given).unwrap();
            let read = serde_json::from_str::<Tags>(&json);
            assert_eq!(read.is_ok(), given.iter().all(is_fit), "seed {seed}: {json}");
            let Ok(tags) = read else { continue };
            accepted += given.len();
            assert_eq!(serde_json::to_string(&tags).unwrap(), json);
            let words: Vec<_> = given.iter().map(|(n, value)| format!("{n}={value}")).collect();
            assert_eq!(Tags::from_words(words.iter().map(String::as_str)), Ok(tags));
        }
        assert!(accepted > 500, "{accepted}");
    }
}
