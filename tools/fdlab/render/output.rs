//! Shows a command's result to the user.

use super::out_dir::{OutDir, REPORT};
use super::page::ReportPage;
use kvnode::internal::base::cli::{Args, Flag, Result, switch};
use kvnode::internal::base::text::{print, warn};
use serde_json::Value;

pub(crate) const JSON: Flag = switch("json", "Print JSON for programs");

/// Warnings shown on a terminal; the report has them all.
const SHOWN_WARNINGS: usize = 200;

/// Shows a result: as JSON or as text on stdout, with warnings on stderr, and as `report.html`.
pub(crate) fn present(
    args: &Args,
    page: &ReportPage,
    mut json: Value,
    out: Option<&OutDir>,
) -> Result<()> {
    let report = out.map(|out| out.write(REPORT, &page.html())).transpose()?;
    let warnings = page.warnings();
    warnings.iter().take(SHOWN_WARNINGS).for_each(warn);
    if warnings.len() > SHOWN_WARNINGS {
        warn(format!("{} more warnings are in the report", warnings.len() - SHOWN_WARNINGS));
    }
    if args.on(JSON)? {
        json["warnings"] = warnings.into();
        if let Some(path) = report {
            json["report"] = path.display().to_string().into();
        }
        print(json);
    } else {
        print(page.terminal());
        if let Some(path) = report {
            print(format!("\nReport: {}", path.display()));
        }
    }
    Ok(())
}
