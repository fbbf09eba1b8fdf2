//! The network between the nodes of a trial.

use super::fault::Fault;
use super::setup::join;
use kvnode_values::millis::Millis;
use serde::{Deserialize, Serialize};

/// What happens to each packet, in each direction. Packets stay in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Link {
    pub delay_ms: f64,
    /// A uniform extra delay, from 0 to this.
    pub jitter_ms: f64,
    /// The chance that a packet, and all behind it, is held for `stall_ms`.
    pub stall_rate: f64,
    pub stall_ms: f64,
    /// Absent unless asked for, so that other links are stored as they always were.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outages: Option<RepeatedOutages>,
    /// Set if it is the switch of a private network, which has neither stalls nor repeated outages.
    /// Otherwise it is a TCP proxy, which cannot lose single packets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss_rate: Option<f64>,
}

/// Spells in which a link loses every packet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RepeatedOutages {
    pub length_ms: Millis,
    /// The mean time from the start of one to the start of the next.
    pub every_ms: Millis,
}

impl Link {
    pub fn is_direct(&self) -> bool {
        *self == Self::default()
    }

    pub fn is_switched(&self) -> bool {
        self.loss_rate.is_some()
    }

    /// Empty if it is direct.
    pub fn describe(&self) -> String {
        let Self { delay_ms, jitter_ms, stall_rate, stall_ms, outages, loss_rate } = *self;
        join([
            self.is_switched().then(|| "private network".into()),
            (delay_ms > 0.0).then(|| format!("delay {delay_ms} ms")),
            (jitter_ms > 0.0).then(|| format!("jitter {jitter_ms} ms")),
            loss_rate.filter(|&rate| rate > 0.0).map(|rate| format!("loss rate {rate}")),
            (stall_rate > 0.0).then(|| format!("stalls of {stall_ms} ms at rate {stall_rate}")),
            outages.map(|RepeatedOutages { length_ms, every_ms }| {
                format!("outages of {length_ms} ms every {every_ms} ms")
            }),
        ])
    }

    /// How long after a ping is sent the fault can still keep it from being answered. A packet is lost as
    /// it enters the link, so most faults act when the ping has reached B.
    pub fn delay_to_ms(&self, fault: Fault) -> f64 {
        if fault == Fault::OneWayIn { 0.0 } else { self.typical_delay_ms() }
    }

    /// One way, leaving out stalls, which move a median little.
    pub fn typical_delay_ms(&self) -> f64 {
        self.delay_ms + self.jitter_ms / 2.0
    }
}
