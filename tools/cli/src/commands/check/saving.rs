//! Where a node's settings and its config file differ.

use approx_evict::syntax::Settings;

use super::{Problem, applying};
use crate::commands::change::unsaved::{Rewrite, Unsaved};
use crate::connection::node::Node;

/// A restart without these costs no key and no write.
const HARMLESS: [&str; 3] =
    ["approx.advisor", "approx.previous-policy", "approx.previous-settings"];

/// The file has a level, and the node has none and no policy of its own, as after MODULE UNLOAD and LOAD.
pub fn lost_level(node: &Node, unsaved: &Unsaved, arguments: &str) -> Option<Problem> {
    let has_lost = unsaved.settings.iter().any(|own| own.name == "approx.maxmemory");
    if !has_lost || node.level() > 0.0 || node.policy() != "noeviction" {
        return None;
    }
    let mut words = Vec::new();
    for own in &unsaved.settings {
        let Some(name) = own.name.strip_prefix("approx.") else { continue };
        let saved = own.after_restart.as_deref()?;
        // What has been set since may be all that keeps some keys, so it stays.
        if name == "protect" {
            words.extend([own.name.clone(), format!("{} {saved}", own.value).trim().into()]);
        } else if own.value == Settings::default().text(name) {
            words.extend([own.name.clone(), saved.into()]);
        }
    }
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let arguments = format!("{arguments} --no-save");
    Some(Problem::new(
        format!(
            "{} has lost the approx.maxmemory that it starts with, and evicts nothing",
            node.address
        ),
        applying(&arguments, &words),
    ))
}

pub fn at_restart(node: &Node, mut unsaved: Unsaved, arguments: &str) -> Option<Problem> {
    unsaved.settings.retain(|own| !HARMLESS.contains(&own.name.as_str()));
    let mut names: Vec<_> = unsaved.settings.iter().map(|own| own.name.as_str()).collect();
    names.extend((!unsaved.loads_module).then_some("loadmodule"));
    let what = format!("a restart of {} would lose its {}", node.address, names.join(", "));
    let can_save =
        unsaved.rewrite == Rewrite::Safe && !unsaved.settings.iter().any(|own| own.is_argument);
    let remedy = match unsaved.settings.first() {
        Some(own) if can_save && own.name.starts_with("approx.") => {
            vec![applying(arguments, &[&own.name, &own.value])]
        }
        _ if can_save => vec!["Run CONFIG REWRITE on it.".into()],
        _ => unsaved.instructions(),
    };
    (!unsaved.is_empty()).then_some(Problem { what, remedy, is_about_saving: true })
}
