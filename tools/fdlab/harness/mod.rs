//! Things to try nodes on by hand: a bad link (`proxy`) and a local cluster (`cluster`).

#[cfg(feature = "cluster")]
pub mod cluster;
#[cfg(feature = "cluster")]
pub mod cluster_flags;
#[cfg(feature = "cluster")]
mod local_cluster;
pub mod proxy;
