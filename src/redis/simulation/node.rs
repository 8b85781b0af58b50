//! The simulated server behind the traits through which the module sees a real one.

use super::server::Server;
use crate::evict::Host;
use crate::redis::api::ClientInfo;
use crate::redis::eviction::{
    Access, ClientMemory, Keys, Meter, Node, ServerMemory, WaitingCommand,
};
use crate::redis::server::{Nesting, Role, Status};
use crate::redis::traffic::{ChangeLog, Demand, Interest, Probe};
use crate::scope::Key;

pub struct SimulatedNode<'a> {
    pub server: &'a mut Server,
    pub changes: &'a mut ChangeLog,
}

/// A connected client's command, which the server would run given the memory.
pub struct PermittedCommand;

impl WaitingCommand for PermittedCommand {
    fn needs_memory(&self, _: Demand) -> bool {
        true
    }

    fn may_run(&self, _: Demand) -> bool {
        true
    }

    fn nesting(&self) -> Nesting {
        Nesting::Outermost
    }

    fn end_unit(&self) {}
}

impl Probe for Server {
    fn client(&self, id: u64) -> Option<ClientInfo> {
        Some(ClientInfo {
            in_transaction: self.transactions.contains_key(&id),
            ..ClientInfo::default()
        })
    }

    fn used_ratio(&self) -> f32 {
        if self.maxmemory == 0 {
            return 0.0;
        }
        (self.used() - self.replication_bytes) as f32 / self.maxmemory as f32
    }

    fn writes_are_paused(&self) -> bool {
        self.is_paused
    }

    fn reruns_commands(&self) -> bool {
        true
    }
}

impl Keys for Server {
    fn note_changed(&mut self, _: Key<'_>, _: bool) {}

    fn is_arriving(&mut self, _: Key<'_>) -> bool {
        false
    }
}

impl Meter for SimulatedNode<'_> {
    fn elapsed_us(&self) -> u64 {
        self.server.now_us
    }

    fn used(&mut self) -> u64 {
        self.server.used()
    }

    fn server(&mut self, _: u64) -> ServerMemory {
        self.server.memory()
    }

    fn list_clients(&mut self) -> Option<ClientMemory> {
        self.server.list_clients()
    }
}

impl Node for SimulatedNode<'_> {
    type Keys<'a> = Server;

    fn with_keys<T>(&mut self, access: Access, action: impl FnOnce(&mut Server) -> T) -> T {
        if access == Access::Searching {
            return self.server.with_own_cursor(action);
        }
        action(self.server)
    }

    fn with_change_log(&mut self, action: impl FnOnce(&mut ChangeLog)) {
        action(self.changes);
    }

    fn listen(&mut self, interest: Option<Interest>) {
        self.changes.interest = interest;
    }

    fn status(&self) -> Status {
        Status { role: Role::Primary, writes_are_paused: self.server.is_paused, import_mode: false }
    }

    fn refresh_status(&mut self) {}

    fn maxmemory(&self) -> u64 {
        self.server.maxmemory
    }

    fn evicts_natively(&self) -> bool {
        false
    }

    fn keeps_idle_times(&self) -> bool {
        false
    }

    fn used_ratio(&self) -> f32 {
        Probe::used_ratio(self.server)
    }

    fn key_count(&mut self) -> u64 {
        self.server.population()
    }

    fn has_clients_to_wake(&self) -> bool {
        self.server.has_blocked_client
    }

    fn wait_for_freeing(&mut self) -> bool {
        let is_freeing = self.server.is_freeing();
        if is_freeing {
            self.server.pass_time(200);
        }
        is_freeing
    }
}
