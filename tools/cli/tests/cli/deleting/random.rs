//! Random commands on random deployments. `APPROX_DELETION_SEEDS=17..18` repeats one seed.
//!
//! In each, every key that went is in a family of the preview, no key in use or out of scope went, and
//! `restore` gives back the digest of before.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use approx_evict::scope::Glob;
use approx_harness::{Server, cluster_of, pause_ms, replica_of, wait_for_sync};
use rand::prelude::*;

use super::*;

const SEEDS_PER_TEST: u64 = 5;
const POLICIES: [&str; 4] = ["noeviction", "allkeys-lru", "volatile-lru", "allkeys-lfu"];
/// A prefix, the type, the command that writes a value, and the number of keys.
const FAMILIES: [(&str, &str, &str, usize); 9] = [
    ("page:", "string", "SET {} a-page-of-some-length", 500),
    ("page:vip:", "string", "SET {} a-page", 60),
    ("cart:", "hash", "HSET {} a 1 b 2", 200),
    ("rank:", "zset", "ZADD {} 1 a", 100),
    ("tags:", "set", "SADD {} a b c", 100),
    ("feed:", "list", "RPUSH {} a b c", 100),
    ("events:", "stream", "XADD {} 1-1 a b", 30),
    ("session:", "string", "SET {} a-session", 100),
    ("flags", "hash", "HSET {} dark-mode 1", 1),
];

struct Key {
    db: u32,
    name: String,
    kind: &'static str,
    has_ttl: bool,
    idle: u64,
    is_in_use: bool,
    /// Its primary's place.
    shard: usize,
}

struct Deployment {
    /// Primaries first. The replica, if there is one, follows the first.
    nodes: Vec<Server>,
    primaries: usize,
    databases: Vec<u32>,
    is_lfu: bool,
}

struct Command {
    words: String,
    db: Option<u32>,
    patterns: Vec<Glob>,
    /// By EXCEPT or --protect.
    spared: Vec<Glob>,
    volatile: bool,
    least_idle: u64,
}

fn glob(pattern: &str) -> Glob {
    Glob::new(pattern.as_bytes()).unwrap()
}

impl Deployment {
    fn draw(rng: &mut SmallRng) -> Self {
        let flavor = *[Flavor::Redis7, Flavor::Redis8, Flavor::Valkey9].choose(rng).unwrap();
        let policy = POLICIES.choose(rng).unwrap();
        let launch = both_ways(flavor).choose(rng).unwrap().clone().tcp();
        let launch = launch.config(&format!("maxmemory-policy {policy}\nlfu-log-factor 0"));
        let is_lfu = policy.ends_with("lfu");
        if rng.random_bool(0.25) {
            return Self { nodes: cluster_of(launch).0, primaries: 3, databases: vec![0], is_lfu };
        }
        let mut nodes = vec![launch.start()];
        if rng.random_bool(0.5) {
            nodes.push(replica_of(&nodes[0], launch));
        }
        Self { nodes, primaries: 1, databases: [0, 3, 9][..rng.random_range(1..=3)].into(), is_lfu }
    }

    fn client(&self, node: usize, db: u32) -> Client {
        let mut client = self.nodes[node].client();
        client.run(format!("SELECT {db}"));
        let _ = client.try_run("READONLY");
        client
    }

    fn has_replica(&self) -> bool {
        self.nodes.len() > self.primaries
    }

    fn plant(&self, rng: &mut SmallRng) -> Vec<Key> {
        let mut keys = Vec::new();
        for (&db, shard) in
            self.databases.iter().flat_map(|db| (0..self.primaries).map(move |at| (db, at)))
        {
            let client = &mut self.client(shard, db);
            for (prefix, kind, write, count) in FAMILIES {
                let names = if count == 1 { vec![prefix.into()] } else { names(prefix, count) };
                let written =
                    client.try_all(256, names.iter().map(|name| write.replace("{}", name)));
                let own: Vec<_> = names
                    .into_iter()
                    .zip(written)
                    .filter(|own| own.1.is_ok())
                    .map(|own| own.0)
                    .collect();
                for some in own.chunks(25) {
                    let (idle, has_ttl) = (rng.random_range(60..40 * DAY), rng.random_bool(0.5));
                    backdate(client, some, idle, if has_ttl { DAY } else { 0 });
                    keys.extend(some.iter().enumerate().map(|(at, name)| Key {
                        db,
                        name: name.clone(),
                        kind,
                        has_ttl,
                        idle,
                        is_in_use: at == 20,
                        shard,
                    }));
                }
            }
        }
        self.synchronise();
        keys
    }

