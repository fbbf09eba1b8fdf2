//! The output of `mtr --raw`, which probes each hop of a route once a round.

use super::flags::TraceHints;
use super::peers::PeerFilter;
use super::reply::{Recorder, Run, Trace, round_trip_ms};
use super::stamp;
use kvnode_support::cli::{Result, failed};
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::Path;

/// What a line says of a hop.
enum News<'a> {
    Sent {
        probe: u16,
    },
    /// Its replies come from here, until another such line.
    Address(IpAddr),
    Name(&'a str),
    Reply {
        micros: f64,
        probe: Option<u16>,
    },
}

/// Hops count from 0.
fn parse(line: &str) -> Option<(u8, News<'_>)> {
    let mut words = line.split_whitespace();
    let (kind, hop, value) = (words.next()?, words.next()?.parse().ok()?, words.next()?);
    let news = match kind {
        "x" => News::Sent { probe: value.parse().ok()? },
        "h" => News::Address(value.parse().ok()?),
        "d" => News::Name(value),
        "p" => News::Reply {
            micros: value.parse().ok()?,
            probe: words.next().and_then(|it| it.parse().ok()),
        },
        _ => return None,
    };
    Some((hop, news))
}

pub(super) fn is_its_output(head: &[&str]) -> bool {
    2 * head.iter().filter(|line| parse(line).is_some()).count() > head.len()
}

/// One address's reply in one round.
#[derive(Clone, Copy)]
struct Answer {
    hop: u8,
    at: Option<i64>,
    round_trip_ms: Option<f32>,
}

/// What a file shows of a route, which may change.
#[derive(Default)]
struct Route {
    /// How many probes each round has.
    rounds: Vec<u32>,
    /// By address and round. Of several, it is the nearest hop's: the destination, or a router that
    /// reports an outage, also answers the probes that were to go further.
    answers: BTreeMap<IpAddr, BTreeMap<usize, Answer>>,
    names: HashMap<IpAddr, String>,
}

impl Route {
    fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Self> {
        let mut route = Self::default();
        let (mut first_hop, mut addresses, mut round_of_probe) =
            (None, HashMap::new(), HashMap::new());
        notes.extend(stamp::read_lines(path, hints, |at, line| {
            let Some((hop, news)) = parse(line) else { return Ok(()) };
            match (news, addresses.get(&hop)) {
                (News::Sent { probe }, _) => {
                    if first_hop.is_none_or(|first| hop <= first) {
                        first_hop = Some(hop);
                        route.rounds.push(0);
                    }
                    let round = route.rounds.len() - 1;
                    route.rounds[round] += 1;
                    round_of_probe.insert(probe, round);
                }
                (News::Address(address), _) => drop(addresses.insert(hop, address)),
                (News::Name(name), Some(&address)) => {
                    drop(route.names.insert(address, name.into()))
                }
                (News::Reply { micros, probe }, Some(&address)) if first_hop.is_some() => {
                    let round = probe.and_then(|probe| round_of_probe.remove(&probe));
                    let round = round.ok_or("a reply to no probe; the line may be cut short")?;
                    let answer = Answer { hop, at, round_trip_ms: round_trip_ms(micros / 1000.0) };
                    let kept =
                        route.answers.entry(address).or_default().entry(round).or_insert(answer);
                    if hop < kept.hop {
                        *kept = answer;
                    }
                }
                _ => {}
            }
            Ok(())
        })?);
        Ok(route)
    }

    /// The address that `--peer` names, or else the furthest that answers.
    fn choose(&self, path: &Path, hints: &TraceHints) -> Result<Option<IpAddr>> {
        let mut addresses: Vec<_> = self.answers.keys().copied().collect();
        if hints.peer.is_some() {
            let mut peers = PeerFilter::new(hints.peer.as_deref());
            let name = |address: &IpAddr| self.names.get(address).map_or("", String::as_str);
            addresses.retain(|address| peers.keeps(&address.to_string(), &[name(address)]));
            peers.finish(path)?;
        }
        // A reply or two from further on may be a nearer router's, whose own probe was lost.
        let reach = |address: &IpAddr| {
            let mut hops: Vec<_> = self.answers[address].values().map(|it| it.hop).collect();
            hops.sort_unstable();
            (hops[hops.len().saturating_sub(3)], hops.len())
        };
        Ok(addresses.into_iter().max_by_key(reach))
    }

    fn run_of(&self, answers: &BTreeMap<usize, Answer>) -> Run {
        let (mut run, mut seq) = (Run::default(), 0u32);
        for round in 0..self.rounds.len() {
            // It spaces its probes by the count of the round before, so a round that goes further,
            // as one does in an outage, takes longer.
            let intervals = match self.rounds[..round] {
                [.., earlier, latest] if run.lost_after.count > 0 => latest.div_ceil(earlier),
                _ => 1,
            };
            seq = seq.wrapping_add(intervals);
            let answer = answers.get(&round);
            match answer.map(|answer| run.add_line(answer.at, seq, answer.round_trip_ms)) {
                Some(Ok(())) => run.lost_after.may_be_late = true,
                _ => run.add_losses(intervals.into(), None),
            }
        }
        run
    }
}

pub(super) fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Trace> {
    let route = Route::read(path, hints, notes)?;
    if route.rounds.is_empty() {
        return failed(format!(
            "{} is of an mtr that does not list the probes it sends, so it cannot show the lost ones",
            path.display()
        ));
    }
    let peer = route.choose(path, hints)?;
    let no_answers = BTreeMap::new();
    let answers = peer.map_or(&no_answers, |peer| &route.answers[&peer]);
    let hop = answers.values().map(|answer| u16::from(answer.hop) + 1).min();
    Ok(Trace {
        format: format!(
            "the output of mtr --raw{}",
            hop.map_or(String::new(), |hop| format!(", hop {hop}"))
        ),
        peer: peer.map(|address| address.to_string()),
        recorder: Recorder::STEADY,
        runs: vec![route.run_of(answers)],
    })
}
