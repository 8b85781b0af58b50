//! What each hook does.
//!
//! A hook can run while the module's state is in use further up the stack, as when another module
//! answers an eviction with a command. So most only leave word in `TRAFFIC`.

use super::api::guard::{self, Site};
use super::api::{Ctx, Event, KeyEvent, MigrationPhase, Request};
use super::module::{MODULE, Module};
use super::traffic::{Command, Demand, TRAFFIC, Traffic, command_info};
use crate::policy::Action;

pub fn on_server_event(ctx: Ctx<'_>, event: Event) {
    if !guard::is_halted() {
        TRAFFIC.with(|traffic| tell_traffic(traffic, ctx, event));
        tell_module(ctx, event);
        return;
    }
    match event {
        Event::BeforeSleep | Event::Cron => halt(ctx),
        // The filter can outlast a halt, and goes on making a record for each client.
        Event::Disconnected { .. } => {
            TRAFFIC.with(|traffic| tell_traffic(traffic, ctx, event));
        }
        _ => {}
    }
}

#[inline]
fn tell_traffic(traffic: &mut Traffic, ctx: Ctx<'_>, event: Event) {
    let news = &mut traffic.news;
    match event {
        Event::BeforeSleep => {
            traffic.subscriptions.begin_serving(ctx);
            traffic.invalidations.signal(ctx);
            traffic.commands.ask_server(|name| command_info(ctx, name));
        }
        Event::AfterSleep => traffic.reactions.are_awaited = false,
        Event::ModulesChanged => {
            news.server_changed = true;
            traffic.forget_modules();
        }
        Event::Flushed(db) => news.note_replaced(db),
        Event::Swapped(first, second) => {
            news.note_replaced(Some(first));
            news.note_replaced(Some(second));
        }
        Event::Loading(_) | Event::RoleChanged => {
            news.note_replaced(None);
            news.server_changed = true;
            traffic.changes.interest = None;
        }
        Event::ConfigChanged => news.server_changed = true,
        Event::SlotMigration(MigrationPhase::ImportBegun) => news.slot_imports += 1,
        Event::SlotMigration(MigrationPhase::ImportEnded) => {
            news.slot_imports -= 1;
            news.note_replaced(None);
        }
        Event::SlotMigration(MigrationPhase::SlotsLeft) => news.note_replaced(None),
        Event::Disconnected { client_id, in_transaction } => {
            traffic.clients.disconnect(client_id, in_transaction);
        }
        Event::Abandoned(blocked_id) => news.abandoned_jobs.push(blocked_id),
        _ => {}
    }
}

#[inline]
fn tell_module(ctx: Ctx<'_>, event: Event) {
    let save = |module: &mut Module| module.history.save(&module.dataset.server.clock);
    match event {
        Event::BeforeSleep => Module::enter(ctx, |module| module.run_slice(ctx)),
        Event::UnitEnded => Module::enter(ctx, |module| module.make_room_after_pause(ctx)),
        Event::Cron => Module::enter(ctx, |module| module.on_cron(ctx)),
        // At once, because the moment of a switch of policy decides which clocks to trust.
        Event::ConfigChanged => Module::enter(ctx, |_| ()),
        Event::Swapped(first, second) => MODULE.with(|module| {
            module.history.swap_databases(first, second, &module.dataset.server.clock)
        }),
        Event::Loading(phase) => MODULE.with(|module| module.on_loading(ctx, phase)),
        Event::Child { running } => {
            MODULE.with(|module| module.history.note_child(running, &module.dataset.server.clock))
        }
        Event::Saved => MODULE.with(save),
        Event::Shutdown if ctx.flags().has_aof() => MODULE.with(save),
        _ => None,
    };
}

/// After a panic the state is suspect. Dropping it also lets waiting clients go, with an error.
fn halt(ctx: Ctx<'_>) {
    MODULE.replace(None);
    TRAFFIC.with(|traffic| {
        traffic.uses = None;
        traffic.observer = None;
        traffic.changes = Default::default();
        traffic.news = Default::default();
        traffic.set_maxmemory(None);
        traffic.subscriptions.set_filter(ctx, false);
    });
}

#[inline]
pub fn on_request(request: &Request<'_>) {
    Site::Filter.pass();
    let followed = TRAFFIC.with(
        #[inline(always)]
        |traffic| traffic.on_request(request, record),
    );
    if let Some((command, demand)) = followed.flatten() {
        prepare_for(request, command, demand);
    }
}

#[inline(never)]
fn record(actions: &[(u64, Action)]) {
    // The module is in use only when another module answers it with commands.
    MODULE.with(|module| module.history.record(actions, module.dataset.server.clock.now_ms()));
}

#[inline(never)]
fn prepare_for(request: &Request<'_>, command: Command, demand: Option<Demand>) {
    if let Some(demand) = demand.filter(|_| !guard::is_halted()) {
        // Not through `Module::enter`: new settings could take the filter away under its own call.
        MODULE.with(|module| module.make_room(request.context(), Some(request), demand));
    }
    TRAFFIC.with(|traffic| traffic.before_command(request, command));
}

#[inline]
pub fn on_key_event(ctx: Ctx<'_>, event: &KeyEvent<'_>) {
    Site::Notification.pass();
    TRAFFIC.with(|traffic| traffic.on_key_event(ctx, event));
}
