//! Loading and unloading.

use super::api::{Ctx, Info, StrRef, register_configs};
use super::guard::{self, Site};
use super::inbox::{INBOX, Inbox};
use super::module::{MODULE, Module};
use super::{commands, settings, tracking};
use crate::syntax::{Settings, parse_load_arguments};

pub fn load(ctx: Ctx<'_>, args: &[StrRef<'_>]) -> Result<(), String> {
    let words: Vec<_> = args.iter().map(|arg| arg.bytes()).collect();
    let defaults = parse_load_arguments(&words)?;
    let fault =
        defaults.injected_panic.map(|name| Site::named(name).ok_or("inject-panic names no site"));
    guard::arm(fault.transpose()?);
    settings::install(Some(Settings::default()));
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

pub fn unload(ctx: Ctx<'_>) {
    tracking::stop(ctx);
    MODULE.replace(None);
    INBOX.replace(None);
    settings::install(None);
    drop(std::panic::take_hook());
}
