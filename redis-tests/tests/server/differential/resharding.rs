//! Two full clusters, one under the module and one under its own policy, while a slot moves back
//! and forth and its keys grow.

use std::ops::Range;

use approx_harness::{Flavor, Launch, Reply, wait_until};
use rand::prelude::*;

use super::SOAK_STEPS_PER_ROUND;
use super::pair::in_parallel;
use super::side::{Evictor, evictions, wait_for_level};
use crate::shards::{HOME_TAGS, MOVING_TAG, Method, Shards};
use crate::soak::steps_and_seed;
use crate::support::MB;

on_every_server!(a_resharding_looks_the_same);

const LIMIT: u64 = 8 * MB;
/// Of every key, or the module would favour the smaller ones.
const VALUE_BYTES: usize = 900;
const MOVING_KEYS: usize = 2000;
/// During a migration, each node gets up to this many new pages in a turn.
const FLOOD_PAGES: u64 = 200;
/// The writes end, so that a slow migration leaves as many keys to compare as a quick one.
const WRITING_TURNS: u64 = 12;
const APPENDS_PER_TURN: usize = 600;

struct Cluster {
    evictor: Evictor,
    shards: Shards,
    evictions_to_fill: u64,
}

impl Cluster {
    fn start(flavor: Flavor, evictor: Evictor) -> Self {
        let launch = evictor.configure(Launch::bare(flavor.binary()));
        let mut shards =
            Shards::start(launch.config("latency-tracking no\nrepl-backlog-size 64kb"));
        for (client, tag) in shards.clients.iter_mut().zip(HOME_TAGS) {
            let limit = LIMIT + client.info("used_memory_startup");
            client.run(format!("CONFIG SET maxmemory {limit}"));
            let pages = sets(&format!("{tag}first"), 0..LIMIT / VALUE_BYTES as u64);
            // A cluster node waits two seconds after it has started before it evicts.
            wait_until("the node is full", || {
                client.try_all(64, pages.iter().map(String::as_str)).iter().all(Result::is_ok)
                    && evictions(client, evictor) > 0
            });
        }
        let mut cluster = Self { evictor, shards, evictions_to_fill: 0 };
        cluster.evictions_to_fill = cluster.evictions();
        cluster
    }

    fn flood(&mut self, numbers: Range<u64>) {
        let depth = self.shards.pipeline_depth();
        for (client, tag) in self.shards.clients.iter_mut().zip(HOME_TAGS) {
            for reply in client.try_all(depth, sets(tag, numbers.clone())) {
                tolerate(self.evictor, reply);
            }
        }
    }

    /// A reply is `None` if the write was refused.
    fn write_to_moving_slot(&mut self, commands: &[String]) -> Vec<Option<Reply>> {
        let replies = self.shards.run_on_moving_slot(commands);
        replies.into_iter().map(|reply| tolerate(self.evictor, reply)).collect()
    }

    /// On both nodes, since they were full.
    fn evictions(&mut self) -> u64 {
        let mut total = 0;
        for client in &mut self.shards.clients {
            wait_for_level(client, self.evictor);
            total += evictions(client, self.evictor);
        }
        total - self.evictions_to_fill
    }
}

/// The server's own policy can give up, and refuse a write, while it meets keys that are arriving.
fn tolerate(evictor: Evictor, reply: Result<Reply, String>) -> Option<Reply> {
    match reply {
        Ok(reply) => Some(reply),
        Err(error) if evictor == Evictor::Native && error.starts_with("OOM") => None,
        Err(error) => panic!("a write failed under {evictor:?}: {error}"),
    }
}

fn sets(prefix: &str, numbers: Range<u64>) -> Vec<String> {
    numbers.map(|n| format!("SET {prefix}{n} {}", "v".repeat(VALUE_BYTES))).collect()
}

