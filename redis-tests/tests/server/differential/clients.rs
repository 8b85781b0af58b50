//! The clients that stay connected to one side, and take the steps of its traffic.

use approx_harness::{Client, Server, wait_until};

use super::traffic::{Exit, Step, UPDATE_BYTES, Write};
use super::wire::{Connection, Request};
use crate::caching_client::{CachingClient, Value};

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
    &[
        "HELLO 3",
        "SUBSCRIBE __keyevent@0__:evicted",
        "SUBSCRIBE __keyevent@1__:evicted",
        "SUBSCRIBE __keyevent@2__:evicted",
    ],
    &[],
    &["HELLO 3", "CLIENT TRACKING on OPTIN"],
    &["HELLO 3", "CLIENT TRACKING on OPTOUT"],
    &["HELLO 3", "CLIENT TRACKING on BCAST PREFIX page:"],
    &["HELLO 3", "CLIENT TRACKING on NOLOOP"],
    &["HELLO 3 AUTH writer x", "CLIENT TRACKING on"],
];
const SCRIPT: &str = "for n = 1, tonumber(ARGV[1]) do
    local keys = redis.call('DBSIZE')
    redis.call('SETRANGE', KEYS[1] .. ':' .. n, ARGV[2], 'v')
    if redis.call('DBSIZE') < keys then return redis.error_reply('ERR keys went under a script') end
end";

pub struct Clients {
    admin: Client,
    clients: Vec<CachingClient>,
    redirect_target: CachingClient,
    worker: CachingClient,
    reader: CachingClient,
    idle_worker: Option<Connection>,
    /// It stays, so that only its RESET can have ended its transaction.
    after_reset: Option<Connection>,
}

impl Clients {
    pub fn connect(server: &Server) -> Self {
        let connect = |setup| CachingClient::connect(server, setup);
        let mut clients = Vec::from(SETUPS.map(connect));
        let mut redirect_target = connect(&[]);
        let id = redirect_target.run(&["CLIENT", "ID"]);
        redirect_target.run(&["SUBSCRIBE", "__redis__:invalidate"]);
        clients[REDIRECTING].run(&["CLIENT", "TRACKING", "on", "REDIRECT", id.text()]);
        let mut all = Self {
            admin: server.client(),
            clients,
            redirect_target,
            worker: connect(&[]),
            reader: connect(&["AUTH reader x"]),
            idle_worker: None,
            after_reset: None,
        };
        all.set_idle_worker(true, server);
        all
    }

    /// Returns the errors among its replies.
    pub fn take(&mut self, step: &Step, server: &Server) -> Vec<String> {
        let replies = self.replies_to(step, server);
        replies.iter().filter_map(Value::error).map(String::from).collect()
    }

    /// Takes in the messages that are waiting, which would otherwise fill the server's headroom.
    pub fn read_messages(&mut self) {
        self.clients.iter_mut().for_each(|client| drop(client.run(&["PING"])));
        self.with_redirected_cache(|target| drop(target.run(&["PING"])));
    }

    fn replies_to(&mut self, step: &Step, server: &Server) -> Vec<Value> {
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
            Step::Updates { client, count } => {
                let value = "v".repeat(UPDATE_BYTES as usize);
                let update = |n: u64| words(&["HSET", "stats", &(n % 4).to_string(), &value]);
                self.pipeline(*client, (0..*count).map(update))
            }
            Step::Abandon { database, queued, exit } => {
                self.abandon(Connection::open(server), *database, queued, *exit)
            }
            Step::IdleWorker { is_present } => {
                self.set_idle_worker(*is_present, server);
                Vec::new()
            }
            Step::Clock { .. } => unreachable!("the side steps its clock"),
        }
    }

    fn abandon(
        &mut self,
        mut connection: Connection,
        database: u32,
        queued: &Write,
        exit: Exit,
    ) -> Vec<Value> {
        let set = Request::of(queued.set());
        connection.run(&[&format!("SELECT {database}"), "MULTI"].map(Request::line));
        if let Exit::DisconnectWithinRequest = exit {
            let packed = set.packed();
            connection.send_bytes(&packed[..packed.len() / 2]);
            return Vec::new();
        }
        let replies = connection.run(&[set]);
        if let Exit::Reset = exit {
            assert_eq!(connection.run(&[Request::line("RESET")])[0].text(), "RESET");
            self.after_reset = Some(connection);
        }
        replies[0].errors().into_iter().map(|error| Value::Error(error.into())).collect()
    }

    fn set_idle_worker(&mut self, is_present: bool, server: &Server) {
        self.idle_worker = None;
        wait_until("no client is blocked", || self.admin.info("blocked_clients") == 0);
        if is_present {
            let mut worker = Connection::open(server);
            worker.send(&[Request::line("BRPOP idle 0")]);
            wait_until("the worker is blocked", || self.admin.info("blocked_clients") == 1);
            self.idle_worker = Some(worker);
        }
    }

    /// Also returns if the command has been refused instead.
    fn wait_for_blocked_client(&mut self) {
        for _ in 0..200 {
            if self.admin.info("blocked_clients") > u64::from(self.idle_worker.is_some()) {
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

    /// The server's own eviction does not tell a NOLOOP client of the keys that its commands evict.
    pub fn assert_no_cache_is_stale(&mut self, is_native: bool) {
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
    }

    /// How many evictions the subscriber has been told of, since it connected.
    pub fn evicted_events(&mut self) -> u64 {
        self.clients[SUBSCRIBER].catch_up();
        self.clients[SUBSCRIBER].evicted_events
    }
}
