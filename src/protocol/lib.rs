//! The cluster's protocols, with no threads, clock or I/O. Time, randomness and storage are passed
//! in, so the same code runs in a member, in the simulation and in the fuzzer.
#![cfg(feature = "default")]

pub(crate) mod checksum;
pub mod counter;
pub mod envelope;
pub mod error;
pub mod membership;
pub mod note;
pub mod replication;
pub mod uid;