struct Comparison {
    clusters: [Cluster; 2],
    rng: SmallRng,
    flooded_pages: u64,
    /// For each moving key: until either side shows that it has evicted it, or refuses a write.
    is_comparable: Vec<bool>,
}

impl Comparison {
    fn on_both<T: Send>(&mut self, action: impl Fn(&mut Cluster) -> T + Sync) -> [T; 2] {
        in_parallel(self.clusters.each_mut(), action)
    }

    /// Returns how many keys could be compared to the end.
    fn migrate(&mut self, method: Method) -> usize {
        let fresh = sets(MOVING_TAG, 0..MOVING_KEYS as u64);
        let [_, native] = self.on_both(|cluster| cluster.write_to_moving_slot(&fresh));
        self.is_comparable = native.iter().map(Option::is_some).collect();
        self.on_both(|cluster| cluster.shards.begin_migration(method));
        let mut rng = SmallRng::from_rng(&mut self.rng);
        let mut turns = 0;
        wait_until("the slot has moved", || {
            turns += 1;
            if turns <= WRITING_TURNS {
                self.flood(rng.random_range(FLOOD_PAGES / 2..FLOOD_PAGES));
                let first = rng.random_range(0..MOVING_KEYS - APPENDS_PER_TURN);
                self.append(first..first + APPENDS_PER_TURN, method);
            }
            self.on_both(|cluster| cluster.shards.advance_migration()) == [true; 2]
        });
        self.append(0..MOVING_KEYS, method);

        let [ours, native] = self.on_both(Cluster::evictions);
        // An APPEND doubles a value's allocation, so the count depends on which keys were kept.
        assert!(
            ours <= native * 5 / 4 + MOVING_KEYS as u64,
            "{method:?}: the module has evicted {ours} keys, and the server's own policy {native}"
        );
        self.is_comparable.iter().filter(|&&is_comparable| is_comparable).count()
    }

    fn flood(&mut self, pages: u64) {
        let numbers = self.flooded_pages..self.flooded_pages + pages;
        self.flooded_pages += pages;
        self.on_both(|cluster| cluster.flood(numbers.clone()));
    }

    /// An eviction shows as a key that the next APPEND creates. Any other length must be the same.
    fn append(&mut self, keys: Range<usize>, method: Method) {
        let appends: Vec<_> = keys.clone().map(|n| format!("APPEND {MOVING_TAG}{n} x")).collect();
        let [ours, native] = self.on_both(|cluster| cluster.write_to_moving_slot(&appends));
        for (n, replies) in keys.zip(ours.iter().zip(&native)) {
            let lengths = [replies.0, replies.1].map(|reply| reply.as_ref().map(Reply::int));
            let [Some(ours @ 2..), Some(native @ 2..)] = lengths else {
                self.is_comparable[n] = false;
                continue;
            };
            assert!(
                ours == native || !self.is_comparable[n],
                "{method:?}: APPEND {MOVING_TAG}{n} replied {ours} under the module and {native} \
                 under the server's own policy, though the key had never been missing"
            );
        }
    }
}

fn a_resharding_looks_the_same(flavor: Flavor) {
    let (soak_steps, seed) = steps_and_seed();
    let mut comparison = Comparison {
        clusters: in_parallel(Evictor::BOTH, |evictor| Cluster::start(flavor, evictor)),
        rng: SmallRng::seed_from_u64(seed),
        flooded_pages: 0,
        is_comparable: Vec::new(),
    };
    let mut methods = comparison.clusters[1].shards.methods();
    for _ in 0..soak_steps.div_ceil(SOAK_STEPS_PER_ROUND) {
        // So each method takes the slot in both directions.
        methods.reverse();
        for &method in &methods {
            let left_enough = (0..5).any(|_| comparison.migrate(method) >= MOVING_KEYS / 10);
            assert!(left_enough, "{method:?}: too few keys were left to compare");
        }
    }
    for client in &mut comparison.clusters[0].shards.clients {
        assert_eq!(client.info("approx_halted"), 0);
    }
}
