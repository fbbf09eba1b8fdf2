//! Shows a command's result to the user.

use super::out_dir::OutDir;
use super::page::ReportPage;
use super::save::save;
use fdlab_model::number::counted;
use kvnode_support::cli::{Args, Flag, Result, failed, switch};
use kvnode_support::terminal::{print, warn};
use serde_json::Value;

pub(crate) const JSON: Flag = switch("json", "Print JSON for programs");
const STRICT: Flag = switch("strict", "Exit 1 if there is any warning");
const PLAIN: Flag = switch("plain", "Write the plots without titles or captions, as for a paper");

/// The flags of a command that calls `present` without a folder.
pub(crate) const OUTPUT_GROUP: &[Flag] = &[JSON, STRICT];
/// The flags of a command that calls it with one.
pub const REPORT_GROUP: &[Flag] = &[JSON, STRICT, PLAIN];

/// Warnings shown on a terminal; the report has them all.
const SHOWN_WARNINGS: usize = 200;

/// Shows a result: as JSON or as text on stdout, with warnings on stderr, and as `report.html`.
pub fn present(
    args: &Args,
    page: &ReportPage,
    mut json: Value,
    out: Option<&OutDir>,
) -> Result<()> {
    let report = out.map(|out| save(page, out, args.on(PLAIN)?)).transpose()?;
    let warnings = page.warnings();
    warnings.iter().take(SHOWN_WARNINGS).for_each(warn);
    if warnings.len() > SHOWN_WARNINGS {
        warn(format!("{} more warnings are in the report", warnings.len() - SHOWN_WARNINGS));
    }
    if args.on(JSON)? {
        json["findings"] = page.findings().into();
        json["warnings"] = warnings.clone().into();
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
    if args.on(STRICT)? && !warnings.is_empty() {
        return failed(format!("{STRICT}: {}", counted(warnings.len(), "warning")));
    }
    Ok(())
}
