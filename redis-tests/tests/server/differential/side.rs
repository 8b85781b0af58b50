//! One server of the differential test, with its replica and all that is connected to it.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use approx_harness::{
    Client, Flavor, Launch, Server, WallClock, pause_ms, wait_for_sync, wait_until,
};

use super::arguments::KEYS;
use super::catalog;
use super::clients::Clients;
use super::episode::{Episode, Repertoire, is_disruptive};
use super::traffic::{PAGE_BYTES, PAGES, Step, page_name};
use super::wire::{Connection, Reply, Request};
use crate::stand_in;
use crate::support::{MB, assert_same_data, digest, replica_of, wait_for_cluster};

pub const LIMIT: u64 = 12 * MB;

const LEVEL_TIMEOUT: Duration = Duration::from_secs(30);
const DATABASES: u32 = 3;
/// The timeouts outlast any step of the clock. A pause ends at a tick of `hz`, as does a wait.
const CONFIG: &str =
    "appendonly yes\nlatency-tracking no\nslowlog-max-len 0\nrepl-backlog-size 64kb
notify-keyspace-events Ee\nclient-output-buffer-limit replica 0 0 0
repl-timeout 100000\nhz 50
user writer on nopass ~* &* +@all -@admin\nuser reader on nopass ~* +@read +ping";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Evictor {
    Module,
    Native,
}

impl Evictor {
    pub const BOTH: [Self; 2] = [Self::Module, Self::Native];

