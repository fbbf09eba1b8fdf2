//! The proof of a token, with someone between the two ends who does not know it.

use kvnode_detector::secure::Security;
use kvnode_detector::secure::credentials::Keyring;
use kvnode_detector::secure::signer::Signer;
use kvnode_detector::secure::token::TokenKind;
use kvnode_detector::wire::gate::Gate;
use std::sync::{Arc, LazyLock};

static KEYRING: LazyLock<Arc<Keyring>> =
    LazyLock::new(|| Keyring::load(Security::default().cluster_token("unknown"), None).unwrap());

/// Each line goes to both ends. `@` stands for the caller's real greeting and `$` for the real challenge, so
/// that they can be repeated, altered and sent back. The caller's proof is never passed on.
pub fn tampered(input: &[u8]) {
    let mut greeting = b"{\"type\":\"HELLO\"}\n".to_vec();
    let mut caller = Signer::call(&KEYRING, &mut greeting).unwrap().unwrap();
    let mut gate = Gate::new(&KEYRING, &[TokenKind::Cluster]);
    let mut challenge = Vec::new();
    for line in input.split(|&byte| byte == b'\n').take(20) {
        let expand = |byte| match byte {
            b'@' => greeting.trim_ascii().to_vec(),
            b'$' => challenge.trim_ascii().to_vec(),
            other => vec![other],
        };
        let line: Vec<u8> = line.iter().copied().flat_map(expand).collect();
        assert!(caller.prove(&line).is_none() || !challenge.is_empty());
        let admitted = gate.admit(&line, &mut challenge);
        assert!(admitted.is_err() || gate.is_stranger());
        if admitted.is_err() {
            return;
        }
    }
}
