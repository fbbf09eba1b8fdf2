//! HMAC-SHA-256 and nonces, by ring.

use ring::hmac;
use std::io;

/// A token, made ready to compute message authentication codes (MACs).
#[derive(Clone)]
pub(super) struct MacKey(hmac::Key);

fn first_128_bits(bytes: &[u8]) -> u128 {
    bytes[..16].iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

impl MacKey {
    pub(super) fn new(token: &str) -> Result<Self, String> {
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes())))
    }

    /// The first 128 bits of the MAC of both parts together.
    pub(super) fn sign(&self, context: &str, message: &[u8]) -> u128 {
        let mut mac = hmac::Context::with_key(&self.0);
        mac.update(context.as_bytes());
        mac.update(message);
        first_128_bits(mac.sign().as_ref())
    }
}

pub(super) fn nonce() -> io::Result<u128> {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new());
    let random = random.map_err(|_| io::Error::other("the kernel gives no random numbers"))?;
    Ok(u128::from_be_bytes(random.expose()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_hmac_sha_256_cut_to_128_bits() {
        // From: printf 'call 0\n{}' | openssl dgst -sha256 -hmac secret
        assert_eq!(
            MacKey::new("secret").unwrap().sign("call 0\n", b"{}"),
            0xb1d32b90d0c4dd290781c3c15c808d50
        );
    }
}
