//! CONFIG REWRITE, where it is possible and cannot keep the server from starting.

use anyhow::Result;

use super::Mode;
use crate::commands::change::unsaved::{Rewrite, Setting, Unsaved};
use crate::connection::node::{Node, SLOW_REPLY_TIMEOUT};
use crate::output::Output;

pub enum Saving {
    Rewrite,
    /// With why it is not known to be safe.
    UncheckedRewrite(String),
    /// With why.
    Skipped(String),
}

impl Saving {
    pub fn plan(node: &mut Node, mode: Mode) -> Self {
        if mode == Mode::Change {
            return Self::Skipped("--no-save was given".into());
        }
        let rewrite = match Unsaved::on(node) {
            _ if node.info.text("config_file").is_empty() => Ok(Rewrite::NoFile),
            Ok(Unsaved { rewrite: Rewrite::Unknown, .. }) => {
                Err("it cannot read its config file or list its modules".into())
            }
            Ok(unsaved) => Ok(unsaved.rewrite),
            Err(cause) => Err(format!("APPROX.UNSAVED failed: {cause}")),
        };
        match rewrite {
            Ok(rewrite) => {
                rewrite.obstacle().map_or(Self::Rewrite, |why| Self::Skipped(why.into()))
            }
            Err(why) if mode == Mode::ChangeAndSaveIfChecked => Self::Skipped(format!(
                "the tool cannot tell whether CONFIG REWRITE would keep the server from starting ({why})"
            )),
            Err(why) => Self::UncheckedRewrite(why),
        }
    }

    /// Returns why a restart would undo the change, and what to do, if it would.
    pub fn save(self, node: &mut Node, names: &[&str]) -> Option<(String, Vec<String>)> {
        let failure = match self {
            Self::Skipped(why) => Some(why),
            _ => {
                let rewritten = node.ask_within(SLOW_REPLY_TIMEOUT, &["CONFIG", "REWRITE"]);
                rewritten.err().map(|cause| format!("CONFIG REWRITE failed: {cause}"))
            }
        };
        let unsaved = match Unsaved::on(node) {
            Ok(unsaved) if unsaved.rewrite != Rewrite::Unknown => unsaved,
            _ => failure.as_ref().map(|_| present_values(node, names))?,
        };
        let cause = failure.unwrap_or("the server's arguments overrule its config file".into());
        (!unsaved.is_empty()).then(|| (cause, unsaved.instructions()))
    }
}

/// For a node that cannot say what it would lose.
fn present_values(node: &mut Node, names: &[&str]) -> Unsaved {
    let is_argument = node.info.text("config_file").is_empty();
    let settings = names.iter().map(|&name| {
        let value = node.ask(&["CONFIG", "GET", name]).and_then(|reply| reply.field(name));
        let value = value.map_or("<its new value>".into(), |value| value.text());
        Setting { name: name.into(), value, after_restart: None, is_argument }
    });
    Unsaved { rewrite: Rewrite::Unknown, loads_module: true, settings: settings.collect() }
}

/// Says what cannot be saved, and what cannot be told, before anything is written.
pub fn warn_of(nodes: &[Node], savings: &[Saving], output: &mut Output) -> Result<()> {
    for (node, saving) in nodes.iter().zip(savings).filter(|(node, _)| node.has_module()) {
        let address = &node.address;
        match saving {
            Saving::Rewrite => {}
            Saving::Skipped(why) => {
                output.warn(&format!("on {address} the change is not saved: {why}."))?;
            }
            Saving::UncheckedRewrite(why) => output.warn(&format!(
                "on {address} the tool cannot tell whether saving is safe ({why}). If a module comes from --loadmodule or an included file, delete the loadmodule line that CONFIG REWRITE adds, or the server will not start."
            ))?,
        }
    }
    Ok(())
}
