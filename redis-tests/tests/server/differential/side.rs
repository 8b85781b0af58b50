//! One server of the differential test, with its replica and its clients.

use approx_harness::{Client, Flavor, Launch, Server, wait_for_sync, wait_until};

use super::traffic::{PAGES, Step};
use crate::caching_client::{CachingClient, Value};
use crate::stand_in;
use crate::support::{MB, assert_same_data, digest, replica_of, wait_for_cluster};

pub const LIMIT: u64 = 12 * MB;
pub const CLIENTS: usize = SETUPS.len();

const REPLY_BLOCK: u64 = 20 << 10;

const RESP2: usize = 0;
const SUBSCRIBER: usize = 1;
/// It uses RESP2, so its invalidations go to another connection.
const REDIRECTING: usize = 2;
const OPTING_IN: usize = 3;
const NOLOOP: usize = 6;
const SETUPS: [&[&str]; 8] = [
    &[],
    &["HELLO 3", "SUBSCRIBE __keyevent@0__:evicted"],
    &[],
    &["HELLO 3", "CLIENT TRACKING on OPTIN"],
    &["HELLO 3", "CLIENT TRACKING on OPTOUT"],
    &["HELLO 3", "CLIENT TRACKING on BCAST PREFIX page:"],
    &["HELLO 3", "CLIENT TRACKING on NOLOOP"],
    &["HELLO 3 AUTH writer x", "CLIENT TRACKING on"],
];
const CONFIG: &str =
    "appendonly yes\nlatency-tracking no\nslowlog-max-len 0\nrepl-backlog-size 64kb
notify-keyspace-events Ee\nclient-output-buffer-limit replica 0 0 0
user writer on nopass ~* &* +@all -@admin\nuser reader on nopass ~* +@read +ping";
const SCRIPT: &str = "for n = 1, tonumber(ARGV[1]) do
    local keys = redis.call('DBSIZE')
    redis.call('SETRANGE', '{' .. KEYS[1] .. '}:' .. n, ARGV[2], 'v')
    if redis.call('DBSIZE') < keys then return redis.error_reply('ERR keys went under a script') end
end";

#[derive(Clone, Copy, PartialEq)]
pub enum Evictor {
    Module,
    Native,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Topology {
    Standalone,
    Cluster,
}

pub struct Side {
    evictor: Evictor,
    server: Server,
    replica: Server,
    pub admin: Client,
    clients: Vec<CachingClient>,
    redirect_target: CachingClient,
    worker: CachingClient,
    reader: CachingClient,
    settings: Vec<(String, String)>,
}

impl Side {
    pub fn start(flavor: Flavor, topology: Topology, evictor: Evictor) -> Self {
        let launch = match evictor {
            Evictor::Module => Launch::new(flavor).config("approx.maxmemory 90%"),
            Evictor::Native => Launch::bare(flavor.binary()).config("maxmemory-policy allkeys-lru"),
        };
        let (server, replica) = start_pair(launch.tcp().config(CONFIG), topology);
        let mut admin = server.client();
        // A cluster node's tables take some megabytes while they are empty.
        let limit = LIMIT + admin.info("used_memory_startup");
        admin.run(format!("CONFIG SET maxmemory {limit}"));
        let connect = |setup| CachingClient::connect(&server, setup);
        let (mut clients, mut redirect_target) = (Vec::from(SETUPS.map(connect)), connect(&[]));
        let id = redirect_target.run(&["CLIENT", "ID"]);
        redirect_target.run(&["SUBSCRIBE", "__redis__:invalidate"]);
        clients[REDIRECTING].run(&["CLIENT", "TRACKING", "on", "REDIRECT", id.text()]);
        let (worker, reader) = (connect(&[]), connect(&["AUTH reader x"]));
        // A cluster node waits two seconds after it has started before it evicts.
        wait_until("the server is full", || {
            admin.try_all(64, (0..PAGES).map(|n| format!("SET page:{n} {}", "v".repeat(1000))));
            evictions(&mut admin, evictor) > 0
        });
        let settings = settings(&mut admin);
        Self { evictor, server, replica, admin, clients, redirect_target, worker, reader, settings }
    }

    pub fn load_other_module(&mut self) {
        self.admin.run(["MODULE", "LOAD", stand_in::OTHER.to_str().unwrap()]);
    }

