//! Loading and unloading, and where each of the server's callbacks leads.

use super::api::guard::{self, Site};
use super::api::{Ctx, Handlers, NumberConfig, ServerInfo, StrRef, register_configs};
use super::commands::{self, info};
use super::config::restart::Startup;
use super::config::settings;
use super::hooks;
use super::module::{MODULE, Module};
use super::server::acl;
use super::traffic::{TRAFFIC, Traffic};
use crate::syntax::config_file::values_of;
use crate::syntax::{NUMBERS, Settings, TEXTS, parse_load_arguments};

static HANDLERS: Handlers = Handlers {
    load,
    may_unload: acl::require_no_rule_names_our_commands,
    unload,
    command: commands::run,
    internal_error: commands::internal_error,
    request: hooks::on_request,
    server_event: hooks::on_server_event,
    key_event: hooks::on_key_event,
    info: info::report,
    text: |at| settings::read(|all| all.text(TEXTS[at])),
    set_text: |at, text| settings::edit(|all| all.set(TEXTS[at], text)),
    number: |at| settings::read(|all| NUMBERS[at].get(all.numbers)),
    set_number: |at, value| settings::edit(|all| NUMBERS[at].set(&mut all.numbers, value)),
};

super::api::export_module!(HANDLERS);

fn load(ctx: Ctx<'_>, args: &[StrRef<'_>]) -> Result<(), String> {
    let words: Vec<_> = args.iter().map(|arg| arg.bytes()).collect();
    let defaults = parse_load_arguments(&words)?;
    let fault =
        defaults.injected_panic.map(|name| Site::named(name).ok_or("inject-panic names no site"));
    guard::arm(fault.transpose()?);
    settings::install(Some(Settings::default()));
    let texts = TEXTS.into_iter().zip(defaults.texts.iter().map(Vec::as_slice));
    let numbers = NUMBERS.iter().map(|number| NumberConfig {
        name: number.name,
        default: number.get(defaults.numbers),
        range: number.min..=number.max,
    });
    register_configs(ctx, texts, numbers)?;
    commands::register(ctx)?;
    let was_loaded_by_client =
        ServerInfo::section(c"clients").number(c"connected_clients") > Some(0);
    let mut traffic = Traffic::default();
    if was_loaded_by_client {
        traffic.subscriptions.begin_serving(ctx);
    }
    TRAFFIC.replace(Some(traffic));
    MODULE.replace(Some(Module::new(ctx)?));
    if !ctx.subscribe_to_server_events() {
        return Err("the server refused an event subscription".into());
    }
    ctx.register_info();
    Module::enter(ctx, |module| {
        let defaults = values_of(&defaults.settings(), 0, "noeviction");
        module.startup = Some(Startup::new(defaults, &module.values(), was_loaded_by_client));
    });
    Ok(())
}

fn unload(ctx: Ctx<'_>) {
    MODULE.replace(None);
    if let Some(mut traffic) = TRAFFIC.replace(None) {
        traffic.subscriptions.remove_filter(ctx);
        traffic.invalidations.signal(ctx);
    }
    settings::install(None);
    drop(std::panic::take_hook());
}
