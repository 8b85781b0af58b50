//! Which databases hold keys.
//!
//! Valkey 9 allocates a database when it is first selected, so there the module asks INFO. There
//! can be thousands, so looking takes no more than its share of the time; events name new ones.

use std::ffi::CString;

use crate::redis::api::{Ctx, ServerInfo};

/// A routine look waits this many times as long as the last one took.
const REST_PER_LOOK: u32 = 200;

pub struct Databases {
    /// In ascending order.
    filled: Vec<u32>,
    selecting_allocates: bool,
    count: Option<u32>,
    next_look: std::time::Instant,
}

impl Databases {
    pub fn new(selecting_allocates: bool) -> Self {
        Self {
            filled: Vec::new(),
            selecting_allocates,
            count: None,
            next_look: std::time::Instant::now(),
        }
    }

    pub fn filled(&self) -> &[u32] {
        &self.filled
    }

    #[inline]
    pub fn note_filled(&mut self, db: u32) {
        if self.filled.first() != Some(&db)
            && let Err(at) = self.filled.binary_search(&db)
        {
            self.filled.insert(at, db);
        }
    }

    /// How many the server has.
    pub fn count(&mut self, ctx: Ctx<'_>) -> u32 {
        *self.count.get_or_insert_with(|| {
            let name = if ctx.flags().is_cluster() { "cluster-databases" } else { "databases" };
            let configured = self.selecting_allocates.then(|| ctx.config(name)?.parse().ok());
            configured.flatten().unwrap_or_else(|| {
                keeping_selection(ctx, || (0..).take_while(|&db| ctx.select(db)).count() as u32)
            })
        })
    }

    /// Looks at every database.
    pub fn look(&mut self, ctx: Ctx<'_>) {
        let (all, started) = (0..self.count(ctx), std::time::Instant::now());
        self.filled.clear();
        if self.selecting_allocates {
            let keyspace = ServerInfo::section(c"keyspace");
            let is_listed = |db: &u32| {
                CString::new(format!("db{db}")).is_ok_and(|name| keyspace.text(&name).is_some())
            };
            self.filled.extend(all.filter(is_listed));
        } else {
            keeping_selection(ctx, || {
                self.filled.extend(all.filter(|&db| ctx.select(db) && ctx.db_size() > 0))
            });
        }
        self.next_look = started + started.elapsed() * REST_PER_LOOK;
    }

    pub fn look_if_due(&mut self, ctx: Ctx<'_>) {
        if std::time::Instant::now() >= self.next_look {
            self.look(ctx);
        }
    }

    /// In the databases known to be filled.
    pub fn keys(&mut self, ctx: Ctx<'_>) -> u64 {
        if self.filled.is_empty() {
            self.look_if_due(ctx);
        }
        keeping_selection(ctx, || {
            self.filled.iter().filter(|&&db| ctx.select(db)).map(|_| ctx.db_size()).sum()
        })
    }
}

fn keeping_selection<T>(ctx: Ctx<'_>, action: impl FnOnce() -> T) -> T {
    let (selected, outcome) = (ctx.selected_db(), action());
    let _ = ctx.select(selected);
    outcome
}
