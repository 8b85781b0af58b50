//! What the hooks tell the advisor. Like the inbox, it sits apart from the module's state.

use std::time::Instant;

use super::refusals::Refusals;
use super::transactions::{QueuedRead, Transactions};
use super::uses::{self as tracking, Verb};
use crate::advisor::families::Families;
use crate::advisor::tap::{Happening, Tap};
use crate::policy::Action;
use crate::redis::api::{Global, KeyEvent, Request};

/// It is there under `approx.advisor`, and under `approx.objective time`.
pub static OBSERVER: Global<Observer> = Global::empty();

/// Transactions that stay open for twice this many periods are taken to have ended.
const TRANSACTION_PERIODS: u32 = 50;

/// Which of the running command's misses are of reads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Misses {
    /// None are, as under EXISTS.
    Ignored,
    Counted,
    /// Its reads were taken for part of a transaction. A miss shows that one was not.
    OfQueuedReads,
    /// It is EXEC.
    OfTransaction,
}

pub struct Observer {
    pub families: Families,
    /// `None` without the advisor, and while the curves are taking in its queue.
    pub tap: Option<Tap>,
    pub refusals: Refusals,
    /// Keys that are being loaded are no traffic.
    pub is_loading: bool,
    transactions: Transactions,
    misses: Misses,
    periods: u32,
    started: Instant,
}

impl Observer {
    pub fn new(seed: u64) -> Self {
        Self {
            families: Families::new(seed),
            tap: None,
            refusals: Refusals::default(),
            is_loading: false,
            transactions: Transactions::default(),
            misses: Misses::Ignored,
            periods: 0,
            started: Instant::now(),
        }
    }

    pub fn end_period(&mut self) {
        self.families.end_period(micros_since(self.started));
        self.periods = (self.periods + 1) % TRANSACTION_PERIODS;
        if self.periods == 0 {
            let reads = self.transactions.take_stale();
            self.run_queued(reads);
        }
    }

    #[inline(never)]
    fn note_command(&mut self, request: &Request<'_>, command: &[u8], verb: Verb) {
        let is_lookup = verb.is_lookup(command)
            || verb == Verb::Other && tracking::meaning_of(request).is_lookup;
        self.misses = if is_lookup { Misses::Counted } else { Misses::Ignored };
        match verb {
            Verb::Multi => self.transactions.begin(request.client_id()),
            Verb::Discard | Verb::Reset => drop(self.transactions.end(request.client_id())),
            Verb::Exec => {
                let reads = self.transactions.end(request.client_id());
                self.run_queued(reads);
                self.misses = Misses::OfTransaction;
            }
            _ if is_lookup || verb == Verb::Delete => self.note_keys(request, command, verb),
            _ => {}
        }
    }

    fn note_keys(&mut self, request: &Request<'_>, command: &[u8], verb: Verb) {
        let keys = match verb {
            Verb::Other => tracking::keys_of(request),
            Verb::Get | Verb::First(_) => request.word(1).into_iter().collect(),
            _ => request.words().skip(1).collect(),
        };
        let (is_lookup, mut reads) = (self.misses == Misses::Counted, 0);
        let db = || tracking::database_of(request);
        for name in keys.iter().map(|key| key.bytes()) {
            let may_wait = is_lookup && self.transactions.are_open();
            if may_wait && self.transactions.queue(request.client_id(), db(), name) {
                self.misses = Misses::OfQueuedReads;
            } else if is_lookup {
                self.note_read(name, db);
                reads += 1;
            }
            // A key that the server has evicted goes with no event, and a larger cache may hold it.
            if verb == Verb::Delete {
                self.tap(name, db, Happening::Removal);
            }
        }
        if reads > 0 {
            self.refusals.note_lookup(command, 1, reads);
        }
    }

    fn run_queued(&mut self, reads: Vec<QueuedRead>) {
        for read in reads {
            self.note_read(&read.name, || read.db);
            self.transactions.await_miss(read);
        }
    }

    /// Whether a miss is of a read that has been counted.
    fn is_of_read(&mut self, name: &[u8]) -> bool {
        match self.misses {
            Misses::Counted => true,
            Misses::OfQueuedReads => {
                let read = self.transactions.take_read_of(name);
                read.inspect(|read| self.note_read(name, || read.db)).is_some()
            }
            Misses::OfTransaction => self.transactions.take_awaited(name),
            Misses::Ignored => false,
        }
    }

    /// Without the advisor nothing asks for the families' reads.
    #[inline(always)]
    fn note_read(&mut self, name: &[u8], db: impl FnOnce() -> Option<u32>) {
        if let Some(tap) = &mut self.tap {
            self.families.hold_read(name);
            tap.note(name, db, Happening::Hit);
        }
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
    if verb != Verb::Get || observer.transactions.are_open() {
        observer.note_command(request, command, verb);
    } else if let Some(key) = request.word(1) {
        observer.misses = Misses::Counted;
        observer.refusals.note_get();
        observer.note_read(key.bytes(), || tracking::database_of(request));
    }
}

#[inline]
pub fn on_key_event(event: &KeyEvent<'_>) {
    OBSERVER.with(|observer| {
        if event.name == b"keymiss" && !observer.is_of_read(event.key) {
            return;
        }
        let (families, started) = (&mut observer.families, observer.started);
        let happening = match event.name {
            _ if observer.is_loading => return,
            b"new" | b"evicted" | b"expired" => return,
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
