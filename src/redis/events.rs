//! What each hook does.

use super::api::{Ctx, Event, KeyEvent};
use super::guard::{self, Site};
use super::inbox::INBOX;
use super::module::{MODULE, Module};
use super::tracking;

pub fn on_server_event(ctx: Ctx<'_>, event: Event) {
    if guard::is_halted() {
        // Its state is suspect. Dropping it also lets waiting clients go, with an error.
        tracking::stop(ctx);
        MODULE.replace(None);
        INBOX.replace(None);
        return;
    }
    match event {
        Event::BeforeSleep => Module::enter(ctx, |module| module.run_slice(ctx)),
        Event::Cron => Module::enter(ctx, |module| module.on_cron(ctx)),
        Event::Flushed(db) => INBOX.with(|inbox| inbox.note_replaced(db)),
        Event::Swapped(first, second) => INBOX.with(|inbox| {
            inbox.note_replaced(Some(first));
            inbox.note_replaced(Some(second));
        }),
        Event::Loading(begun) => {
            INBOX.with(|inbox| {
                (inbox.listens_to_new_keys, inbox.listens_to_changes) = (false, false);
                inbox.note_replaced(None);
                inbox.server_changed = true;
            });
            MODULE.with(|module| module.server.note_loading(begun))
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
    };
}

#[inline]
pub fn on_key_event(event: &KeyEvent<'_>) {
    Site::Notification.pass();
    INBOX.with(|inbox| inbox.note(event));
}

pub fn on_disconnect(blocked_id: usize) {
    INBOX.with(|inbox| inbox.disconnected.push(blocked_id));
}
