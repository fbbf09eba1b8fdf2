//! How late timers wake on this machine (`floor`).

pub mod floor;
