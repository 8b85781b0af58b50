//! Invalidations for a client that tracks keys with NOLOOP.
//!
//! The server sends such a client nothing about keys that change while its own command is being
//! processed, which includes the filter. So the keys that are evicted ahead of its commands are
//! signalled as modified at the end of the event loop's turn. That signal also aborts WATCH, so it is
//! sent before the EXEC of any client that watches keys.

use crate::redis::api::{Ctx, Str};
use crate::scope::Key;

#[derive(Default)]
pub struct Invalidations {
    /// The names one after another, and each one's database and length.
    names: Vec<u8>,
    keys: Vec<(u32, u32)>,
}

impl Invalidations {
    pub fn defer(&mut self, key: Key<'_>) {
        self.names.extend_from_slice(key.name);
        self.keys.push((key.space, key.name.len() as u32));
    }

    /// It leaves any database selected.
    #[inline]
    pub fn signal(&mut self, ctx: Ctx<'_>) {
        if self.keys.is_empty() {
            return;
        }
        let Self { names, keys } = std::mem::take(self);
        let mut unsent = names.as_slice();
        for (db, len) in keys {
            let (name, rest) = unsent.split_at(len as usize);
            unsent = rest;
            if ctx.select(db) {
                ctx.signal_modified(Str::new(name).borrow());
            }
        }
    }
}
