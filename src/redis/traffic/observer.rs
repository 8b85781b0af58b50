//! What the hooks tell the advisor: each read, whether it missed, and each write.

use std::collections::VecDeque;
use std::time::Instant;

use super::refusals::Refusals;
use super::transaction::{MAX_READS, Miss, Transaction};
use super::verbs::Verb;
use crate::advisor::families::Families;
use crate::advisor::tap::{Happening, Tap};
use crate::policy::Action;
use crate::redis::api::KeyEvent;

/// Which of the running command's `keymiss` events are of reads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Misses {
    /// None are, as under EXISTS.
    Ignored,
    Counted,
    /// Its reads were taken for part of a transaction. On Redis 7.0 a miss shows that one was not.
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
    misses: Misses,
    /// The keys of reads that have been counted, and may yet miss within an EXEC.
    awaited: VecDeque<Box<[u8]>>,
    started: Instant,
}

impl Observer {
    pub fn new(seed: u64) -> Self {
        Self {
            families: Families::new(seed),
            tap: None,
            refusals: Refusals::default(),
            is_loading: false,
            misses: Misses::Ignored,
            awaited: VecDeque::new(),
            started: Instant::now(),
        }
    }

    pub fn end_period(&mut self) {
        self.families.end_period(micros_since(self.started));
    }

    /// A GET outside any transaction.
    #[inline(never)]
    pub(super) fn note_get(&mut self, name: &[u8], db: Option<u32>) {
        self.misses = Misses::Counted;
        self.refusals.note_get();
        self.note_read(name, db, false);
    }

    /// Any other command.
    pub(super) fn begin_command(&mut self, verb: Verb, lookup: Option<Miss>, in_transaction: bool) {
        if verb == Verb::Multi && !in_transaction {
            self.awaited.clear();
        }
        self.misses = match lookup {
            Some(Miss::Announced) if in_transaction => Misses::OfQueuedReads,
            Some(Miss::Announced) => Misses::Counted,
            _ if verb == Verb::Exec => Misses::OfTransaction,
            _ => Misses::Ignored,
        };
    }

    /// A read counts as a hit unless it `has_missed`, or its miss is announced.
    #[inline(always)]
    pub(super) fn note_read(&mut self, name: &[u8], db: Option<u32>, has_missed: bool) {
        // Without the advisor nothing asks for the families' reads.
        if let Some(tap) = &mut self.tap {
            self.families.hold_read(name);
            tap.note(name, || db, Happening::Hit);
        }
        if has_missed {
            self.note_miss(name, db);
        }
    }

    fn note_miss(&mut self, name: &[u8], db: Option<u32>) {
        self.families.note_miss(name, || micros_since(self.started));
        self.tap(name, db, Happening::Miss);
    }

    pub(super) fn note_removal(&mut self, name: &[u8], db: Option<u32>) {
        self.tap(name, db, Happening::Removal);
    }

    pub(super) fn await_miss(&mut self, name: Box<[u8]>) {
        if self.awaited.len() == MAX_READS {
            self.awaited.pop_front();
        }
        self.awaited.push_back(name);
    }

    /// `transaction` is that of the latest command's client.
    #[inline]
    pub(super) fn on_key_event(
        &mut self,
        event: &KeyEvent<'_>,
        transaction: Option<&mut Transaction>,
    ) {
        if self.is_loading {
            return;
        }
        let db = Some(event.db);
        match event.name {
            b"new" | b"expired" => {}
            b"evicted" => self.families.note_eviction(event.key),
            b"keymiss" => {
                if self.is_miss_of_read(event.key, transaction) {
                    self.note_miss(event.key, db);
                }
            }
            b"del" | b"rename_from" | b"move_from" => self.note_removal(event.key, db),
            b"expire" | b"persist" => self.tap(event.key, db, Happening::Write(Action::Update)),
            name => {
                self.families.note_write(event.key, || micros_since(self.started));
                let action = if name == b"set" { Action::Store } else { Action::Update };
                self.tap(event.key, db, Happening::Write(action));
            }
        }
    }

    fn is_miss_of_read(&mut self, name: &[u8], transaction: Option<&mut Transaction>) -> bool {
        match self.misses {
            Misses::Ignored => false,
            Misses::Counted => true,
            Misses::OfQueuedReads => {
                if let Some(read) = transaction.and_then(|own| own.take_read(name)) {
                    self.note_read(name, read.db, false);
                }
                true
            }
            Misses::OfTransaction => {
                let at = self.awaited.iter().position(|awaited| **awaited == *name);
                at.and_then(|at| self.awaited.remove(at)).is_some()
            }
        }
    }

    #[inline(always)]
    fn tap(&mut self, name: &[u8], db: Option<u32>, happening: Happening) {
        if let Some(tap) = &mut self.tap {
            tap.note(name, || db, happening);
        }
    }
}

fn micros_since(start: Instant) -> u64 {
    start.elapsed().as_micros() as u64
}
