//! Loading and unloading.

use super::api::{Ctx, Info, StrRef, register_configs};
use super::guard::{self, Site};
use super::inbox::{INBOX, Inbox};
use super::module::{MODULE, Module};
use super::{commands, settings, tracking};
use crate::syntax::{Settings, shown};

pub fn load(ctx: Ctx<'_>, args: &[StrRef<'_>]) -> Result<(), String> {
    let (defaults, fault) = read_arguments(args)?;
    guard::arm(fault);
    // As defaults, the arguments yield to config lines, and CONFIG REWRITE need not repeat them.
    settings::install(Some(defaults.clone()));
    register_configs(ctx, &defaults)?;
    commands::register(ctx)?;
    INBOX.replace(Some(Inbox::default()));
    MODULE.replace(Some(Module::new(ctx)?));
    if !ctx.subscribe_to_server_events() {
        return Err("the server refused an event subscription".into());
    }
    Info::register(ctx);
    Module::enter(ctx, |_| ());
    Ok(())
}

pub fn unload() {
    tracking::stop();
    MODULE.replace(None);
    INBOX.replace(None);
    settings::install(None);
    drop(std::panic::take_hook());
}

fn read_arguments(args: &[StrRef<'_>]) -> Result<(Settings, Option<Site>), String> {
    let (mut settings, mut fault) = (Settings::default(), None);
    for pair in args.chunks(2) {
        let [name, value] = pair else {
            return Err(format!("the load argument {} has no value", shown(pair[0].bytes())));
        };
        let name = String::from_utf8_lossy(name.bytes()).to_ascii_lowercase();
        match name.trim_start_matches("--").trim_start_matches("approx.") {
            "inject-panic" => {
                fault = Some(Site::named(value.bytes()).ok_or("inject-panic names no site")?)
            }
            name => settings.set(name, value.bytes())?,
        }
    }
    Ok((settings, fault))
}
