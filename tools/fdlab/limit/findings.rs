//! What a study of gaps shows, and what spoils it, in sentences.

use super::cell::{GapCell, is_confirmation};
use fdlab_model::number::{counted, listed, readable};

/// The answer for the cells of one condition, the best first.
pub(super) fn safe_timeouts(cells: &[GapCell]) -> String {
    let mut ranked: Vec<_> = cells.iter().collect();
    ranked.sort_by_key(|cell| cell.safe_timeout_ms());
    let answer = |cell: &&GapCell| format!("{} ms for {}", cell.safe_timeout_ms(), cell.name);
    let answers: Vec<_> = ranked.iter().map(answer).collect();
    format!("With {}, the shortest safe timeout is {}.", cells[0].under, listed(&answers))
}

/// For a study with `--hb_timeout_ms`.
pub(super) fn false_deaths(cells: &[GapCell]) -> Option<String> {
    let made = |cell: &GapCell| {
        let (deaths, span) = (cell.false_deaths()?, cell.observed_us() / 1e6);
        Some(format!("{} made {} in {span:.0} s", cell.name, counted(deaths, "false death")))
    };
    let all: Vec<_> = cells.iter().map(made).collect::<Option<_>>()?;
    Some(format!("At {} ms, {}.", cells[0].timeout_ms()?, listed(&all)))
}

/// How far the answers can be trusted.
pub(super) fn support(cells: &[GapCell]) -> String {
    let confirmed =
        cells.iter().filter(|cell| cell.live_run().is_some_and(is_confirmation)).count();
    let live = match cells.len() {
        1 if confirmed == 1 => "A live run confirmed it".into(),
        1 => "No live run confirmed it".into(),
        all if confirmed == all => "A live run confirmed each".into(),
        all => format!("Live runs confirmed {confirmed} of the {all}"),
    };
    let most = cells.iter().map(GapCell::most_deaths_an_hour).fold(0.0, f64::max);
    format!(
        "{live}. Runs of this length show only that such a timeout makes fewer than {} false deaths an \
         hour, with 95% confidence. A rarer mistake needs a longer --duration_s, or a margin.",
        readable(most)
    )
}

/// Whatever makes a cell's figures mean less than they seem to.
pub(super) fn warnings(cell: &GapCell) -> Vec<String> {
    let name = format!("{} ({})", cell.name, cell.under);
    let setup = &cell.under.setup;
    let mut all = Vec::new();
    if let Some(live) = cell.live_run().filter(|live| !is_confirmation(live)) {
        let timeout_ms = live.timeout_ms.unwrap_or_default();
        all.push(match live.deaths {
            0 => format!("{name} never got through its start-up with a timeout of {timeout_ms} ms"),
            deaths => format!(
                "{name} made {} in its last live run, at {timeout_ms} ms, so its gaps may be longer still",
                counted(deaths, "false death")
            ),
        });
    }
    let mut classes = cell.blocks().filter_map(|block| block.in_force.as_ref());
    let expected = setup.sched.expected();
    if let Some(class) = classes.find(|&class| setup.wrap.is_empty() && *class != expected) {
        all.push(format!("{name} really ran as {class}, not as {expected}"));
    }
    if cell.is_coarse() {
        all.push(format!(
            "{} logs no extra.mono_us, so its gaps are known only to within 1 ms",
            cell.name
        ));
    }
    all
}
