//! The answering end of the proof of a token: it takes the handshake, and then checks each line.

use crate::secure::credentials::Keyring;
use crate::secure::signer::{Signer, WRONG_TOKEN};
use crate::secure::token::TokenKind;
use std::sync::Arc;

/// Which line a gate waits for.
#[derive(Clone, Copy, Default, PartialEq)]
enum Awaited {
    Greeting,
    Proof,
    #[default]
    Request,
}

/// One connection's way in. A caller that offers no token passes too, and `token` then says so. The
/// default gate knows of no tokens.
#[derive(Default)]
pub struct Gate {
    keyring: Option<Arc<Keyring>>,
    kinds: &'static [TokenKind],
    awaited: Awaited,
    signer: Option<Signer>,
}

impl Gate {
    /// It takes tokens of these kinds.
    pub fn new(keyring: &Arc<Keyring>, kinds: &'static [TokenKind]) -> Self {
        let keyring = Some(keyring.clone());
        Self { keyring, kinds, awaited: Awaited::Greeting, signer: None }
    }

    /// True for a request; false for a line of the handshake, whose answer it adds to `reply`. After an
    /// error, which is for the caller, the connection must close.
    ///
    /// A request may come ahead of the proof, so that a ping need not wait. It has no token behind it.
    pub fn admit(&mut self, line: &[u8], reply: &mut Vec<u8>) -> Result<bool, String> {
        let awaited = std::mem::take(&mut self.awaited);
        if let Some(signer) = &mut self.signer {
            return if signer.verify(line) {
                Ok(awaited == Awaited::Request)
            } else if awaited == Awaited::Proof && signer.verify_early(line) {
                self.awaited = awaited;
                Ok(true)
            } else {
                Err(WRONG_TOKEN.into())
            };
        }
        let Some(keyring) = self.keyring.as_ref().filter(|_| awaited == Awaited::Greeting) else {
            return Ok(true);
        };
        self.signer = Signer::answer(keyring, self.kinds, line)?;
        if let Some(signer) = &mut self.signer {
            signer.challenge(reply).map_err(|error| error.to_string())?;
            self.awaited = Awaited::Proof;
        }
        Ok(self.signer.is_none())
    }

    /// Whether the caller and this end sign their lines.
    pub fn is_signed(&self) -> bool {
        self.signer.is_some()
    }

    pub fn is_in_handshake(&self) -> bool {
        self.awaited != Awaited::Request
    }

    /// The kind of token that the caller has proven, if that is still accepted.
    pub(crate) fn token(&self) -> Option<TokenKind> {
        self.signer.as_ref().filter(|_| !self.is_in_handshake())?.proven_kind()
    }

    /// Whether the caller lacks a token that this node asks for.
    pub fn is_stranger(&self) -> bool {
        let has_tokens = |keyring: &Arc<Keyring>| {
            let credentials = keyring.current();
            self.kinds.iter().any(|&kind| !credentials.tokens(kind).is_empty())
        };
        self.token().is_none() && self.keyring.as_ref().is_some_and(has_tokens)
    }

    /// Signs the last line of `out`, if one begins at `start`, for a caller that signs its own.
    pub fn sign(&mut self, out: &mut Vec<u8>, start: usize) {
        if let Some(signer) = self.signer.as_mut().filter(|_| out.len() > start) {
            signer.sign(out, start);
        }
    }
}
