//! A real server as a [`Node`], for the length of one callback.

use std::time::Duration;

use super::gauge::{ClientMemory, Meter, ServerMemory};
use super::meter;
use super::node::{Access, Keys, Node};
use crate::redis::api::{
    Ctx, KeyEvents, ServerInfo, allocated_bytes, assumed, is_freeing, used_memory_ratio,
};
use crate::redis::keyspace::{Dataset, Keyspace, Purpose, ScanState};
use crate::redis::server::Status;
use crate::redis::traffic::{ChangeLog, Interest, TRAFFIC};
use crate::scope::Key;

const FREEING_POLL: Duration = Duration::from_micros(200);

pub struct LiveNode<'a> {
    pub ctx: Ctx<'a>,
    pub dataset: &'a mut Dataset,
    /// The budgets' scan.
    pub scan: &'a mut ScanState,
}

impl Keys for Keyspace<'_> {
    #[inline]
    fn note_changed(&mut self, key: Key<'_>, is_removed: bool) {
        Keyspace::note_changed(self, key, is_removed);
    }

    #[inline]
    fn is_arriving(&mut self, key: Key<'_>) -> bool {
        Keyspace::is_arriving(self, key)
    }
}

impl Meter for LiveNode<'_> {
    fn elapsed_us(&self) -> u64 {
        self.dataset.elapsed_us()
    }

    fn used(&mut self) -> u64 {
        allocated_bytes()
    }

    fn server(&mut self, limit: u64) -> ServerMemory {
        meter::server_memory(self.ctx, &self.dataset.server, limit)
    }

    fn list_clients(&mut self) -> Option<ClientMemory> {
        meter::client_memory(self.ctx)
    }
}

impl Node for LiveNode<'_> {
    type Keys<'a> = Keyspace<'a>;

    #[inline]
    fn with_keys<T>(&mut self, access: Access, action: impl FnOnce(&mut Keyspace<'_>) -> T) -> T {
        let mut own_scan =
            (access == Access::Searching).then(|| ScanState::new(Purpose::Budgets, None, false));
        let mut keys =
            Keyspace::new(self.ctx, self.dataset, own_scan.as_mut().unwrap_or(self.scan), None);
        keys.in_filter = access == Access::EvictingInFilter;
        action(&mut keys)
    }

    #[inline]
    fn with_change_log(&mut self, action: impl FnOnce(&mut ChangeLog)) {
        TRAFFIC.with(|traffic| action(&mut traffic.changes));
    }

    fn listen(&mut self, interest: Option<Interest>) {
        TRAFFIC.with(|traffic| {
            traffic.changes.interest = interest;
            if interest.is_some_and(|interest| interest.every_change) {
                traffic.subscriptions.add(self.ctx, KeyEvents::Strings);
            }
        });
    }

    #[inline]
    fn status(&self) -> Status {
        self.dataset.server.status()
    }

    fn refresh_status(&mut self) {
        self.dataset.server.read_role(self.ctx);
    }

    fn maxmemory(&self) -> u64 {
        self.dataset.server.config.maxmemory
    }

    fn evicts_natively(&self) -> bool {
        self.dataset.server.config.evicts_natively()
    }

    fn keeps_idle_times(&self) -> bool {
        self.dataset.server.key_clock.keeps_idle_times()
    }

    fn used_ratio(&self) -> f32 {
        used_memory_ratio()
    }

    fn key_count(&mut self) -> u64 {
        self.dataset.server.databases.keys(self.ctx)
    }

    fn has_clients_to_wake(&self) -> bool {
        assumed().release.reruns_commands_unfiltered()
            && ServerInfo::section(c"clients").number(c"blocked_clients") > Some(0)
    }

    fn wait_for_freeing(&mut self) -> bool {
        let is_freeing = is_freeing();
        if is_freeing {
            std::thread::sleep(FREEING_POLL);
        }
        is_freeing
    }
}
