//! A seeded mix of everything, against a model of the keys that must never be lost.
//!
//! APPROX_SOAK_STEPS and APPROX_SOAK_SEED change the run; `make soak` sets a long one.

use std::collections::BTreeSet;

use approx_harness::{Client, Flavor, Launch, Server, pause_ms, wait_until};
use rand::prelude::*;

use crate::support::{assert_same_data, digest, replica_of};

on_every_server!(nothing_safe_is_lost);

const DATABASES: usize = 3;
const POLICIES: [&str; 7] = ["lru", "lfu", "2q", "adaptive", "ttl", "random", "first"];
/// Both leave `other:*` out.
const CACHE_SCOPES: [&str; 2] = ["MATCH c:*", "EXCEPT c:3:* EXCEPT other:*"];

/// `c:*` is the cache, and `c:safe:*` within it is protected. `other:*` is in no scope, except
/// while `approx.maxmemory` is on; then it is protected too.
struct Soak<'a> {
    server: &'a Server,
    client: Client,
    rng: SmallRng,
    safe: [BTreeSet<String>; DATABASES],
    db: usize,
    /// Clients whose commands are left running.
    callers: Vec<Client>,
    evicted_ahead: u64,
}

impl Soak<'_> {
    fn pick<'t>(&mut self, choices: &[&'t str]) -> &'t str {
        choices[self.rng.random_range(0..choices.len())]
    }

    fn write(&mut self, prefix: &str) -> (String, String) {
        let (kind, n) = (
            self.rng.random_range(0..7),
            self.rng.random_range(0..if prefix == "c" { 3000 } else { 40 }),
        );
        let (key, value) =
            (format!("{prefix}:{kind}:{n}"), "v".repeat(self.rng.random_range(1..600)));
        let field = self.rng.random_range(0..4);
        let command = match kind {
            0 => format!("SET {key} {value}"),
            1 => format!("INCR {key}"),
            2 => format!("HSET {key} {field} {value}"),
            3 => format!("SADD {key} {field} m{field}"),
            4 => format!("ZADD {key} {field} m{field}"),
            5 => format!("XADD {key} MAXLEN 3 * f {value}"),
            _ if prefix == "c" => format!("RPUSH {key} {value}"),
            _ => format!("SETBIT {key} {n} 1"),
        };
        (key, command)
    }

    fn traffic(&mut self) {
        let mut commands = Vec::new();
        for _ in 0..self.rng.random_range(1..300) {
            let prefix = self.pick(&["c", "c", "c", "c", "c", "c", "c:safe", "other"]);
            let (key, write) = self.write(prefix);
            commands.push(match (prefix, self.rng.random_range(0..12)) {
                ("c", 0) => format!("PEXPIRE {key} {}", self.rng.random_range(1..3000)),
                ("c", 1) => format!("COPY {key} c:copy:{} REPLACE", self.rng.random::<u8>()),
                (_, 2) => {
                    self.safe[self.db].remove(&key);
                    format!("UNLINK {key}")
                }
                (_, 3..5) => format!("TOUCH {key}"),
                (_, 5) => format!("MGET {key} c:absent"),
                _ => {
                    if prefix != "c" {
                        self.safe[self.db].insert(key);
                    }
                    write
                }
            });
        }
        if self.rng.random_range(0..4) == 0 {
            commands.insert(
                self.rng.random_range(0..commands.len()),
                "APPROX.EVICT KEYS 20 MATCH c:* POLICY first".into(),
            );
            commands = [vec!["MULTI".into()], commands, vec!["EXEC".into()]].concat();
        }
        // Valkey 9 can stop reading a longer pipeline once a pause has held one of its commands up.
        commands.chunks(16).for_each(|some| drop(self.client.run_all(some.iter().cloned())));
    }

    fn job(&mut self) {
        let goal = self.pick(&[
            "KEYS 300",
            "BYTES 100kb",
            "TARGET 200kb",
            "IDLE 500",
            "KEYS 900 RATE 200",
            "KEYS 50 DRYRUN",
            "FRACTION 0.1",
        ]);
        let (method, policy) = (self.pick(&["auto", "pool", "cutoff"]), self.pick(&POLICIES));
        let scope = self.pick(&CACHE_SCOPES);
        let command = match self.rng.random_range(0..4) {
            0 => "APPROX.SIZE DB ALL GROUPBY :".into(),
            1 => self.pick(&["APPROX.CUTOFF FRACTION 0.5 WITHSKETCH", "APPROX.FAMILIES"]).into(),
            _ => format!("APPROX.EVICT {goal} {scope} DB ALL METHOD {method} POLICY {policy}"),
        };
        self.callers.push(self.server.client());
        self.callers.last_mut().unwrap().send(command);
        if self.callers.len() > 4 {
            self.callers.swap_remove(self.rng.random_range(0..self.callers.len()));
        }
    }

    fn reconfigure(&mut self) {
        let (name, policy, db) =
            (self.rng.random_range(0..3), self.pick(&POLICIES), self.pick(&["0", "1", "ALL"]));
        let commands = match self.rng.random_range(0..9) {
            0 | 1 => vec![format!(
                "APPROX.BUDGET SET b{name} {}kb {} DB {db} POLICY {policy}",
                self.rng.random_range(50..900),
                self.pick(&CACHE_SCOPES)
            )],
            2 => {
                vec![format!("APPROX.BUDGET SET b{name} 20kb MATCH c:[0-3]* VOLATILE MINIDLE 100")]
            }
            3 => vec![format!("APPROX.BUDGET DEL b{name}")],
            4 => vec![format!(
                "CONFIG SET maxmemory-policy {}",
                self.pick(&["noeviction", "allkeys-lfu", "allkeys-lru"])
            )],
            5 => vec![format!(
                "CONFIG SET approx.tracking {} approx.policy {policy}",
                self.pick(&["auto", "yes", "no"])
            )],
            6 => vec![format!(
                "CONFIG SET approx.samples {} approx.pool-size {} approx.batch {}",
                self.rng.random_range(1..20),
                self.rng.random_range(1..=u8::MAX),
                self.rng.random_range(1..20)
            )],
            7 => vec![
                "APPROX.PROTECT ADD other:*".into(),
                format!("CONFIG SET approx.maxmemory {}kb", self.rng.random_range(1000..4000)),
            ],
            _ => vec!["CONFIG SET approx.maxmemory 0".into(), "APPROX.PROTECT DEL other:*".into()],
        };
        self.client.run_all(commands);
    }

    fn advise(&mut self) {
        let (advisor, objective, costs) = (
            self.pick(&["yes", "yes", "yes", "no"]),
            self.pick(&["misses", "bytes", "time"]),
            self.pick(&["", "c:1* 0 c:2* 1000000"]),
        );
        let settings =
            ["approx.advisor", advisor, "approx.objective", objective, "approx.costs", costs];
        self.client.run([&["CONFIG", "SET"], &settings[..]].concat());
        let which = self.pick(&["", " RESET", " BUDGET b0", " BUDGET b1"]);
        // Refused while the advisor is off, or the budget is not there.
        drop(self.client.try_run(format!("APPROX.CURVE{which}")));
    }

    /// Puts `maxmemory` just above the memory in use, so that commands need room made for them.
    fn squeeze(&mut self) {
        self.client.run("APPROX.PROTECT ADD other:*");
        self.evicted_ahead = squeeze(&mut self.client, &mut self.rng, "c");
    }

    fn step(&mut self) {
        let db = self.rng.random_range(0..DATABASES);
        match self.rng.random_range(0..400) {
            0 => {
                let mode = self.pick(&["FLUSHALL", "FLUSHALL ASYNC"]);
                self.client.run(mode);
                self.safe = Default::default();
            }
            1..4 => {
                self.client.run(format!("SWAPDB {db} {}", self.db));
                self.safe.swap(db, self.db);
            }
            // Refused while another child is running.
            4..6 => drop(self.client.try_run("BGSAVE")),
            6..8 => drop(self.client.run("CLIENT PAUSE 20 WRITE")),
            8..16 => {
                let script = "redis.call('SET', KEYS[1], 'v') redis.call('APPROX.EVICT', 'KEYS', 5, 'MATCH', 'c:*', 'POLICY', 'random') return redis.call('GET', KEYS[1])";
                self.client.run(["EVAL", script, "1", "c:script"]);
            }
            16..40 => self.db = self.select(db),
            40..70 => self.reconfigure(),
            70..110 => self.job(),
            110..120 => self.check(),
            120..124 => self.squeeze(),
            124..132 => self.advise(),
            _ => self.traffic(),
        }
    }

    fn select(&mut self, db: usize) -> usize {
        self.client.run(format!("SELECT {db}"));
        db
    }

    fn check(&mut self) {
        for db in 0..DATABASES {
            self.select(db);
            let found: BTreeSet<_> = [self.client.keys("c:safe:*"), self.client.keys("other:*")]
                .into_iter()
                .flatten()
                .collect();
            assert_eq!(found, self.safe[db], "in database {db}");
        }
        self.select(self.db);
        assert_eq!(self.client.info("approx_halted"), 0);
    }

    /// What the server holds with no keys, no jobs and no budgets.
    fn resting_memory(&mut self) -> u64 {
        self.callers.clear();
        self.client.run([
            "CONFIG",
            "SET",
            "approx.budgets",
            "",
            "approx.maxmemory",
            "0",
            "approx.tracking",
            "auto",
        ]);
        self.client.run("CONFIG SET approx.advisor no approx.objective misses");
        self.client.run_all(["FLUSHALL SYNC", "CONFIG RESETSTAT"]);
        self.safe = Default::default();
        wait_until("the server is at rest", || {
            self.client.info("lazyfree_pending_objects") + self.client.info("approx_jobs_running")
                == 0
        });
        pause_ms(1200);
        let info = self.client.info_section("memory");
        let field = |name: &str| info[name].parse::<u64>().unwrap();
        field("used_memory")
            - field("mem_total_replication_buffers")
            - field("mem_clients_normal")
            - field("mem_aof_buffer")
    }
}

