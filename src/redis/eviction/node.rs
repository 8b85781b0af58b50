//! What eviction needs of a server. A real one and a simulated one both provide it.

use super::gauge::Meter;
use crate::evict::{Host, Stats};
use crate::policy::History;
use crate::redis::server::{Nesting, Status};
use crate::redis::traffic::{ChangeLog, Demand, Interest};
use crate::scope::Key;

/// What the keys are opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// The budgets' own scan, with no deletions.
    Measuring,
    /// A scan of its own from the start, with no deletions.
    Searching,
    /// Within an execution unit, at whose end the server replicates.
    Evicting,
    /// In the command filter, which is in no unit.
    EvictingInFilter,
}

pub trait Keys: Host {
    fn note_changed(&mut self, key: Key<'_>, is_removed: bool);

    /// During an atomic migration, a key can be opened before its slot is this node's.
    fn is_arriving(&mut self, key: Key<'_>) -> bool;
}

pub trait Node: Meter {
    type Keys<'a>: Keys;

    fn with_keys<T>(&mut self, access: Access, action: impl FnOnce(&mut Self::Keys<'_>) -> T) -> T;

    fn with_change_log(&mut self, action: impl FnOnce(&mut ChangeLog));

    /// Says which changes to log; `None` for none.
    fn listen(&mut self, interest: Option<Interest>);

    /// As last heard.
    fn status(&self) -> Status;

    fn refresh_status(&mut self);

    fn maxmemory(&self) -> u64;

    fn evicts_natively(&self) -> bool;

    fn keeps_idle_times(&self) -> bool;

    /// What the server compares with `maxmemory`, over `maxmemory`.
    fn used_ratio(&self) -> f32;

    fn key_count(&mut self) -> u64;

    /// Whether a blocked client, once woken, would meet the memory check without passing the filter.
    fn has_clients_to_wake(&self) -> bool;

    /// Waits a moment if values are being freed in the background, and says whether it did.
    fn wait_for_freeing(&mut self) -> bool;
}

/// The command in the filter, which the server has not checked yet.
pub trait WaitingCommand {
    /// The cheap test, by the command alone: whether the server refuses it while memory is short.
    fn needs_memory(&self, demand: Demand) -> bool;

    /// Whether the server would run it, given the memory.
    fn may_run(&self, demand: Demand) -> bool;

    /// Ask only on a primary.
    fn nesting(&self) -> Nesting;

    /// Has the server replicate what was done ahead of it.
    fn end_unit(&self);
}

/// What eviction reads and adds to, beside the keys.
pub struct Records<'a> {
    pub history: Option<&'a mut History>,
    pub totals: &'a mut Stats,
}
