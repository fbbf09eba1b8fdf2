//! The flags of `fdlab kv`. `fdlab workers` has the same `--timeout_ms`.

use kvnode::internal::base::cli::{Flag, flag};

pub(super) const KV_ADDR: Flag = flag("addr", "HOST:PORT", "127.0.0.1:8001", "The node");
pub(super) const TIMEOUT_MS: Flag = flag("timeout_ms", "MS", "5000", "How long to wait for it");
pub(super) const TOKEN_FILE: Flag =
    flag("token_file", "FILE", "", "A member's client token [default: $KVNODE_CLIENT_TOKEN]");
pub(super) const LEASE: Flag = flag(
    "lease",
    "NODE_KEY",
    "",
    "With set: give the key this leaseholder; 0 is the member called",
);
