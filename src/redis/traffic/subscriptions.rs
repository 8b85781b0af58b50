//! The hooks that the module has turned on. Each slows the server, so each is added only once it is
//! needed. Key events cannot be turned off again.

use crate::redis::api::{Ctx, Filter, KeyEvents, assumed};

#[derive(Default)]
pub struct Subscriptions {
    filter: Option<Filter>,
    wanted: Vec<KeyEvents>,
    /// False while the server starts. The commands of its AOF pass no filter, so on releases where
    /// an event moves the client to another database, nothing could move it back.
    is_serving: bool,
}

impl Subscriptions {
    pub fn add(&mut self, ctx: Ctx<'_>, events: KeyEvents) {
        if self.has(events) {
            return;
        }
        self.wanted.push(events);
        if self.is_serving {
            ctx.subscribe_to_key_events(events);
        }
    }

    #[inline]
    pub fn has(&self, events: KeyEvents) -> bool {
        self.wanted.contains(&events)
    }

    #[inline]
    pub fn begin_serving(&mut self, ctx: Ctx<'_>) {
        if !self.is_serving {
            self.is_serving = true;
            self.wanted.iter().for_each(|&events| ctx.subscribe_to_key_events(events));
        }
    }

    /// Returns whether the filter is on. Where key events move the client, it stays on with them.
    /// Not from within the filter.
    pub fn set_filter(&mut self, ctx: Ctx<'_>, is_wanted: bool) -> bool {
        if is_wanted {
            self.filter.get_or_insert_with(|| Filter::register(ctx));
        } else if self.wanted.is_empty() || !assumed().release.events_move_the_client() {
            self.remove_filter(ctx);
        }
        self.filter.is_some()
    }

    pub fn remove_filter(&mut self, ctx: Ctx<'_>) {
        if let Some(filter) = self.filter.take() {
            filter.unregister(ctx);
        }
    }
}
