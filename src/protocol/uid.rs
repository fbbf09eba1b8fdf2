//! Random 128-bit identities: of a node, of a cluster, and of a version.

use kvnode_values::rng::Rng;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;
use std::str::FromStr;

/// A random 128-bit identity, written as 32 hexadecimal digits.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uid(pub u128);

impl Uid {
    /// A new random one.
    pub fn drawn(rng: &mut Rng) -> Self {
        Self(u128::from(rng.bits()) << 64 | u128::from(rng.bits()))
    }

    /// With the bits that mark a version 4 UUID.
    pub fn v4(self) -> Self {
        Self(self.0 & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62)
    }

    /// In the usual form of a UUID.
    pub fn hyphenated(self) -> String {
        let hex = self.to_string();
        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
    }

    /// `None` unless the text is exactly what `hyphenated` gives.
    pub fn from_hyphenated(text: &str) -> Option<Self> {
        text.replace('-', "").parse().ok().filter(|uid: &Self| uid.hyphenated() == text)
    }
}

impl fmt::Display for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0 >> 96)
    }
}

impl FromStr for Uid {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32);
        parsed.map(Self).ok_or("expected 32 hexadecimal digits")
    }
}

impl Serialize for Uid {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Uid {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        String::deserialize(source)?.parse().map_err(serde::de::Error::custom)
    }
}
