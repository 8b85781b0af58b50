//! All that the hooks write to, and what a command does to it.

use super::changes::ChangeLog;
use super::clients::{Clients, Effect, Sender};
use super::commands::Commands;
use super::demand::{Cause, Demand, Headroom, Probe};
use super::invalidations::Invalidations;
use super::observer::Observer;
use super::reactions::Reactions;
use super::subscriptions::Subscriptions;
use super::transaction::Transaction;
use super::uses::Uses;
use super::verbs::Verb;
use crate::redis::api::Global;

pub static TRAFFIC: Global<Traffic> = Global::empty();

/// A push is copied into its key, and again into the reply of the client that it wakes.
const COPIES_BEFORE_WAKING: u64 = 2;

#[derive(Default)]
pub struct Traffic {
    pub clients: Clients,
    pub commands: Commands,
    pub changes: ChangeLog,
    pub uses: Option<Uses>,
    /// It is there under `approx.advisor`, and under `approx.objective time`.
    pub observer: Option<Box<Observer>>,
    pub headroom: Option<Headroom>,
    pub invalidations: Invalidations,
    pub reactions: Reactions,
    pub subscriptions: Subscriptions,
    pub news: News,
    /// How many the server has.
    pub databases: u32,
    /// The database that the running MOVE took its key from.
    pub(super) moved_from: u32,
}

/// Server events that the module has yet to act on.
#[derive(Default)]
pub struct News {
    /// Databases that were emptied or replaced; `None` for all.
    pub replaced: Vec<Option<u32>>,
    /// The jobs whose clients have gone.
    pub abandoned_jobs: Vec<usize>,
    /// Atomic migrations of slots to this node that have begun, less those that have ended.
    pub slot_imports: i32,
    /// The server's role or configuration may have changed.
    pub server_changed: bool,
}

impl News {
    pub fn note_replaced(&mut self, db: Option<u32>) {
        if !self.replaced.contains(&db) {
            self.replaced.push(db);
        }
    }
}

/// A command in the filter, as far as its client's record and the memory are concerned.
#[derive(Debug, Clone, Copy)]
pub struct Command {
    pub sender: Sender,
    pub verb: Verb,
    pub effect: Option<Effect>,
    /// About what the server has allocated for it; 0 if it stores nothing.
    pub bytes: u64,
}

impl Traffic {
    /// Brings the client's record up to date. Returns the room that the command may need, and the
    /// transaction that it runs.
    #[inline]
    pub fn follow(
        &mut self,
        Command { sender, verb, effect, bytes }: Command,
        probe: &impl Probe,
    ) -> (Option<Demand>, Option<Box<Transaction>>) {
        let mut growth = if verb.may_wake() { bytes } else { 0 };
        let mut may_be_queued = false;
        if let Some(transaction) = self.clients.transaction(sender) {
            transaction.growth_bytes += std::mem::take(&mut growth);
            may_be_queued = true;
        }
        let executed = self.clients.follow(sender, effect, |id| probe.client(id));
        if let Some(transaction) = &executed {
            growth = transaction.growth_bytes;
        }
        let cause = Cause::Command { verb, may_be_queued };
        let own = Demand { cause, request: bytes, growth: growth * COPIES_BEFORE_WAKING };
        (self.headroom.as_mut().and_then(|headroom| headroom.check(own, probe)), executed)
    }

    /// `None` stops looking for commands that need room.
    pub fn set_maxmemory(&mut self, maxmemory: Option<u64>) {
        let owes_room = self.headroom.as_ref().is_some_and(|headroom| headroom.owes_room);
        self.headroom = maxmemory.map(|maxmemory| Headroom { maxmemory, owes_room });
    }

    /// While the filter is off, no record can follow its client.
    pub fn forget_clients(&mut self) {
        self.clients = Clients::default();
    }

    pub fn forget_modules(&mut self) {
        self.commands = Commands::default();
        self.reactions = Reactions::default();
    }
}

pub fn with_observer<T>(action: impl FnOnce(&mut Observer) -> T) -> Option<T> {
    TRAFFIC.with(|traffic| traffic.observer.as_deref_mut().map(action))?
}

/// In milliseconds.
#[inline]
pub fn miss_cost(name: &[u8]) -> f64 {
    with_observer(|observer| observer.families.miss_cost(name)).unwrap_or(1.0)
}
