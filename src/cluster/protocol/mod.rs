//! The cluster's protocols, with no threads, clock or I/O. Time, randomness and storage are passed
//! in, so the same code runs in a member, in the simulation and in the fuzzer.

pub(crate) mod checksum;
pub(crate) mod counter;
pub(crate) mod envelope;
pub(crate) mod error;
pub(crate) mod membership;
pub(crate) mod note;
pub(crate) mod replication;
pub(crate) mod uid;
