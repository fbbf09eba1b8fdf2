//! Proving a shared token without sending it, and signing each line with it.
//!
//! This is three-pass mutual authentication by HMAC. The caller greets with a nonce, the other end
//! challenges with a nonce of its own, and the caller sends a proof. Every line, these included,
//! ends in a MAC over its direction, the nonces so far, its number and its text. So no line is of use
//! on another connection, in another place, or sent back. docs/protocol.md has the format.

use super::credentials::Keyring;
use super::mac;
use super::token::{MAX_TOKENS, TokenKind};
use serde::Deserialize;
use std::io::{self, Write};
use std::sync::Arc;

const NONCE_DIGITS: usize = 32;
const MAC_FIELD: &str = r#","mac":""#;
pub const WRONG_TOKEN: &str = "the token is wrong or missing; give both ends the same one";

/// What is read of a line of the handshake.
#[derive(Deserialize)]
struct HandshakeLine<'a> {
    #[serde(rename = "type")]
    kind: &'a str,
    nonce: &'a str,
}

/// The nonce, if the line is of one of these types and has one.
fn nonce_in(line: &[u8], kinds: &[&str]) -> Option<u128> {
    let HandshakeLine { kind, nonce } = serde_json::from_slice(line).ok()?;
    u128::from_str_radix(nonce, 16).ok().filter(|_| kinds.contains(&kind))
}

/// Splits a line into the text that is signed and its MACs.
fn split(line: &[u8]) -> Option<(&str, impl Iterator<Item = u128> + Clone)> {
    let line = std::str::from_utf8(line).ok()?;
    let (text, macs) = line.strip_suffix("\"}")?.rsplit_once(MAC_FIELD)?;
    let macs = macs.split(' ').take(MAX_TOKENS);
    Some((text, macs.filter_map(|mac| u128::from_str_radix(mac, 16).ok())))
}

/// What a MAC covers beside its line.
fn context(by_caller: bool, nonces: &str, number: u64) -> String {
    format!("{} {nonces} {number}\n", if by_caller { "call" } else { "answer" })
}

/// One end of a connection whose lines are signed.
///
/// It signs with every token of its kind, and accepts any, as they are at that moment. So a rotation
/// breaks no connection, and a token that is removed is refused at once.
pub struct Signer {
    keyring: Arc<Keyring>,
    kind: TokenKind,
    is_caller: bool,
    nonces: String,
    sent: u64,
    received: u64,
    /// The tokens that the other end has last signed with. The rest are empty.
    proven: Box<[String; MAX_TOKENS]>,
}

impl Signer {
    fn new(keyring: &Arc<Keyring>, kind: TokenKind, is_caller: bool, nonce: u128) -> Self {
        let (keyring, nonces, proven) =
            (keyring.clone(), format!("{nonce:032x}"), Default::default());
        Self { keyring, kind, is_caller, nonces, sent: 0, received: 0, proven }
    }

    /// Adds a nonce and a MAC to the line `greeting`, unless there is no cluster token.
    pub fn call(keyring: &Arc<Keyring>, greeting: &mut Vec<u8>) -> io::Result<Option<Self>> {
        if keyring.current().tokens(TokenKind::Cluster).is_empty() {
            return Ok(None);
        }
        let mut signer = Self::new(keyring, TokenKind::Cluster, true, mac::nonce()?);
        greeting.truncate(greeting.len() - "}\n".len());
        writeln!(greeting, r#","nonce":"{}"}}"#, signer.nonces)?;
        signer.sign(greeting, 0);
        Ok(Some(signer))
    }

    /// Takes a connection's first line. `None` if that is no greeting with a nonce.
    pub(crate) fn answer(
        keyring: &Arc<Keyring>,
        kinds: &[TokenKind],
        line: &[u8],
    ) -> Result<Option<Self>, &'static str> {
        let Some(nonce) = nonce_in(line, &["HELLO", "PEER_HELLO"]) else { return Ok(None) };
        let signers = kinds.iter().map(|&kind| Self::new(keyring, kind, false, nonce));
        let mut accepting = signers.filter_map(|mut signer| signer.verify(line).then_some(signer));
        accepting.next().map(Some).ok_or(WRONG_TOKEN)
    }

