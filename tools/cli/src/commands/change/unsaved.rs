//! What a restart would undo on one node, and what to write where so that it does not.

use anyhow::Result;
use approx_evict::syntax::quoted;

use crate::connection::node::Node;
use crate::output::text::shell_word;

/// What CONFIG REWRITE would do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    Safe,
    NoFile,
    /// A module came from an argument or an included file, and the next start would load it twice.
    RepeatsLoadmodule,
    Unknown,
}

impl Rewrite {
    /// Why it must not run, if it must not.
    pub fn obstacle(self) -> Option<&'static str> {
        match self {
            Self::NoFile => Some("the server has no config file"),
            Self::RepeatsLoadmodule => Some(
                "a module is not loaded by the config file itself, so CONFIG REWRITE would add a second loadmodule and the server would not start",
            ),
            Self::Safe | Self::Unknown => None,
        }
    }
}

pub struct Setting {
    pub name: String,
    pub value: String,
    pub after_restart: Option<String>,
    /// Only the server's command line can make it last.
    pub is_argument: bool,
}

pub struct Unsaved {
    pub rewrite: Rewrite,
    /// False after MODULE LOAD, until the config file has the line.
    pub loads_module: bool,
    pub settings: Vec<Setting>,
}

impl Unsaved {
    pub fn on(node: &mut Node) -> Result<Self> {
        let reply = node.ask(&["APPROX.UNSAVED"])?;
        let rewrite = match reply.field("rewrite")?.text().as_str() {
            "safe" => Rewrite::Safe,
            "no_file" => Rewrite::NoFile,
            "repeats_loadmodule" => Rewrite::RepeatsLoadmodule,
            _ => Rewrite::Unknown,
        };
        let settings = reply.field("settings")?.items().map(|own| {
            Ok(Setting {
                name: own.field("name")?.text(),
                value: own.field("value")?.text(),
                after_restart: own.field("after_restart").ok().map(|value| value.text()),
                is_argument: rewrite == Rewrite::NoFile || own.number("is_argument")? == 1.0,
            })
        });
        let loads_module = reply.number("loads_module")? == 1.0;
        Ok(Self { rewrite, loads_module, settings: settings.collect::<Result<_>>()? })
    }

    pub fn is_empty(&self) -> bool {
        self.loads_module && self.settings.is_empty()
    }

    /// Sentences, each followed by what to paste.
    pub fn instructions(&self) -> Vec<String> {
        let (arguments, in_file): (Vec<_>, Vec<_>) =
            self.settings.iter().partition(|setting| setting.is_argument);
        let mut lines = Vec::new();
        if !self.loads_module {
            lines.push(
                "The module came from MODULE LOAD. Add its loadmodule line, or --loadmodule."
                    .into(),
            );
        }
        if !in_file.is_empty() {
            lines.push("Put these lines at the end of its config file:".into());
            let line = |own: &&Setting| format!("  {} {}", own.name, quoted(own.value.as_bytes()));
            lines.extend(in_file.iter().map(line));
        }
        if !arguments.is_empty() {
            lines.push(
                "Put these arguments on its command line, in place of any of the same names:"
                    .into(),
            );
            let words =
                arguments.iter().map(|own| format!("--{} {}", own.name, shell_word(&own.value)));
            lines.push(format!("  {}", words.collect::<Vec<_>>().join(" ")));
        }
        lines
    }
}