    fn synchronise(&self) {
        if self.has_replica() {
            wait_for_sync(&mut self.nodes[0].client(), &mut self.nodes[self.primaries].client());
        }
    }

    fn digests(&self) -> Vec<String> {
        self.synchronise();
        self.nodes.iter().map(|node| digest(&mut node.client())).collect()
    }

    /// For each node and database, a client and the keys that are read there.
    fn readers<'k>(&self, keys: &'k [Key], rng: &mut SmallRng) -> Vec<(Client, Vec<&'k str>)> {
        let mut readers = BTreeMap::<_, Vec<_>>::new();
        for key in keys.iter().filter(|key| key.is_in_use) {
            let on_replica = self.has_replica() && key.shard == 0 && rng.random_bool(0.5);
            let node = if on_replica { self.primaries } else { key.shard };
            readers.entry((node, key.db)).or_default().push(key.name.as_str());
        }
        readers.into_iter().map(|((node, db), names)| (self.client(node, db), names)).collect()
    }

    fn gone<'k>(&self, keys: &'k [Key]) -> Vec<&'k Key> {
        let mut left = BTreeSet::new();
        for (&db, shard) in
            self.databases.iter().flat_map(|db| (0..self.primaries).map(move |at| (db, at)))
        {
            left.extend(self.client(shard, db).keys("*").into_iter().map(|name| (db, name)));
        }
        keys.iter().filter(|key| !left.contains(&(key.db, key.name.clone()))).collect()
    }
}

impl Command {
    fn draw(deployment: &Deployment, rng: &mut SmallRng) -> Self {
        let used = deployment.nodes.iter().map(|node| node.client().info("used_memory"));
        let used = used.take(deployment.primaries).max().unwrap();
        let least_idle = rng.random_range(1..30) * DAY;
        // Under LFU a goal that needs the whole scope takes the keys in use too.
        let goal = match rng.random_range(0..if deployment.is_lfu { 1 } else { 6 }) {
            0 => format!("FRACTION {}", rng.random_range(0.1..0.7)),
            1 => format!("BYTES {}", rng.random_range(1000..200_000)),
            2 => format!("KEYS {}", rng.random_range(1..2000)),
            3 => format!("TARGET {}", rng.random_range(0..20_000)),
            4 => format!("MEMORY {}", used + rng.random_range(0..100_000)),
            _ => format!("IDLE {least_idle}s"),
        };
        let mut command = Self {
            db: Some(0).filter(|_| !goal.starts_with("MEMORY")),
            least_idle: if goal.starts_with("IDLE") { least_idle } else { 0 },
            words: goal,
            patterns: Vec::new(),
            spared: Vec::new(),
            volatile: rng.random_bool(0.25),
        };
        if command.volatile {
            command.words += " VOLATILE";
        }
        if rng.random_bool(0.6) {
            command.db = deployment.databases.choose(rng).copied().filter(|_| rng.random_bool(0.5));
            command.words += &command.db.map_or(" DB ALL".into(), |db| format!(" DB {db}"));
        }
        for pattern in
            ["page:*", "feed:*", "*s*", "cart:*"].into_iter().filter(|_| rng.random_bool(0.3))
        {
            command.words += &format!(" MATCH {pattern}");
            command.patterns.push(glob(pattern));
        }
        for (option, pattern) in [("EXCEPT", "page:vip:*"), ("--protect", "cart:1*")] {
            if rng.random_bool(0.4) {
                command.words += &format!(" {option} {pattern}");
                command.spared.push(glob(pattern));
            }
        }
        command
    }