    /// Returns the first refusal for memory. Any other error fails the test.
    pub fn take(&mut self, step: &Step) -> Option<String> {
        let replies = self.replies_to(step);
        self.clients.iter_mut().for_each(|client| drop(client.run(&["PING"])));
        self.with_redirected_cache(|target| drop(target.run(&["PING"])));
        let refusal = replies.iter().find_map(Value::error)?;
        assert!(refusal.contains("OOM"), "{step:?}: {refusal}");
        Some(refusal.into())
    }

    fn replies_to(&mut self, step: &Step) -> Vec<Value> {
        let words = |words: &[&str]| words.iter().map(|&word| word.into()).collect::<Vec<String>>();
        let nested_bytes = Step::NESTED_VALUE_BYTES.to_string();
        match step {
            Step::Read { client, keys } => {
                keys.iter().for_each(|key| self.read(*client, key));
                Vec::new()
            }
            Step::Pipeline { client, writes } => {
                // Under NOLOOP a client is not told of its own writes.
                writes.iter().for_each(|write| _ = self.clients[*client].cache.remove(&write.key));
                self.pipeline(*client, writes.iter().map(|write| write.set()))
            }
            Step::Transaction { client, writes } => {
                let sets = writes.iter().map(|write| write.set());
                self.pipeline(
                    *client,
                    [words(&["MULTI"])].into_iter().chain(sets).chain([words(&["EXEC"])]),
                )
            }
            Step::Script { client, values, next } | Step::Hold { client, values, next } => {
                let command: &[&str] = if matches!(step, Step::Hold { .. }) {
                    &["OTHER.HOLD"]
                } else {
                    &["EVAL", SCRIPT, "1"]
                };
                let first =
                    words(&[command, &[&next.key, &values.to_string(), &nested_bytes]].concat());
                self.clients[*client].cache.remove(&next.key);
                self.pipeline(*client, [first, next.set()])
            }
            Step::Job { client, job } => {
                self.worker.send(&["BLMOVE", "{q}:jobs", "{q}:working", "LEFT", "RIGHT", "0"]);
                self.wait_for_blocked_client();
                let pushed = self.clients[*client].run(&["RPUSH", "{q}:jobs", &job.value()]);
                // The job may have been refused, or evicted by the server's own policy.
                self.release_worker();
                let moved = self.worker.receive();
                self.admin.run("DEL {q}:jobs {q}:working");
                vec![pushed, moved]
            }
            Step::Paused { client, write, ends_early } => {
                self.admin.run([
                    "CLIENT",
                    "PAUSE",
                    if *ends_early { "20000" } else { "30" },
                    "WRITE",
                ]);
                self.clients[*client].send(&write.set());
                if *ends_early {
                    self.wait_for_blocked_client();
                    self.admin.run("CLIENT UNPAUSE");
                }
                vec![self.clients[*client].receive()]
            }
            Step::Forbidden(write) => {
                assert!(self.reader.run(&write.set()).error().unwrap().starts_with("NOPERM"));
                Vec::new()
            }
        }
    }

    /// Also returns if the command has been refused instead.
    fn wait_for_blocked_client(&mut self) {
        for _ in 0..200 {
            if self.admin.info("blocked_clients") > 0 {
                return;
            }
            approx_harness::pause_ms(1);
        }
    }

    fn release_worker(&mut self) {
        let list = self.admin.run("CLIENT LIST").text();
        let blocked = list.lines().filter(|line| line.contains("cmd=blmove"));
        for id in blocked.filter_map(|line| line.split([' ', '=']).nth(1)) {
            self.admin.run(["CLIENT", "UNBLOCK", id]);
        }
    }

    fn pipeline(
        &mut self,
        client: usize,
        commands: impl IntoIterator<Item = Vec<String>>,
    ) -> Vec<Value> {
        let client = &mut self.clients[client];
        let sent = commands.into_iter().map(|command| client.send(&command)).count();
        (0..sent).map(|_| client.receive()).collect()
    }

    fn read(&mut self, client: usize, key: &str) {
        match client {
            RESP2 | SUBSCRIBER => return drop(self.clients[client].run(&["GET", key])),
            OPTING_IN => drop(self.clients[client].run(&["CLIENT", "CACHING", "yes"])),
            _ => {}
        }
        self.clients[client].read_and_cache(key);
    }