pub fn steps_and_seed() -> (u64, u64) {
    let setting =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    (setting("APPROX_SOAK_STEPS", 3000), setting("APPROX_SOAK_SEED", 1))
}

/// Large values, transactions, scripts and a lowered limit on a full server. Any of them may be
/// refused, since protected keys and buffers can leave no room. Returns the keys evicted ahead.
pub fn squeeze(client: &mut Client, rng: &mut SmallRng, prefix: &str) -> u64 {
    client.run_all((0..1500).map(|n| format!("SET {prefix}:pad:{n} {}", "v".repeat(600))));
    let limit = client.info("used_memory") + 100_000;
    client.run(format!(
        "CONFIG SET maxmemory-policy noeviction maxmemory {limit} approx.maxmemory 97%"
    ));
    let script = "for i = 1, 300 do redis.call('SET', KEYS[1] .. i, string.rep('v', 900)) end";
    for _ in 0..8 {
        let key = format!("{prefix}:large:{}", rng.random_range(0..20));
        let set = |size| vec!["SET".into(), key.clone(), "v".repeat(size)];
        let words = |words: &[&str]| words.iter().map(|&word| word.to_owned()).collect::<Vec<_>>();
        let commands = match rng.random_range(0..5) {
            0 => vec![words(&["MULTI"]), set(150_000), set(150_000), words(&["EXEC"])],
            1 => vec![words(&["EVAL", script, "1", &key]), set(10)],
            2 => vec![
                words(&["CONFIG", "SET", "maxmemory", &(limit - 300_000).to_string()]),
                set(10),
            ],
            3 => vec![words(&["CLIENT", "PAUSE", "5", "WRITE"]), set(300_000)],
            _ => vec![set(rng.random_range(100_000..400_000))],
        };
        for reply in client.try_all(8, commands) {
            let error = reply.err().unwrap_or_default();
            assert!(
                error.is_empty() || error.contains("OOM") || error.contains("EXECABORT"),
                "{error}"
            );
        }
    }
    let evicted_ahead = client.info("approx_evicted_ahead_keys");
    client.run("CONFIG SET maxmemory 0 approx.maxmemory 0");
    evicted_ahead
}

