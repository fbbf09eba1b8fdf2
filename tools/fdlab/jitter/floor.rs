//! `fdlab floor`.

use crate::render::chart::Series;
use crate::render::distribution::{SPREAD_COLUMNS, SPREAD_HEADINGS, distribution, spread};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use crate::render::progress::say;
use crate::render::table::DataTable;
use crate::study::flags;
use fdlab_model::number::duration;
use fdlab_model::setup::Setup;
use fdlab_model::stats::Sorted;
use fdlab_rig::floor::{self, FLOOR, floor_warning};
use fdlab_rig::hogs::Hogs;
use fdlab_rig::launch::procfs;
use kvnode_support::cli::{Args, Command, Flag, Result, flag};
use std::path::Path;

const TITLE: &str = "Sleep lateness";

const SAMPLES: Flag = flag("samples", "N", "1000", "Sleeps to measure");
const PERIOD_US: Flag = flag("period_us", "US", "10000", "Length of each sleep");
const OUT: Flag = flag("out", "DIR", "", "Also write floor.csv and a report here");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab floor",
    operands: "",
    about: "Measures how late a bare sleep wakes here: the limit that no sleeping detector beats.",
    groups: &[
        ("Floor", &[SAMPLES, PERIOD_US, OUT]),
        ("Machine", flags::MACHINE_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab floor --load 4 --wrap \"chrt -f 50\"",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let samples = args.number(SAMPLES, 1..=10_000_000)?;
    let period_us = args.number(PERIOD_US, 1..=10_000_000)?;
    let load = flags::load(args)?;
    let wrap = flags::wrap(args)?;
    let out = args.text(OUT).map(|path| OutDir::for_report(Path::new(path), TITLE)).transpose()?;
    say(format!("Sleeping for about {} s.", (samples as u64 * period_us).div_ceil(1_000_000)));
    let hogs = Hogs::start(load)?;
    let late_us: Sorted = floor::measure(&wrap, samples, period_us)?.into_iter().collect();
    drop(hogs);

    let implementation = format!("Sleeps of {period_us} µs");
    let setup = Setup { implementation, wrap: wrap.join(" "), load, ..Default::default() };
    let conditions = format!("{}, on {}", setup.describe(), procfs::machine());
    let mut page = ReportPage::new(TITLE);
    let table = DataTable::new(&SPREAD_COLUMNS, [spread(&late_us)]);
    let [median, most] =
        [0.5, 1.0].map(|share| duration(late_us.quantile(share).unwrap_or(0.0) / 1000.0));
    page.finding(format!(
        "A bare sleep wakes {median} late at the median, and woke {most} late at most."
    ));
    page.text(format!("{conditions}."));
    if let Some(warning) = floor_warning(&late_us) {
        page.warning(warning);
    }
    page.table("floor", table.headed(&SPREAD_HEADINGS));
    page.plot(
        "floor",
        distribution(
            "Lateness of a bare sleep",
            &conditions,
            vec![Series::distribution(FLOOR, &late_us, 1.0)],
        ),
    );
    if let Some(out) = &out {
        out.write("floor.csv", &table.csv())?;
    }
    present(args, &page, table.json()[0].take(), out.as_ref())
}
