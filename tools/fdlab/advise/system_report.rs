//! The settings that are advised for another system.

use crate::render::page::ReportPage;
use fdlab_model::number::duration;
use fdlab_replay::systems::SystemAdvice;
use serde_json::{Value, json};

/// Writes them on the page, and returns the same for programs.
pub(super) fn write(advice: SystemAdvice, page: &mut ReportPage) -> Value {
    page.heading(format!("For {}", advice.name));
    let mut json =
        json!({ "system": advice.name, "status": "none", "settings": [], "caveat": advice.method });
    match advice.choice {
        None => page.text("None of its settings meets the budget on this link."),
        Some(choice) if !choice.is_in_time => {
            json["needs_detection_ms"] = choice.worst_detection_ms.into();
            page.text(format!(
                "Its quickest settings that meet the budget take up to {} to detect a crash, which is \
                 over --max_detection_ms.",
                duration(choice.worst_detection_ms)
            ));
        }
        Some(choice) => {
            let (status, opening) = match choice.is_proven {
                true => ("met", "These settings meet the budget:"),
                false => ("unproven", "These settings made no mistake, but are unproven:"),
            };
            let settings = choice.lines;
            page.text(opening);
            settings.iter().for_each(|line| page.text(format!("    {line}")));
            page.text(format!(
                "They detect a crash in {} at worst.",
                duration(choice.worst_detection_ms)
            ));
            json["status"] = status.into();
            json["settings"] = settings.into();
            json["max_detection_ms"] = choice.worst_detection_ms.into();
        }
    }
    page.text(advice.method);
    if let Some(round_trip_ms) = advice.assumed_round_trip_ms {
        page.warning(format!(
            "the recording has no round trips, which {}'s settings depend on, so they allow for {}",
            advice.name,
            duration(round_trip_ms)
        ));
    }
    json
}
