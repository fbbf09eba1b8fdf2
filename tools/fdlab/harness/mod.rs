//! Things to try nodes on by hand: a bad link (`proxy`) and a local cluster (`cluster`).

#[cfg(feature = "cluster")]
pub(crate) mod cluster;
#[cfg(feature = "cluster")]
mod local_cluster;
pub(crate) mod proxy;
