//! The flags for tokens and TLS.

use kvnode_detector::secure::Security;
use kvnode_detector::secure::flags::token_source;
use kvnode_detector::secure::tls_settings::{TlsMode, TlsSettings};
use kvnode_support::cli::{Args, Exit, Flag, Result, flag, switch, usage};
use std::io;
use std::path::PathBuf;

const CLUSTER_TOKEN_FILE: Flag = flag(
    "cluster_token_file",
    "FILE",
    "",
    "The secrets that members, or a leader and its workers, share, one a line [default: $KVNODE_CLUSTER_TOKEN]",
);
pub(super) const CLIENT_TOKEN_FILE: Flag = flag(
    "client_token_file",
    "FILE",
    "",
    "The secrets for clients [default: $KVNODE_CLIENT_TOKEN]",
);
pub(super) const READ_TOKEN_FILE: Flag = flag(
    "read_token_file",
    "FILE",
    "",
    "The secrets for clients that may only read [default: $KVNODE_READ_TOKEN]",
);
pub(super) const INSECURE: Flag =
    switch("insecure", "Serve other hosts without tokens; for a pair, GET and SET");
const TLS_CERT_FILE: Flag =
    flag("tls_cert_file", "FILE", "", "This node's certificate, in PEM; it turns TLS on");
const TLS_KEY_FILE: Flag = flag("tls_key_file", "FILE", "", "The certificate's private key");
const TLS_CA_FILE: Flag =
    flag("tls_ca_file", "FILE", "", "The authorities that sign nodes' certificates");
const TLS_PEER_NAME: Flag = flag(
    "tls_peer_name",
    "NAME",
    "",
    "A name in every node's certificate, checked in place of its host",
);
const TLS_MODE: Flag = flag(
    "tls_mode",
    "MODE",
    "require",
    "accept, call or require: the steps by which running nodes turn TLS on",
);

pub(super) const FLAGS: &[Flag] = &[
    CLUSTER_TOKEN_FILE,
    CLIENT_TOKEN_FILE,
    READ_TOKEN_FILE,
    INSECURE,
    TLS_CERT_FILE,
    TLS_KEY_FILE,
    TLS_CA_FILE,
    TLS_PEER_NAME,
    TLS_MODE,
];

const TLS_MODES: &[(&str, TlsMode)] =
    &[("accept", TlsMode::Accept), ("call", TlsMode::Call), ("require", TlsMode::Require)];

fn tls(args: &Args) -> Result<Option<TlsSettings>> {
    let files = [TLS_CERT_FILE, TLS_KEY_FILE, TLS_CA_FILE];
    let mut all = files.into_iter().chain([TLS_PEER_NAME, TLS_MODE]);
    let Some(given) = all.find(|&flag| args.has(flag)) else { return Ok(None) };
    let [cert, key, ca] = files.map(|flag| match args.text(flag) {
        Some(path) => Ok(PathBuf::from(path)),
        None => usage(format!("{given} needs {flag} too")),
    });
    let settings = TlsSettings::new(cert?, key?, ca?).mode(args.choice(TLS_MODE, TLS_MODES)?);
    Ok(Some(TlsSettings { peer_name: args.optional(TLS_PEER_NAME)?, ..settings }))
}

pub(super) fn read(args: &Args) -> Result<Security> {
    Ok(Security {
        cluster_tokens: token_source(args, CLUSTER_TOKEN_FILE, "KVNODE_CLUSTER_TOKEN"),
        client_tokens: token_source(args, CLIENT_TOKEN_FILE, "KVNODE_CLIENT_TOKEN"),
        read_tokens: token_source(args, READ_TOKEN_FILE, "KVNODE_READ_TOKEN"),
        tls: tls(args)?,
        insecure: args.on(INSECURE)?,
        is_exposed: false,
    })
}

/// Credentials that cannot go together are a usage error, and a bad file is a failure.
pub(super) fn refusal(error: io::Error) -> Exit {
    match error.kind() {
        io::ErrorKind::InvalidInput => Exit::Usage(error.to_string()),
        _ => Exit::Failed(error.to_string()),
    }
}