    fn may_take(&self, key: &Key) -> bool {
        let matches = |glob: &Glob| glob.matches(key.name.as_bytes());
        let is_queue = !key.has_ttl && ["list", "stream"].contains(&key.kind);
        let is_named = key.kind == "list" && self.patterns.contains(&glob("feed:*"));
        self.db.is_none_or(|db| db == key.db)
            && (self.patterns.is_empty() || self.patterns.iter().any(matches))
            && !self.spared.iter().any(matches)
            && (key.has_ttl || !self.volatile)
            && (!is_queue || is_named)
            && !key.name.starts_with("session:")
            && key.idle + 600 >= self.least_idle
    }
}

fn is_shown(key: &Key, preview: &Value) -> bool {
    let tables = ["victims", "next_victims"].map(|name| preview[name].as_array());
    tables.into_iter().flatten().flatten().any(|row| {
        row["db"] == key.db
            && row["type"] == key.kind
            && (key.has_ttl || row["keys"] != row["volatile_keys"])
            && glob(row["pattern"].as_str().unwrap()).matches(key.name.as_bytes())
    })
}

/// Tells the readers to stop, also when the test has failed.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Returns how many keys went.
fn try_seed(seed: u64) -> usize {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let deployment = Deployment::draw(rng);
    let keys = deployment.plant(rng);
    let before = deployment.digests();
    let mut readers = deployment.readers(&keys, rng);
    let mut use_keys = move || {
        for (client, names) in &mut readers {
            client.run_all(names.iter().map(|name| ["TOUCH", name]));
        }
    };
    (0..10).for_each(|_| use_keys());
    let command = Command::draw(&deployment, rng);
    let seed_url = url(deployment.nodes.choose(rng).unwrap());
    let file = deployment.nodes[0].path("undo").display().to_string();
    let evict = format!("evict {seed_url} {} --backup {file}", command.words);
    eprintln!("seed {seed}: {evict}");
    let is_over = AtomicBool::new(false);
    let (preview, done) = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                use_keys();
                pause_ms(20);
            }
        });
        let _stop = Stop(&is_over);
        (tool(&format!("{evict} --json")), tool(&format!("{evict} --json --apply")))
    });
    let gone = deployment.gone(&keys);
    // The readers' buffers can outweigh the few keys of a node.
    if done.as_ref().is_err_and(|printed| printed.contains("with no keys at all")) {
        assert!(gone.is_empty(), "seed {seed}");
        return 0;
    }
    let [preview, done]: [Value; 2] =
        [preview, done].map(|printed| serde_json::from_str(&printed.unwrap()).unwrap());
    for key in &gone {
        let what = format!("seed {seed}: {} of database {}", key.name, key.db);
        assert!(!key.is_in_use, "{what} was in use");
        assert!(command.may_take(key), "{what} was out of scope");
        assert!(is_shown(key, &preview), "{what} is not in {preview:#}");
    }
    let listed: u64 =
        done["victims"].as_array().unwrap().iter().map(|row| row["keys"].as_u64().unwrap()).sum();
    assert_eq!(listed, gone.len() as u64, "seed {seed}");
    tool(&format!("restore {seed_url} {file} --apply")).unwrap();
    assert_eq!(deployment.digests(), before, "seed {seed}");
    gone.len()
}

/// The seeds are dealt out to three tests, which run side by side.
fn try_seeds(part: u64) {
    let range = std::env::var("APPROX_DELETION_SEEDS").ok().and_then(|text| {
        let (first, end) = text.split_once("..")?;
        Some(first.parse().ok()?..end.parse().ok()?)
    });
    let is_usual = range.is_none();
    let seeds = range.unwrap_or(0..3 * SEEDS_PER_TEST).filter(|seed| seed % 3 == part);
    let gone: usize = seeds.map(try_seed).sum();
    assert!(!is_usual || gone > 200, "only {gone} keys went");
}

#[test]
fn the_first_seeds_hold() {
    try_seeds(0);
}

#[test]
fn the_second_seeds_hold() {
    try_seeds(1);
}

#[test]
fn the_third_seeds_hold() {
    try_seeds(2);
}
