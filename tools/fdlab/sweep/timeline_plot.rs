//! Draws a trial's timeline: a lane each for pings, acks and stalls, and a line for each key moment.

use super::timeline::{Span, Timeline};
use crate::render::chart::{COLOURS, round_ticks};
use crate::render::figure::Figure;
use crate::render::svg::{FAINT, Font, INK, Svg, font};
use fdlab_model::fault::Fault;
use fdlab_model::number::{decimals, duration};

const LEFT: f64 = 76.0;
const WIDTH: f64 = 710.0;
const LABEL_WIDTH: f64 = 140.0;
const PINGS_Y: f64 = 128.0;
const ACKS_Y: f64 = 168.0;
const STALLS_Y: f64 = 200.0;
const AXIS_Y: f64 = 220.0;

/// A vertical line, with its label at the top.
struct KeyMoment {
    name: &'static str,
    at_ms: Option<f64>,
    colour: &'static str,
    dashes: &'static str,
}

pub(super) fn figure(timeline: &Timeline) -> Figure {
    let Timeline { trial, shown_ms, .. } = timeline;
    let timing = trial.timing.unwrap_or_default();
    let subtitle = format!(
        "{}: interval {} ms, timeout {} ms",
        trial.run_id, timing.interval_ms, timing.timeout_ms
    );
    let title = timeline.finding();
    let mut svg =
        Svg::new(LEFT + WIDTH + 30.0, AXIS_Y + 52.0, title.trim_end_matches('.'), &subtitle);
    let x = |ms: f64| {
        LEFT + WIDTH
            * ((ms - shown_ms.start()) / (shown_ms.end() - shown_ms.start())).clamp(0.0, 1.0)
    };
    let [blue, orange, green, pink, ..] = COLOURS;

    let has_fault = trial.fault() != Fault::None;
    if has_fault {
        let end = x(timeline.fault_end_ms.unwrap_or(*shown_ms.end()));
        svg.rect(
            (x(0.0), PINGS_Y - 16.0),
            (end - x(0.0)).max(0.0),
            AXIS_Y - PINGS_Y + 16.0,
            "#f2f2f2",
        );
    }
    for (name, y) in [("Pings", PINGS_Y), ("Acks", ACKS_Y), ("A stalls", STALLS_Y)] {
        svg.line(&[(LEFT, y), (LEFT + WIDTH, y)], "#dddddd", 1.0, "none");
        svg.text((LEFT - 10.0, y), name, font(13.0, "end"));
    }
    svg.line(&[(LEFT, AXIS_Y), (LEFT + WIDTH, AXIS_Y)], INK, 1.0, "none");
    for tick in round_ticks(*shown_ms.start(), *shown_ms.end())
        .into_iter()
        .filter(|ms| shown_ms.contains(ms))
    {
        svg.line(&[(x(tick), AXIS_Y), (x(tick), AXIS_Y + 4.0)], INK, 1.0, "none");
        svg.text((x(tick), AXIS_Y + 14.0), &decimals(tick, 3), font(12.0, "middle"));
    }
    let origin = if has_fault { "fault" } else { "warm-up" };
    svg.text(
        (LEFT + WIDTH / 2.0, AXIS_Y + 36.0),
        &format!("Time after the {origin} (ms)"),
        font(14.0, "middle"),
    );

    for &ms in &timeline.pings_ms {
        svg.line(&[(x(ms), PINGS_Y - 7.0), (x(ms), PINGS_Y + 7.0)], blue, 1.6, "none");
    }
    for &Span { from_ms, until_ms } in &timeline.acks {
        svg.line(
            &[(x(from_ms), PINGS_Y + 7.0), (x(until_ms), ACKS_Y - 7.0)],
            "#bbbbbb",
            1.0,
            "none",
        );
        svg.line(&[(x(until_ms), ACKS_Y - 7.0), (x(until_ms), ACKS_Y + 7.0)], green, 1.6, "none");
    }
    for &Span { from_ms, until_ms } in &timeline.stalls {
        svg.rect((x(from_ms), STALLS_Y - 6.0), (x(until_ms) - x(from_ms)).max(1.5), 12.0, pink);
    }

    let moments = [
        KeyMoment { name: "Verdict", at_ms: timeline.verdict_ms, colour: orange, dashes: "none" },
        KeyMoment { name: "Deadline", at_ms: timeline.deadline_ms, colour: FAINT, dashes: "5 4" },
        KeyMoment { name: "Fault", at_ms: has_fault.then_some(0.0), colour: INK, dashes: "none" },
    ];
    // Each label has a row of its own, where its line begins, and lies on the side of the lines that
    // begin lower.
    let mut known: Vec<_> =
        moments.iter().filter_map(|moment| Some((moment, moment.at_ms?))).collect();
    let has_room_on_the_left = |ms: f64| x(ms) > LABEL_WIDTH;
    known.sort_by_key(
        |&(_, ms)| if has_room_on_the_left(ms) { -x(ms) } else { x(ms) - 2.0 * WIDTH } as i64,
    );
    for (row, (&KeyMoment { name, colour, dashes, .. }, ms)) in (0..).zip(known) {
        let y = 68.0 + 16.0 * f64::from(row);
        svg.line(&[(x(ms), y - 6.0), (x(ms), AXIS_Y)], colour, 1.4, dashes);
        let label =
            if name == "Fault" { name.into() } else { format!("{name} at {}", duration(ms)) };
        let (shift, anchor) = if has_room_on_the_left(ms) { (-5.0, "end") } else { (5.0, "start") };
        svg.text((x(ms) + shift, y), &label, Font { colour, ..font(12.0, anchor) });
    }
    svg.finish()
}