    fn with_redirected_cache(&mut self, action: impl FnOnce(&mut CachingClient)) {
        std::mem::swap(&mut self.clients[REDIRECTING].cache, &mut self.redirect_target.cache);
        action(&mut self.redirect_target);
        std::mem::swap(&mut self.clients[REDIRECTING].cache, &mut self.redirect_target.cache);
    }

    /// The replies that a step will hold for invalidations of the writer's own cache. From Redis 7.2
    /// the server gives each of those a block of its own.
    pub fn own_invalidation_bytes(&self, step: &Step) -> u64 {
        let Step::Pipeline { client, writes } = step else { return 0 };
        let cache = &self.clients[*client].cache;
        writes.iter().filter(|write| cache.contains_key(&write.key)).count() as u64 * REPLY_BLOCK
    }

    /// What the clients' requests hold, with the buffers that the server keeps for their next ones.
    pub fn request_buffers(&mut self) -> u64 {
        let list = self.admin.run("CLIENT LIST").text();
        let sizes = list.split(' ').filter_map(|word| word.strip_prefix("qbuf-free="));
        sizes.map(|bytes| bytes.parse::<u64>().unwrap()).sum()
    }

    /// No cache is stale, and every eviction has had its event.
    pub fn check_clients(&mut self) {
        // The server's own eviction does not tell a NOLOOP client of the keys that its commands evict.
        let is_native = self.evictor == Evictor::Native;
        for at in (0..CLIENTS).filter(|&at| !(is_native && at == NOLOOP)) {
            let keys: Vec<_> = self.clients[at].cache.keys().cloned().collect();
            let truths = self.admin.run_all(keys.iter().map(|key| format!("GETRANGE {key} 0 15")));
            self.clients[at].catch_up();
            self.with_redirected_cache(CachingClient::catch_up);
            for (key, truth) in keys.iter().zip(truths) {
                let cached = self.clients[at].cache.get(key);
                assert!(
                    cached.is_none_or(|value| value.text() == truth.text()),
                    "{key} is stale in client {at}"
                );
            }
        }
        let before = evictions(&mut self.admin, self.evictor);
        self.clients[SUBSCRIBER].catch_up();
        let after = evictions(&mut self.admin, self.evictor);
        assert!((before..=after).contains(&self.clients[SUBSCRIBER].evicted_events));
    }

    pub fn finish(mut self) {
        self.check_clients();
        assert_eq!(settings(&mut self.admin), self.settings);
        // Under its own policy, a Valkey 9.1 cluster node can end up with keys that its replica lacks.
        if self.evictor == Evictor::Native {
            return;
        }
        assert_eq!(self.admin.info("approx_halted"), 0);
        self.admin.run("CONFIG SET maxmemory 0");
        assert_same_data(&mut self.admin, &mut self.replica.client());
        let before = digest(&mut self.admin);
        self.server.restart();
        assert_eq!(digest(&mut self.server.client()), before, "the AOF has diverged");
    }
}

fn start_pair(launch: Launch, topology: Topology) -> (Server, Server) {
    if topology == Topology::Standalone {
        let server = launch.start();
        let replica = replica_of(&server, launch);
        return (server, replica);
    }
    let launch = launch.config("cluster-enabled yes");
    let (server, replica) = (launch.start(), launch.start());
    let (mut first, mut second) = (server.client(), replica.client());
    first.run_all([
        "CLUSTER ADDSLOTSRANGE 0 16383".into(),
        format!("CLUSTER MEET 127.0.0.1 {}", replica.port),
    ]);
    [&mut first, &mut second].into_iter().for_each(|client| wait_for_cluster(client, "ok"));
    second.run(["CLUSTER", "REPLICATE", &first.run("CLUSTER MYID").text()]);
    wait_for_sync(&mut first, &mut second);
    (server, replica)
}

fn evictions(admin: &mut Client, evictor: Evictor) -> u64 {
    admin.info(if evictor == Evictor::Module { "approx_evicted_keys" } else { "evicted_keys" })
}

fn settings(admin: &mut Client) -> Vec<(String, String)> {
    let words = admin.run("CONFIG GET *").texts();
    let mut pairs: Vec<_> =
        words.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect();
    pairs.sort();
    pairs
}
