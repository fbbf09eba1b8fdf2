//! `fdlab diff`.

use super::change::{self, CellPair};
use super::report::DiffReport;
use super::stored::{self, StoredResults};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use crate::study::figures::Group;
use fdlab_model::number::counted;
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag, usage};
use kvnode_support::terminal::warn;
use serde_json::json;
use std::path::Path;

const TITLE: &str = "What changed";

const FAIL_ABOVE: Flag =
    flag("fail_above", "PERCENT", "10%", "A significant rise of more than this is a regression");
const OUT: Flag = flag("out", "DIR", "", "Also write diff.csv and a report here");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab diff",
    operands: "OLD NEW",
    about: "Compares two stored studies of one kind, cell by cell.\n\
            Exits 1 only on a regression that is both significant and past the threshold.",
    groups: &[("Flags", &[FAIL_ABOVE, OUT]), ("Output", REPORT_GROUP)],
    example: "fdlab diff results-main results-branch --fail_above 5%",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let [old_path, new_path] = &args.operands[..] else {
        return usage("name two folders of results, the old one first; see fdlab diff --help");
    };
    let threshold_percent = threshold_percent(args)?;
    let [old, new] = [stored::read(Path::new(old_path))?, stored::read(Path::new(new_path))?];
    if old.preset.name() != new.preset.name() {
        return usage(format!(
            "{old_path} is of {} and {new_path} of {}; both must be of one command",
            old.preset.name(),
            new.preset.name()
        ));
    }
    let out = args.text(OUT).map(|path| OutDir::for_report(Path::new(path), TITLE).or_else(usage));
    let out = out.transpose()?;

    let mut page = ReportPage::new(TITLE);
    page.text(format!("Old: {old_path}. New: {new_path}."));
    old.notes.iter().chain(&new.notes).for_each(|note| page.warning(note));
    if old.machines != new.machines && !old.machines.is_empty() && !new.machines.is_empty() {
        page.warning(
            "the two were measured on different machines, which may be the cause of any change",
        );
    }
    let pairs = pair_cells(&old, &new, &mut page);
    if pairs.is_empty() {
        page.warnings().into_iter().for_each(warn);
        return usage(format!("{old_path} and {new_path} have no cell in common"));
    }
    let has_one_latency = |pair: &&CellPair| pair.old.has_latency() != pair.new.has_latency();
    if let one_sided @ 1.. = pairs.iter().filter(has_one_latency).count() {
        page.warning(format!(
            "in {} only one side detected anything, so the latencies cannot be compared",
            counted(one_sided, "cell")
        ));
    }
    let report = DiffReport { changes: &change::all(&pairs), threshold_percent };
    report.add_to(&mut page);
    let table = report.table();
    if let Some(out) = &out {
        out.write("diff.csv", &table.csv())?;
    }
    let regressions = report.regressions().count();
    let json = json!({ "regressions": regressions, "fail_above_percent": threshold_percent, "changes": table.json() });
    present(args, &page, json, out.as_ref())?;
    if regressions > 0 { failed(counted(regressions, "regression")) } else { Ok(()) }
}

fn threshold_percent(args: &Args) -> Result<f64> {
    let text = args.text(FAIL_ABOVE).unwrap_or_default().trim();
    match text.trim_end_matches('%').trim_end().parse::<f64>() {
        Ok(number) if number > 0.0 && number < 1.0 && !text.ends_with('%') => usage(format!(
            "{FAIL_ABOVE} '{text}' could be a share or a percentage; write it with %"
        )),
        Ok(percent) if (0.0..1e9).contains(&percent) => Ok(percent),
        _ => usage(format!("{FAIL_ABOVE} '{text}': expected a percentage, such as 10%")),
    }
}

/// The cells that both have. What only one has draws a warning.
fn pair_cells<'a>(
    old: &'a StoredResults,
    new: &'a StoredResults,
    page: &mut ReportPage,
) -> Vec<CellPair<'a>> {
    // Two studies of one setup each are meant to be compared, whatever their programs are called.
    let is_single = old.groups.len() == 1 && new.groups.len() == 1;
    let is_same = |a: &Group, b: &Group| is_single || a.name == b.name;
    let mut pairs = Vec::new();
    for before in &old.groups {
        let Some(after) = new.groups.iter().find(|after| is_same(before, after)) else {
            page.warning(format!("only the old results have {}", before.name));
            continue;
        };
        if before.setup != after.setup {
            page.text(format!(
                "The setup changed from \"{}\" to \"{}\".",
                before.setup, after.setup
            ));
        }
        let name = |cell: &str| match old.preset.name() {
            "compare" => before.name.clone(),
            "sweep" | "scenario" if is_single => cell.into(),
            _ => format!("{}, {cell}", before.name),
        };
        for (side, group, other) in [("old", before, after), ("new", after, before)] {
            let measured = |group: &'a Group| group.cells.iter().filter(|cell| cell.attempts > 0);
            for cell in measured(group) {
                match measured(other).find(|other| other.name == cell.name) {
                    Some(new) if side == "old" => {
                        pairs.push(CellPair { name: name(&cell.name), old: cell, new })
                    }
                    Some(_) => {}
                    None => page.warning(format!(
                        "only the {side} results have {} at {}",
                        group.name, cell.name
                    )),
                }
            }
        }
    }
    for after in
        new.groups.iter().filter(|after| !old.groups.iter().any(|before| is_same(before, after)))
    {
        page.warning(format!("only the new results have {}", after.name));
    }
    pairs
}
