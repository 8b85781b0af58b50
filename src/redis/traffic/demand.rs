//! Picks out the commands that may need room. It runs for every command, so it asks the server
//! only for its memory.

use super::uses::Verb;
use crate::redis::api::{Global, Request, assumed, used_memory_ratio, writes_are_paused};

/// The server's ratio of memory to `maxmemory` is a single-precision number.
pub const FULL_RATIO: f32 = 1.0 - 2.0 * f32::EPSILON;
/// A push is copied into its key, and again into the reply of the client that it wakes.
const COPIES_BEFORE_WAKING: u64 = 2;

/// It is there while `approx.maxmemory` and `maxmemory` are both set.
pub static WATCH: Global<Watch> = Global::empty();

#[derive(Default)]
pub struct Watch {
    maxmemory: u64,
    /// Never too low. A client that leaves within MULTI keeps it too high, which costs a little time.
    open_transactions: u64,
    /// Of the writes since the last EXEC, while a transaction was open.
    queued_bytes: u64,
    /// A pause holds a write that will not fit, and that will not pass the filter again.
    owes_room: bool,
}

#[derive(Clone, Copy)]
pub struct Demand {
    pub cause: Cause,
    /// As in `memory::Shortage`.
    pub request: u64,
    pub growth: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The command in the filter. It may be being queued if any transaction is open.
    Command {
        verb: Verb,
        may_be_queued: bool,
    },
    PauseEnded,
}

impl Watch {
    /// `None` stops watching.
    pub fn set(maxmemory: Option<u64>) {
        let watch = WATCH.replace(None).unwrap_or_default();
        WATCH.replace(maxmemory.map(|maxmemory| Self { maxmemory, ..watch }));
    }

    /// Whether even a read may need room: one that is being queued, or that follows a pause.
    #[inline]
    pub fn watches_reads(&self) -> bool {
        self.open_transactions > 0 || self.owes_room
    }

    /// `request_bytes` is 0 for a command that stores nothing.
    #[inline]
    pub fn demand(
        &mut self,
        request: &Request<'_>,
        verb: Verb,
        request_bytes: u64,
    ) -> Option<Demand> {
        let may_be_queued = self.open_transactions > 0;
        let growth = self.follow(verb, request_bytes) * COPIES_BEFORE_WAKING;
        let is_short = used_memory_ratio() + growth as f32 / self.maxmemory as f32 >= FULL_RATIO;
        if !(is_short || self.owes_room) {
            return None;
        }
        if writes_are_paused() {
            self.owes_room |= verb != Verb::Get && assumed().release.reruns_commands_unfiltered();
            if verb == Verb::Client && request.word_is(1, "unpause") {
                request.context().notify_when_unit_ends();
            }
            return None;
        }
        let own = Demand {
            cause: Cause::Command { verb, may_be_queued },
            request: request_bytes,
            growth,
        };
        Some(self.demand_after_pause().unwrap_or(own))
    }

    /// Returns the bytes that the command may add to keys on which clients are blocked.
    #[inline]
    fn follow(&mut self, verb: Verb, request_bytes: u64) -> u64 {
        match verb {
            Verb::Multi => self.open_transactions += 1,
            Verb::Exec | Verb::Discard => {
                self.open_transactions = self.open_transactions.saturating_sub(1);
                return std::mem::take(&mut self.queued_bytes) * u64::from(verb == Verb::Exec);
            }
            _ if verb.replaces_strings() => {}
            _ => {
                self.queued_bytes += if self.open_transactions > 0 { request_bytes } else { 0 };
                return request_bytes;
            }
        }
        0
    }

    #[inline]
    pub fn demand_after_pause(&mut self) -> Option<Demand> {
        (self.owes_room && !writes_are_paused()).then(|| {
            self.owes_room = false;
            Demand { cause: Cause::PauseEnded, request: 0, growth: 0 }
        })
    }
}
