//! Invalidations for clients that track keys with NOLOOP.
//!
//! The server sends such a client nothing about keys that change while its own command is being
//! processed, which includes the filter. So once any client has asked for NOLOOP, the keys that the
//! filter evicts are signalled as modified at the end of the event loop's turn. That signal also
//! aborts WATCH, so where WATCH is in use it is sent before any EXEC.

use super::uses::Verb;
use crate::redis::api::{Ctx, Global, Request, Str};
use crate::scope::Key;

pub static NOLOOP: Global<NoLoop> = Global::empty();

#[derive(Default)]
pub struct NoLoop {
    is_in_use: bool,
    watch_is_in_use: bool,
    /// The names one after another, and each one's database and length.
    names: Vec<u8>,
    keys: Vec<(u32, u32)>,
}

impl NoLoop {
    /// Call it after room has been made for the command.
    pub fn follow(&mut self, request: &Request<'_>, verb: Verb) {
        match verb {
            Verb::Client if request.word_is(1, "tracking") => {
                self.is_in_use |=
                    request.words().any(|word| word.bytes().eq_ignore_ascii_case(b"noloop"));
            }
            Verb::Watch => self.watch_is_in_use = true,
            Verb::Exec if self.watch_is_in_use => self.signal(request.context()),
            _ => {}
        }
    }

    /// Returns whether the key's signal has been put off.
    pub fn defer(&mut self, key: Key<'_>) -> bool {
        if self.is_in_use {
            self.names.extend_from_slice(key.name);
            self.keys.push((key.space, key.name.len() as u32));
        }
        self.is_in_use
    }

    /// It leaves any database selected.
    #[inline]
    pub fn signal(&mut self, ctx: Ctx<'_>) {
        if self.keys.is_empty() {
            return;
        }
        let names = std::mem::take(&mut self.names);
        let mut rest = names.as_slice();
        for (db, len) in std::mem::take(&mut self.keys) {
            let name;
            (name, rest) = rest.split_at(len as usize);
            if ctx.select(db) {
                ctx.signal_modified(Str::new(name).borrow());
            }
        }
    }
}
