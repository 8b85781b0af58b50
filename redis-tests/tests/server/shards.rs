//! A cluster of two primaries, between which slots move in each way that the server has.

use approx_harness::{Client, Launch, Reply, Server, wait_until};

use crate::support::wait_for_cluster;

/// For each node, a hash tag whose slot stays with it.
pub const HOME_TAGS: [&str; 2] = ["{b}", "{a}"];
/// Its slot starts on the first node.
pub const MOVING_TAG: &str = "{c}";
const MOVING_SLOT: u32 = 7365;
const KEYS_PER_MIGRATE: u32 = 200;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    /// CLUSTER SETSLOT, and MIGRATE for a few keys at a time.
    Classic,
    /// Redis's CLUSTER MIGRATION IMPORT.
    Import,
    /// Valkey's CLUSTER MIGRATESLOTS.
    MigrateSlots,
}

pub struct Shards {
    pub clients: [Client; 2],
    servers: [Server; 2],
    /// Of the moving slot. It changes when a migration has ended.
    pub owner: usize,
    migration: Option<Method>,
}

impl Shards {
    pub fn start(launch: Launch) -> Self {
        // The delay makes a snapshot of some thousand keys last for many writes.
        let launch = launch.tcp().config("cluster-enabled yes\nrdb-key-save-delay 100");
        let servers = [launch.start(), launch.start()];
        let mut clients = servers.each_ref().map(Server::client);
        clients[0].run_all(["CLUSTER SET-CONFIG-EPOCH 1", "CLUSTER ADDSLOTSRANGE 0 8191"]);
        clients[1].run_all(["CLUSTER SET-CONFIG-EPOCH 2", "CLUSTER ADDSLOTSRANGE 8192 16383"]);
        clients[0].run(format!("CLUSTER MEET 127.0.0.1 {}", servers[1].port));
        clients.iter_mut().for_each(|client| wait_for_cluster(client, "ok"));
        Self { clients, servers, owner: 0, migration: None }
    }

    pub fn methods(&mut self) -> Vec<Method> {
        let names = self.clients[0].run("COMMAND LIST").texts();
        let commands = [
            ("cluster|setslot", Method::Classic),
            ("cluster|migration", Method::Import),
            ("cluster|migrateslots", Method::MigrateSlots),
        ];
        let listed = commands.into_iter().filter(|(name, _)| names.contains(&name.to_string()));
        listed.map(|(_, method)| method).collect()
    }

    /// Starts to move the slot to the other node.
    pub fn begin_migration(&mut self, method: Method) {
        let (source, target) = self.source_and_target();
        let source_id = source.run("CLUSTER MYID").text();
        let target_id = target.run("CLUSTER MYID").text();
        let range = format!("{MOVING_SLOT} {MOVING_SLOT}");
        match method {
            Method::Classic => {
                target.run(format!("CLUSTER SETSLOT {MOVING_SLOT} IMPORTING {source_id}"));
                source.run(format!("CLUSTER SETSLOT {MOVING_SLOT} MIGRATING {target_id}"))
            }
            Method::Import => target.run(format!("CLUSTER MIGRATION IMPORT {range}")),
            Method::MigrateSlots => {
                source.run(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {range} NODE {target_id}"))
            }
        };
        self.migration = Some(method);
    }

    /// Takes the migration further, if that is the client's job. Returns whether it has ended.
    pub fn advance_migration(&mut self) -> bool {
        let Some(method) = self.migration else { return true };
        if method == Method::Classic {
            self.migrate_some_keys();
        }
        let (source, target) = self.source_and_target();
        let probe = ["EXISTS", MOVING_TAG];
        let has_left = source.try_run(probe).is_err_and(|error| error.starts_with("MOVED"));
        if !(has_left && target.try_run(probe).is_ok()) {
            return false;
        }
        wait_until("the source has dropped its copies", || {
            source.run(format!("CLUSTER COUNTKEYSINSLOT {MOVING_SLOT}")).int() == 0
        });
        self.owner = 1 - self.owner;
        self.migration = None;
        true
    }

    fn migrate_some_keys(&mut self) {
        let port = self.servers[1 - self.owner].port.to_string();
        let (source, target) = self.source_and_target();
        let keys =
            source.run(format!("CLUSTER GETKEYSINSLOT {MOVING_SLOT} {KEYS_PER_MIGRATE}")).texts();
        if keys.is_empty() {
            let id = target.run("CLUSTER MYID").text();
            for node in [target, source] {
                node.run(format!("CLUSTER SETSLOT {MOVING_SLOT} NODE {id}"));
            }
            return;
        }
        let mut words = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "20000", "KEYS"];
        words.extend(keys.iter().map(String::as_str));
        source.run(words);
    }

    fn source_and_target(&mut self) -> (&mut Client, &mut Client) {
        let [first, second] = &mut self.clients;
        if self.owner == 0 { (first, second) } else { (second, first) }
    }

    /// Valkey 9.0 can stall a pipeline that the pause of a handover has held.
    pub fn pipeline_depth(&self) -> usize {
        if self.migration == Some(Method::MigrateSlots) { 1 } else { 64 }
    }

    /// Runs commands for the moving slot, each for another key, and follows their redirections.
    pub fn run_on_moving_slot(&mut self, commands: &[String]) -> Vec<Result<Reply, String>> {
        let depth = self.pipeline_depth();
        let mut replies = self.clients[self.owner].try_all(depth, commands.iter().cloned());
        for (reply, command) in replies.iter_mut().zip(commands) {
            // At the handover, each node can name the other for a moment.
            wait_until("a node serves the key", || {
                if let Some(next) = self.follow(reply, command) {
                    *reply = next;
                }
                self.redirection(reply).is_none()
            });
        }
        replies
    }

    fn follow(
        &mut self,
        reply: &Result<Reply, String>,
        command: &str,
    ) -> Option<Result<Reply, String>> {
        let client = &mut self.clients[self.redirection(reply)?];
        if reply.as_ref().is_err_and(|error| error.starts_with("ASK")) {
            client.run("ASKING");
        }
        Some(client.try_run(command))
    }

    /// The node that a MOVED or an ASK names.
    fn redirection(&self, reply: &Result<Reply, String>) -> Option<usize> {
        let error = reply.as_ref().err()?;
        self.servers.iter().position(|server| error.ends_with(&format!(":{}", server.port)))
    }
}