    /// Appends the second pass to `out`.
    pub(crate) fn challenge(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        let (nonce, start) = (format!("{:032x}", mac::nonce()?), out.len());
        self.nonces += &nonce;
        writeln!(out, r#"{{"type":"CHALLENGE","nonce":"{nonce}"}}"#)?;
        self.sign(out, start);
        Ok(())
    }

    /// The third pass, if the line is a challenge from someone who knows the token.
    pub fn prove(&mut self, challenge: &[u8]) -> Option<Vec<u8>> {
        self.nonces += &format!("{:032x}", nonce_in(challenge, &["CHALLENGE"])?);
        let mut proof = b"{\"type\":\"PROOF\"}\n".to_vec();
        self.verify(challenge).then(|| self.sign(&mut proof, 0)).map(|()| proof)
    }

    /// Signs the last line of `out`, which begins at `start`.
    pub fn sign(&mut self, out: &mut Vec<u8>, start: usize) {
        let context = context(self.is_caller, &self.nonces, self.sent);
        self.sent += 1;
        let end = out.len() - "}\n".len();
        out.truncate(end);
        let mut before = MAC_FIELD;
        for key in &self.keyring.current().tokens(self.kind).keys {
            let mac = key.sign(&context, &out[start..end]);
            // Writing to a vector cannot fail.
            let _ = write!(out, "{}{mac:032x}", std::mem::replace(&mut before, " "));
        }
        out.extend_from_slice(b"\"}\n");
    }

    /// Whether this is the other end's next line.
    pub fn verify(&mut self, line: &[u8]) -> bool {
        self.verify_in(&context(!self.is_caller, &self.nonces, self.received), line)
    }

    /// The same for one that the caller sent before it had the challenge. That may be a recording.
    pub(crate) fn verify_early(&mut self, line: &[u8]) -> bool {
        self.verify_in(&context(true, &self.nonces[..NONCE_DIGITS], self.received), line)
    }

    fn verify_in(&mut self, context: &str, line: &[u8]) -> bool {
        let Some((text, macs)) = split(line) else { return false };
        let credentials = self.keyring.current();
        let tokens = credentials.tokens(self.kind);
        let is_right = |key: &mac::MacKey| {
            let right = key.sign(context, text.as_bytes());
            // All 128 bits at once, so that timing does not show how many were right.
            macs.clone().any(|mac| std::hint::black_box(mac ^ right) == 0)
        };
        let matched: [_; MAX_TOKENS] =
            std::array::from_fn(|at| tokens.keys.get(at).is_some_and(is_right));
        if !matched.contains(&true) {
            return false;
        }
        self.received += 1;
        for (at, proven) in self.proven.iter_mut().enumerate() {
            proven.clear();
            proven.push_str(if matched[at] { &tokens.all()[at] } else { "" });
        }
        true
    }

    /// The kind of the other end's token, unless all that it had have been removed since its last line.
    pub(crate) fn proven_kind(&self) -> Option<TokenKind> {
        let credentials = self.keyring.current();
        let tokens = credentials.tokens(self.kind);
        self.proven.iter().any(|token| tokens.contains(token)).then_some(self.kind)
    }
}

#[cfg(all(test, feature = "tokens"))]
mod tests {
    use super::*;
    use crate::secure::Security;
    use kvnode_values::rng::Rng;

    fn keyring(token: &str) -> Arc<Keyring> {
        Keyring::load(Security::default().cluster_token(token), None).unwrap()
    }

    fn greet(token: &str) -> (Signer, Vec<u8>) {
        let mut greeting = b"{\"type\":\"HELLO\"}\n".to_vec();
        (Signer::call(&keyring(token), &mut greeting).unwrap().unwrap(), greeting)
    }

    fn challenge(greeting: &[u8]) -> Result<(Signer, Vec<u8>), &'static str> {
        let server =
            Signer::answer(&keyring("right"), &[TokenKind::Cluster], greeting.trim_ascii());
        let (mut server, mut line) = (server?.unwrap(), Vec::new());
        server.challenge(&mut line).unwrap();
        Ok((server, line.trim_ascii().into()))
    }

    fn connected() -> (Signer, Signer) {
        let (mut caller, greeting) = greet("right");
        let (mut server, line) = challenge(&greeting).unwrap();
        assert!(server.verify(caller.prove(&line).unwrap().trim_ascii()));
        (caller, server)
    }

    fn signed(signer: &mut Signer) -> Vec<u8> {
        let mut line = b"{\"type\":\"X\",\"mac\":\"its own\"}\n".to_vec();
        signer.sign(&mut line, 0);
        line.trim_ascii().into()
    }

    #[test]
    fn neither_end_is_taken_in_by_a_wrong_token_or_a_recording() {
        assert_eq!(challenge(&greet("wrong").1).err(), Some(WRONG_TOKEN));
        let (mut caller, greeting) = greet("right");
        let (_, recorded_challenge) = challenge(&greeting).unwrap();
        let recorded_proof = caller.prove(&recorded_challenge).unwrap();
        assert!(!challenge(&greeting).unwrap().0.verify(recorded_proof.trim_ascii()));
        assert_eq!(greet("right").0.prove(&recorded_challenge), None);
    }

    #[test]
    fn a_line_counts_once_in_its_place_and_in_its_direction() {
        let (mut caller, mut server) = connected();
        let line = signed(&mut caller);
        assert!(server.verify(&line) && !server.verify(&line));
        let (mut caller, mut server) = connected();
        let [_skipped, second] = [(); 2].map(|()| signed(&mut caller));
        assert!(!server.verify(&second));
        let (mut caller, _) = connected();
        caller.received = caller.sent;
        let own = signed(&mut caller);
        assert!(!caller.verify(&own));
    }

    #[test]
    fn a_silent_caller_that_has_proven_two_tokens_outlasts_the_removal_of_either() {
        let path = std::env::temp_dir().join(format!("kvnode-proven-{}", std::process::id()));
        std::fs::write(&path, "old\nnew").unwrap();
        let keyring = Keyring::load(Security::default().cluster_token_file(&path), None).unwrap();
        let mut greeting = b"{\"type\":\"HELLO\"}\n".to_vec();
        Signer::call(&keyring, &mut greeting).unwrap();
        let server = Signer::answer(&keyring, &[TokenKind::Cluster], greeting.trim_ascii());
        let server = server.unwrap().unwrap();
        for (left, is_proven) in [("new", true), ("old", true), ("other", false)] {
            std::fs::write(&path, left).unwrap();
            keyring.reload().unwrap();
            assert_eq!(server.proven_kind().is_some(), is_proven, "{left}");
        }
        std::fs::remove_file(&path).unwrap();
    }

    #[test]
    fn no_change_to_a_line_s_text_passes() {
        let mut rng = Rng::new(1);
        for _ in 0..2000 {
            let (mut caller, mut server) = connected();
            let mut line = signed(&mut caller);
            let at = rng.index(line.len() - 34);
            match rng.below(3) {
                0 => line[at] ^= 1 << rng.below(8),
                1 => _ = line.remove(at),
                _ => line.truncate(at),
            }
            assert!(!server.verify(&line), "{}", String::from_utf8_lossy(&line));
        }
    }
}
