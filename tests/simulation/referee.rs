//! Judges each death when it is declared, by what really was so at the time.

use crate::world::{SeenChange, World};
use kvnode_protocol::membership::Status;
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::cause::Cause;
use std::collections::BTreeMap;

/// Slower messages can make a member look dead.
const PROMPT: Nanos = 50 * MS;

/// A death is wrong if the member and its declarer were running, and had a sound link, for long
/// enough that one could have asked the other.
#[derive(Default)]
pub(crate) struct Referee {
    /// When each link was last faulty, or either end paused or down. The lower place comes first.
    disturbed_until: BTreeMap<(usize, usize), Nanos>,
    /// The process that each place had.
    serials: BTreeMap<usize, u64>,
    judged: usize,
    pub deaths: usize,
}

impl Referee {
    /// Runs the world, and panics at a wrong verdict. Faults may change only between calls.
    pub(crate) fn run(&mut self, world: &mut World, span: Nanos) {
        self.note_faults(world, world.now + span);
        world.run(span);
        // A process may have ended meanwhile.
        self.note_faults(world, world.now);
        let new = &world.changes[self.judged.min(world.changes.len())..];
        for death in new.iter().filter(|change| change.status == Status::Dead && change.was_known) {
            self.deaths += 1;
            let sound_ms = self.sound_for(world, death) / MS;
            assert!(
                sound_ms * MS < time_to_ask(world, death),
                "a member that was healthy for {sound_ms} ms was declared dead: {death:?}"
            );
        }
        self.judged = world.changes.len();
    }

    fn note_faults(&mut self, world: &World, until: Nanos) {
        let trouble_until = |(place, node): (usize, &crate::node::SimNode)| match &node.process {
            None => until,
            Some(process) => {
                let is_new = self.serials.insert(place, process.serial) != Some(process.serial);
                process.paused_until.max(node.proxy_down_until).max(if is_new {
                    world.now
                } else {
                    0
                })
            }
        };
        let nodes: Vec<_> = world.nodes.iter().enumerate().map(trouble_until).collect();
        for (a, b) in (0..nodes.len()).flat_map(|b| (0..b).map(move |a| (a, b))) {
            let is_faulty = |link| {
                world.cuts.contains(&link)
                    || world.rejects.contains(&link)
                    || world.loss_on(link) > 0.0
            };
            let is_sound = !is_faulty((a, b)) && !is_faulty((b, a)) && world.max_delay <= PROMPT;
            let disturbed = self.disturbed_until.entry((a, b)).or_default();
            *disturbed =
                (*disturbed).max(nodes[a]).max(nodes[b]).max(if is_sound { 0 } else { until });
        }
    }

    /// For how long the member and its declarer could have talked. 0 if the member was wiped.
    fn sound_for(&self, world: &World, death: &SeenChange) -> Nanos {
        let place = world.nodes.iter().position(|node| node.uid() == death.member);
        let link = place.map(|place| (place.min(death.observer), place.max(death.observer)));
        link.map_or(0, |link| death.at.saturating_sub(self.disturbed_until[&link]))
    }
}

/// The wait for one probe, and a few ticks.
fn time_to_ask(world: &World, death: &SeenChange) -> Nanos {
    let observer = &world.nodes[death.observer].config;
    match death.cause {
        Some(Cause::Counter) => 3 * observer.interval / 2,
        _ => 600 * MS,
    }
}