fn nothing_safe_is_lost(flavor: Flavor) {
    let (steps, seed) = steps_and_seed();
    let mut server = Launch::new(flavor)
        .tcp()
        .config("appendonly yes\nappendfsync everysec\nlatency-tracking no\nslowlog-max-len 0\napprox.protect c:safe:*")
        .start();
    let replica = replica_of(&server, Launch::new(flavor).config("approx.maxmemory 1"));
    let mut soak = Soak {
        server: &server,
        client: server.client(),
        rng: SmallRng::seed_from_u64(seed),
        safe: Default::default(),
        db: 0,
        callers: Vec::new(),
        evicted_ahead: 0,
    };
    let mut resting = Vec::new();
    for quarter in 0..4 {
        (0..steps / 4).for_each(|_| soak.step());
        soak.check();
        soak.callers.clear();
        soak.client.run(["CONFIG", "SET", "approx.budgets", "", "approx.maxmemory", "0"]);
        assert_same_data(&mut soak.client, &mut replica.client());
        if quarter < 3 {
            resting.push(soak.resting_memory());
        }
    }
    assert!(soak.client.info("approx_evicted_keys") > steps && soak.evicted_ahead > 0);
    assert!(resting[2] < resting[0] + 150_000, "resting memory grew: {resting:?}");

    let expiring =
        "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('PERSIST', key) end";
    for db in 0..DATABASES {
        soak.select(db);
        soak.client.run(["EVAL", expiring, "0"]);
    }
    // Under `appendfsync everysec` a slow disk holds writes back, and a kill would lose them.
    wait_until("the AOF has been written", || soak.client.info("aof_buffer_length") == 0);
    let before = digest(&mut soak.client);
    server.restart();
    assert_eq!(digest(&mut server.client()), before, "the AOF has diverged");
}