    pub fn configure(self, launch: Launch) -> Launch {
        match self {
            Self::Module => launch.module("").config("approx.maxmemory 90%"),
            Self::Native => launch.config("maxmemory-policy allkeys-lru"),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Topology {
    Standalone,
    Cluster,
}

/// What a step or an episode did on one side.
#[derive(Default)]
pub struct Outcome {
    /// The first one for lack of memory.
    pub refusal: Option<String>,
    pub evicted_keys: u64,
    /// Whether one of those was a key that drawn commands name.
    pub lost_drawn_key: bool,
    /// Of an episode: all that its connection received.
    pub replies: Vec<Reply>,
    /// Of an episode: for each database, the digests of the keys that drawn commands name.
    pub values: Vec<Reply>,
}

pub struct Side {
    evictor: Evictor,
    server: Server,
    replica: Server,
    clock: WallClock,
    databases: u32,
    settings: Vec<(String, String)>,
    connections: Connections,
}

struct Connections {
    admin: Client,
    inspector: Connection,
    /// Hears of each eviction in each database.
    listener: Connection,
    clients: Clients,
    /// The server's count of evictions when `clients` subscribed.
    earlier_evictions: RangeInclusive<u64>,
}

impl Connections {
    /// Closes all others, and fills the server.
    fn open(server: &Server, evictor: Evictor) -> Self {
        let mut admin = server.client();
        admin.run_all(["CLIENT KILL TYPE normal", "CLIENT KILL TYPE pubsub"]);
        // A cluster node waits two seconds after it has started before it evicts.
        wait_until("the server is full", || fill(&mut admin, evictor));
        wait_for_level(&mut admin, evictor);
        let before = evictions(&mut admin, evictor);
        let clients = Clients::connect(server);
        let earlier_evictions = before..=evictions(&mut admin, evictor);
        let mut listener = Connection::open(server);
        listener.run(&[Request::line("PSUBSCRIBE __keyevent@*__:evicted")]);
        Self { admin, inspector: Connection::open(server), listener, clients, earlier_evictions }
    }
}

impl Side {
    pub fn start(flavor: Flavor, topology: Topology, evictor: Evictor) -> Self {
        let clock = WallClock::new(flavor);
        let launch = evictor.configure(clock.launch());
        let (server, replica) = start_pair(launch.tcp().config(CONFIG), topology);
        let mut admin = server.client();
        // A cluster node's tables take some megabytes while they are empty.
        let limit = LIMIT + admin.info("used_memory_startup");
        admin.run(format!("CONFIG SET maxmemory {limit}"));
        let settings = settings(&mut admin);
        let databases = if topology == Topology::Cluster { 1 } else { DATABASES };
        let connections = Connections::open(&server, evictor);
        Self { evictor, server, replica, clock, databases, settings, connections }
    }

    pub fn admin(&mut self) -> &mut Client {
        &mut self.connections.admin
    }

    pub fn clients(&self) -> &Clients {
        &self.connections.clients
    }

    pub fn repertoire(&mut self, topology: Topology) -> Repertoire {
        let commands =
            catalog::read(&mut Connection::open(&self.server), topology == Topology::Cluster);
        let dumped = ["MULTI", "SET mould 7", "DUMP mould", "DEL mould", "EXEC"];
        let dump = self.admin().run_all(dumped)[4].items()[1].bytes().to_vec();
        Repertoire { commands, databases: self.databases, dump }
    }

    pub fn load_other_module(&mut self) {
        self.admin().run(["MODULE", "LOAD", stand_in::OTHER.to_str().unwrap()]);
    }

    pub fn set_advisor(&mut self, is_on: bool) {
        self.admin().run(["CONFIG", "SET", "approx.advisor", if is_on { "yes" } else { "no" }]);
        self.conclude(Outcome::default());
    }

    /// Any error but a refusal for memory fails the test.
    pub fn take(&mut self, step: &Step) -> Outcome {
        if let Step::Clock { offset_seconds } = step {
            // A step back would prolong a drawn pause.
            self.admin().run("CLIENT UNPAUSE");
            self.clock.set_offset(*offset_seconds, &mut self.connections.admin);
            return self.conclude(Outcome::default());
        }
        let refusal = self.connections.clients.take(step, &self.server).into_iter().next();
        assert!(
            refusal.as_ref().is_none_or(|error| error.contains("OOM")),
            "{step:?}: {refusal:?}"
        );
        self.conclude(Outcome { refusal, ..Outcome::default() })
    }

    pub fn play(&mut self, episode: &Episode<'_>) -> Outcome {
        if is_disruptive(episode.command) {
            // It can wipe out the evidence.
            self.check_clients();
            self.check_replica();
        }
        let mut connection = Connection::open(&self.server);
        connection.send(&episode.requests);
        let replies: Vec<_> = std::iter::from_fn(|| connection.receive()).collect();
        let mut errors = replies.iter().flat_map(Reply::errors);
        let refusal = errors.find(|error| error.contains("OOM")).map(String::from);
        if is_disruptive(episode.command) {
            self.reconnect();
        }
        let values = self.remove_drawn_keys();
        self.conclude(Outcome { refusal, replies, values, ..Outcome::default() })
    }

    /// It also frees the buffers that the server keeps for the clients' next requests.
    pub fn reconnect(&mut self) {
        self.connections = Connections::open(&self.server, self.evictor);
    }

    /// Returns their digests.
    fn remove_drawn_keys(&mut self) -> Vec<Reply> {
        let keys = KEYS.join(" ");
        let lines = (0..self.databases).flat_map(|database| {
            [
                format!("SELECT {database}"),
                format!("DEBUG DIGEST-VALUE {keys}"),
                format!("DEL {keys}"),
            ]
        });
        let requests: Vec<_> = lines.map(|line| Request::line(&line)).collect();
        self.connections.inspector.run(&requests).into_iter().skip(1).step_by(3).collect()
    }

    /// Adds the evictions, once there are no more to come.
    fn conclude(&mut self, mut outcome: Outcome) -> Outcome {
        wait_for_level(&mut self.connections.admin, self.evictor);
        let listener = &mut self.connections.listener;
        listener.send(&[Request::line("PING")]);
        while let [_, _, _, key] = listener.receive().expect("the server is up").items() {
            outcome.evicted_keys += 1;
            outcome.lost_drawn_key |= KEYS.contains(&key.text());
        }
        if outcome.replies.is_empty() || outcome.evicted_keys > 0 {
            self.connections.clients.read_messages();
        }
        outcome
    }

    /// How far the server is under `maxmemory`, were it not for its buffers.
    pub fn unused_bytes(&mut self) -> u64 {
        let info = self.admin().info_section("memory");
        let number = |name: &str| info[name].parse::<u64>().unwrap();
        let buffers = number("mem_clients_normal") + number("mem_not_counted_for_evict");
        (number("maxmemory") + buffers).saturating_sub(number("used_memory"))
    }

    pub fn is_over_maxmemory(&mut self) -> bool {
        let info = self.admin().info_section("memory");
        let number = |name: &str| info[name].parse::<u64>().unwrap();
        number("used_memory") > number("maxmemory") + number("mem_not_counted_for_evict")
    }

    /// What the clients' requests hold, with the buffers that the server keeps for their next ones.
    pub fn request_buffers(&mut self) -> u64 {
        let list = self.admin().run("CLIENT LIST").text();
        let sizes = list.split(' ').filter_map(|word| word.strip_prefix("qbuf-free="));
        sizes.map(|bytes| bytes.parse::<u64>().unwrap()).sum()
    }

    /// No cache is stale, and every eviction has had its event.
    pub fn check_clients(&mut self) {
        let Connections { admin, clients, earlier_evictions, .. } = &mut self.connections;
        clients.assert_no_cache_is_stale(self.evictor == Evictor::Native);
        let least = evictions(admin, self.evictor) - earlier_evictions.end();
        let events = clients.evicted_events();
        let most = evictions(admin, self.evictor) - earlier_evictions.start();
        assert!((least..=most).contains(&events), "{events} events for {least} evictions");
    }

    fn check_replica(&mut self) {
        // Under its own policy, a Valkey 9.1 cluster node can end up with keys that its replica lacks.
        if self.evictor == Evictor::Module {
            assert_same_data(&mut self.connections.admin, &mut self.replica.client());
        }
    }

    pub fn finish(mut self) {
        self.check_clients();
        assert_eq!(settings(self.admin()), self.settings);
        if self.evictor == Evictor::Native {
            return;
        }
        assert_eq!(self.admin().info("approx_halted"), 0);
        // A drawn CONFIG REWRITE has saved the limit, and the restart must evict nothing.
        self.admin().run_all(["CONFIG SET maxmemory 0", "CONFIG REWRITE"]);
        self.check_replica();
        let before = digest(self.admin());
        self.server.restart();
        assert_eq!(digest(&mut self.server.client()), before, "the AOF has diverged");
    }
}

/// Writes pages until a key is evicted. Returns whether one was.
fn fill(admin: &mut Client, evictor: Evictor) -> bool {
    if admin.info("lazyfree_pending_objects") > 0 {
        return false;
    }
    let before = evictions(admin, evictor);
    let value = "v".repeat(PAGE_BYTES as usize);
    (0..PAGES).step_by(250).any(|first| {
        admin.try_all(64, (first..first + 250).map(|n| format!("SET {} {value}", page_name(n))));
        evictions(admin, evictor) > before
    })
}

/// The module evicts in the background, where the server's own policy does so before a command.
pub fn wait_for_level(admin: &mut Client, evictor: Evictor) {
    if evictor == Evictor::Native {
        return;
    }
    let started = Instant::now();
    loop {
        let info = admin.info_section("approx");
        let number = |name: &str| info[name].parse::<u64>().unwrap();
        if number("approx_overall.used") <= number("approx_overall.limit") {
            return;
        }
        if started.elapsed() > LEVEL_TIMEOUT {
            let info = admin.run("INFO approx memory clients keyspace").text();
            panic!("the module has not brought the data down to its level\n{info}");
        }
        pause_ms(2);
    }
}

fn start_pair(launch: Launch, topology: Topology) -> (Server, Server) {
    if topology == Topology::Standalone {
        let server = launch.start();
        let replica = replica_of(&server, launch);
        return (server, replica);
    }
    let launch = launch.config("cluster-enabled yes\ncluster-node-timeout 100000000");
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

pub fn evictions(admin: &mut Client, evictor: Evictor) -> u64 {
    admin.info(if evictor == Evictor::Module { "approx_evicted_keys" } else { "evicted_keys" })
}

fn settings(admin: &mut Client) -> Vec<(String, String)> {
    let words = admin.run("CONFIG GET *").texts();
    let mut pairs: Vec<_> =
        words.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect();
    pairs.sort();
    pairs
}
