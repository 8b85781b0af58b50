//! What the hooks tell the advisor. Like the inbox, it sits apart from the module's state.

use std::time::Instant;

use super::api::{Global, KeyEvent, Request};
use super::tracking::{self, Verb};
use crate::advisor::families::Families;
use crate::advisor::tap::{Happening, Tap};
use crate::policy::Action;

/// It is there under `approx.advisor`, and under `approx.objective time`.
pub static OBSERVER: Global<Observer> = Global::empty();

pub struct Observer {
    pub families: Families,
    /// `None` without the advisor, and while the curves are taking in its queue.
    pub tap: Option<Tap>,
    /// Keys that are being loaded are no traffic.
    pub is_loading: bool,
    /// The running command's misses are of reads that were counted. Those of EXISTS are not.
    counts_misses: bool,
    started: Instant,
}

impl Observer {
    pub fn new(seed: u64) -> Self {
        let (families, started) = (Families::new(seed), Instant::now());
        Self { families, tap: None, is_loading: false, counts_misses: false, started }
    }

    pub fn end_period(&mut self) {
        self.families.end_period(micros_since(self.started));
    }

    #[inline(never)]
    fn note_keys(&mut self, request: &Request<'_>, verb: Verb, is_lookup: bool) {
        let mut note = |name: &[u8]| {
            if is_lookup {
                self.note_read(name, request);
            }
            // A key that the server has evicted goes with no event, and a larger cache may hold it.
            if verb == Verb::Delete {
                self.tap(name, || tracking::database_of(request), Happening::Removal);
            }
        };
        match verb {
            Verb::Other => request.keys().iter().for_each(|key| note(key.bytes())),
            _ => request.words().skip(1).for_each(|key| note(key.bytes())),
        }
    }

    #[inline(always)]
    fn note_read(&mut self, name: &[u8], request: &Request<'_>) {
        self.families.note_read(name);
        self.tap(name, || tracking::database_of(request), Happening::Hit);
    }

    #[inline(always)]
    fn tap(&mut self, name: &[u8], db: impl FnOnce() -> Option<u32>, happening: Happening) {
        if let Some(tap) = &mut self.tap {
            tap.note(name, db, happening);
        }
    }
}

fn micros_since(start: Instant) -> u64 {
    start.elapsed().as_micros() as u64
}

#[inline(always)]
pub fn on_request(request: &Request<'_>, command: &[u8], verb: Verb) {
    OBSERVER.with(|observer| observe(observer, request, command, verb));
}

#[inline(never)]
fn observe(observer: &mut Observer, request: &Request<'_>, command: &[u8], verb: Verb) {
    let is_lookup = verb.is_lookup(command);
    observer.counts_misses = is_lookup || verb == Verb::Exec;
    if is_lookup && matches!(verb, Verb::Get | Verb::First(_)) {
        request.word(1).into_iter().for_each(|key| observer.note_read(key.bytes(), request));
    } else if is_lookup || verb == Verb::Delete {
        observer.note_keys(request, verb, is_lookup);
    }
}

#[inline]
pub fn on_key_event(event: &KeyEvent<'_>) {
    OBSERVER.with(|observer| {
        let (families, started) = (&mut observer.families, observer.started);
        let happening = match event.name {
            _ if observer.is_loading => return,
            b"new" | b"evicted" | b"expired" => return,
            b"keymiss" if !observer.counts_misses => return,
            b"keymiss" => {
                families.note_miss(event.key, || micros_since(started));
                Happening::Miss
            }
            b"del" | b"rename_from" | b"move_from" => Happening::Removal,
            b"expire" | b"persist" => Happening::Write(Action::Update),
            name => {
                families.note_write(event.key, || micros_since(started));
                Happening::Write(if name == b"set" { Action::Store } else { Action::Update })
            }
        };
        observer.tap(event.key, || Some(event.db), happening);
    });
}

/// In milliseconds.
#[inline]
pub fn miss_cost(name: &[u8]) -> f64 {
    OBSERVER.with(|observer| observer.families.miss_cost(name)).unwrap_or(1.0)
}
