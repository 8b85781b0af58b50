//! Keys that have been deleted, and that replicas, the AOF and clients have yet to hear of.
//!
//! The rule: a batch is replicated as one command, and only then announced. So whatever another
//! module writes on hearing of an eviction follows it on a replica too.

use std::ffi::CStr;

use crate::redis::api::{Ctx, HeldKey, Str};
use crate::redis::traffic::TRAFFIC;
use crate::scope::Key;

const MAX_BATCH: usize = 128;

#[derive(Default)]
pub struct Evictions {
    /// UNLINK, or DEL if that is renamed away. `None` until one of them has been accepted.
    command: Option<&'static CStr>,
    /// All of this database.
    db: u32,
    names: Vec<Str>,
    /// How many of the first names have been replicated.
    replicated: usize,
}

impl Evictions {
    /// Whether a key of `db` can join the batch.
    #[inline]
    pub fn has_room_for(&self, db: u32) -> bool {
        self.names.is_empty() || self.db == db && self.names.len() < MAX_BATCH
    }

    pub fn database(&self) -> Option<u32> {
        (!self.names.is_empty()).then_some(self.db)
    }

    /// Deletes a key of the selected database. Returns the memory that this freed at once, or
    /// `None` if the deletion could not be replicated. A cluster's keys are replicated one by one,
    /// since a command may name only one slot.
    #[inline]
    pub fn delete(
        &mut self,
        ctx: Ctx<'_>,
        db: u32,
        key: HeldKey<'_>,
        in_cluster: bool,
    ) -> Option<u64> {
        if in_cluster || self.command.is_none() {
            let name = [key.key().name()];
            self.command = Some(
                [c"UNLINK", c"DEL"].into_iter().find(|command| ctx.replicate(command, &name))?,
            );
            self.replicated += 1;
        }
        let (name, freed) = key.unlink();
        self.db = db;
        self.names.push(name);
        Some(freed)
    }

    /// The batch's database must be selected, and no key may be open.
    pub fn publish(&mut self, ctx: Ctx<'_>, in_filter: bool) {
        let unreplicated = &self.names[std::mem::take(&mut self.replicated)..];
        if let Some(command) = self.command.filter(|_| !unreplicated.is_empty()) {
            ctx.replicate(command, Str::borrow_all(unreplicated));
        }
        let defers_signals =
            in_filter && TRAFFIC.with(|traffic| traffic.clients.current().no_loop) == Some(true);
        for name in self.names.drain(..) {
            if defers_signals {
                let key = Key { space: self.db, name: name.borrow().bytes() };
                TRAFFIC.with(|traffic| traffic.invalidations.defer(key));
            } else {
                ctx.signal_modified(name.borrow());
            }
            ctx.notify_evicted(name.borrow());
        }
    }
}
