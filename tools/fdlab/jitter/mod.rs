//! How late timers wake on this machine (`floor`).

pub(crate) mod floor;
