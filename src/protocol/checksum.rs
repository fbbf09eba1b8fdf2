//! A short stand-in for a large state, so that two nodes can tell cheaply that they agree.

use super::uid::Uid;
use serde::{Deserialize, Serialize};

const OFFSET: u128 = 0x6c62_272e_07bb_0142_62b8_2175_6295_c58d;
const PRIME: u128 = 1 << 88 | 0x13b;

/// FNV-1a in 128 bits, which is the same in every build. It is written as a uid is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checksum(Uid);

impl Checksum {
    pub(crate) fn of(bytes: impl IntoIterator<Item = u8>) -> Self {
        let step = |hash: u128, byte| (hash ^ u128::from(byte)).wrapping_mul(PRIME);
        Self(Uid(bytes.into_iter().fold(OFFSET, step)))
    }

    /// Folded into 64 bits, for use as a hash.
    pub(crate) fn bits(self) -> u64 {
        (self.0.0 >> 64) as u64 ^ self.0.0 as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_known_value_of_fnv_1a() {
        assert_eq!(Checksum::of(*b"a").0.to_string(), "d228cb696f1a8caf78912b704e4a8964");
    }
}
