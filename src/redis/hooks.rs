//! What each hook does.

use super::api::guard::{self, Site};
use super::api::{Ctx, Event, KeyEvent, MigrationPhase, Request};
use super::eviction::room::{Demand, WATCH};
use super::module::{self, MODULE, Module};
use super::traffic::changes::{INBOX, request_bytes};
use super::traffic::invalidations::NOLOOP;
use super::traffic::uses::{MEANINGS, Meanings, Verb};
use super::traffic::{observer, reactions, uses as tracking};
use crate::policy::Action;

pub fn on_server_event(ctx: Ctx<'_>, event: Event) {
    if guard::is_halted() {
        // Its state is suspect. Dropping it also lets waiting clients go, with an error.
        if matches!(event, Event::BeforeSleep | Event::Cron) {
            module::shut_down(ctx);
        }
        return;
    }
    match event {
        Event::BeforeSleep => {
            NOLOOP.with(|noloop| noloop.signal(ctx));
            MEANINGS.with(|meanings| meanings.ask_server(ctx));
            Module::enter(ctx, |module| module.run_slice(ctx))
        }
        Event::AfterSleep => {
            reactions::set_awaited(false);
            None
        }
        Event::UnitEnded => Module::enter(ctx, |module| module.make_room_after_pause(ctx)),
        Event::Cron => Module::enter(ctx, |module| module.on_cron(ctx)),
        Event::ModulesChanged => {
            reactions::forget();
            MEANINGS.replace(Some(Meanings::default()));
            INBOX.with(|inbox| inbox.server_changed = true)
        }
        Event::Flushed(db) => INBOX.with(|inbox| inbox.note_replaced(db)),
        Event::Swapped(first, second) => {
            INBOX.with(|inbox| [first, second].map(|db| inbox.note_replaced(Some(db))));
            MODULE.with(|module| {
                module.history.swap_databases(first, second, &module.dataset.server.clock)
            })
        }
        Event::Loading(phase) => {
            INBOX.with(|inbox| {
                inbox.interest = None;
                inbox.note_replaced(None);
                inbox.server_changed = true;
            });
            MODULE.with(|module| module.on_loading(ctx, phase))
        }
        Event::RoleChanged => INBOX.with(|inbox| {
            inbox.note_replaced(None);
            inbox.server_changed = true;
        }),
        Event::ConfigChanged => {
            INBOX.with(|inbox| inbox.server_changed = true);
            // At once, because the moment of a switch of policy decides which clocks to trust.
            Module::enter(ctx, |_| ())
        }
        Event::Child { running } => {
            MODULE.with(|module| module.history.note_child(running, &module.dataset.server.clock))
        }
        Event::Saved => MODULE.with(|module| module.history.save(&module.dataset.server.clock)),
        Event::Shutdown if ctx.flags().has_aof() => {
            MODULE.with(|module| module.history.save(&module.dataset.server.clock))
        }
        Event::Shutdown => None,
        Event::SlotMigration(phase) => INBOX.with(|inbox| {
            inbox.imports = match phase {
                MigrationPhase::ImportBegun => inbox.imports + 1,
                MigrationPhase::ImportEnded => inbox.imports.saturating_sub(1),
                MigrationPhase::SlotsLeft => inbox.imports,
            };
            if phase != MigrationPhase::ImportBegun {
                inbox.note_replaced(None);
            }
        }),
        Event::Disconnected(client_id) => {
            tracking::on_disconnect(client_id);
            None
        }
        Event::Abandoned(blocked_id) => INBOX.with(|inbox| inbox.disconnected.push(blocked_id)),
    };
}

#[inline]
pub fn on_request(request: &Request<'_>) {
    Site::Filter.pass();
    reactions::on_request(request);
    let Some(command) = request.word(0).map(|word| word.bytes()) else { return };
    if Verb::is_get(command) && WATCH.with(|watch| watch.watches_reads()) != Some(true) {
        note_use(request, command, Verb::Get);
    } else {
        on_other_request(request, command);
    }
}

#[inline(always)]
fn note_use(request: &Request<'_>, command: &[u8], verb: Verb) {
    tracking::on_request(request, verb, record);
    observer::on_request(request, command, verb);
}

#[inline(never)]
fn record(actions: &[(u64, Action)]) {
    // The module is in use only when another module answers it with commands.
    MODULE.with(|module| module.history.record(actions, module.dataset.server.clock.now_ms()));
}

#[inline(never)]
fn on_other_request(request: &Request<'_>, command: &[u8]) {
    let verb = Verb::of(command);
    note_use(request, command, verb);
    let bytes = if verb.may_store() || verb == Verb::Script { request_bytes(request) } else { 0 };
    if let Some(demand) = WATCH.with(|watch| watch.demand(request, verb, bytes)).flatten() {
        make_room(request, demand);
    }
    if matches!(verb, Verb::Client | Verb::Watch | Verb::Exec) {
        NOLOOP.with(|noloop| noloop.follow(request, verb));
    }
    if verb.may_store() || verb == Verb::Exec {
        let interest = INBOX
            .with(|inbox| inbox.interest.inspect(|_| inbox.note_request(request, verb, bytes)));
        if interest.flatten().is_some_and(|interest| interest.lacks_string_events(verb, bytes)) {
            MODULE
                .with(|module| module.background.hear_strings(request.context(), &module.dataset));
        }
    }
}

/// Not through `Module::enter`: new settings could take the filter away from under its own call.
#[cold]
fn make_room(request: &Request<'_>, demand: Demand) {
    if !guard::is_halted() {
        MODULE.with(|module| module.make_room(request.context(), Some(request), demand));
    }
}

#[inline]
pub fn on_key_event(event: &KeyEvent<'_>) {
    Site::Notification.pass();
    INBOX.with(|inbox| inbox.note(event));
    observer::on_key_event(event);
}
