//! `enable` and `disable`: handing eviction to the module, and back to the server.

pub mod choices;
pub mod disable;
pub mod enable;
pub mod plan;
pub mod previous;
pub mod sessions;

use anyhow::Result;

use crate::commands::change::{Mode, Step, carry_out};
use crate::commands::check;
use crate::connection::deployment::Deployment;
use crate::output::Output;

/// A setting to make on every node.
pub struct Setting {
    pub name: &'static str,
    pub value: String,
    pub why: String,
}

impl Setting {
    fn new(name: &'static str, value: impl Into<String>, why: impl Into<String>) -> Self {
        Self { name, value: value.into(), why: why.into() }
    }
}

/// Shows the settings. With `applies`, makes them in their order and then checks the deployment.
fn switch(
    deployment: &mut Deployment,
    settings: &[Setting],
    warnings: &[String],
    applies: bool,
    output: &mut Output,
) -> Result<()> {
    output.set("config", config_pairs(settings));
    output.say(&format!("On every node ({}):", deployment.describe()))?;
    let mut steps = Vec::new();
    for Setting { name, value, why } in settings {
        let step = Step::set(name, value.as_str());
        output.say(&format!("  {}\n      {why}", step.describe()))?;
        steps.extend(
            (*name == "maxmemory-policy" && value == "noeviction").then_some(Step::AwaitLevel),
        );
        steps.push(step);
    }
    if settings.is_empty() {
        output.say("  Every setting is already as it should be.")?;
    } else {
        steps.push(Step::ResetCurve);
    }
    warnings.iter().try_for_each(|warning| output.warn(warning))?;
    carry_out(
        deployment,
        &steps,
        if applies { Mode::ChangeAndSaveIfChecked } else { Mode::Preview },
        output,
    )?;
    if !applies {
        return output.say("Nothing was changed; --apply does that.");
    }
    deployment.nodes.iter_mut().try_for_each(|node| node.refresh())?;
    let mut findings = check::examine(deployment, check::QUICK_SCANNED_KEYS);
    // Each node's outcome has just said how to save, and the plan's warnings cover the notes.
    findings.problems.retain(|problem| !problem.is_about_saving);
    findings.notes.clear();
    findings.show(output)?;
    if findings.problems.is_empty() { output.say("Checked: no problems found.") } else { Ok(()) }
}

pub fn config_pairs(settings: &[Setting]) -> Vec<Vec<String>> {
    settings.iter().map(|setting| vec![setting.name.into(), setting.value.clone()]).collect()
}
