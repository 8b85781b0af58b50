//! `make demo`: size, cutoff, dry run and eviction, the server's own eviction beside them, and a
//! budget under a flood.

use std::time::Instant;

use approx_harness::{
    Client, Flavor, Launch, Planted, Reply, Sizing, ValueType, lru_precision, plan, plant,
    wait_until,
};

const CACHE_KEYS: usize = 150_000;
const SESSION_KEYS: usize = 10_000;

fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}

fn hours(ms: u64) -> String {
    format!("{:.1} hours", ms as f64 / 3.6e6)
}

fn show(client: &mut Client, heading: &str, command: &str) -> Reply {
    println!("\n{heading}\n  > {command}");
    client.run(command)
}

fn fill(client: &mut Client) -> (Vec<Planted>, Vec<Planted>) {
    let mut cache = plan("cache:", CACHE_KEYS, Sizing::OlderAreLarger, &[ValueType::String], 1);
    let mut sessions = plan("session:", SESSION_KEYS, Sizing::Independent, &[ValueType::Hash], 2);
    plant(client, &mut cache);
    plant(client, &mut sessions);
    (cache, sessions)
}

fn outcome(who: &str, client: &mut Client, mut cache: Vec<Planted>) {
    let (gone, precision) = lru_precision(client, &mut cache);
    let (freed, lost) =
        (gone.iter().map(|key| key.bytes).sum(), SESSION_KEYS - client.keys("session:*").len());
    println!(
        "  {who:<14}{:>13}{:>12}{:>17.1}%{lost:>16}",
        megabytes(freed),
        gone.len(),
        precision * 100.0
    );
}

fn main() {
    let binary = Flavor::Redis7.binary();
    let server = Launch::bare(&binary).module("").start();
    let mut client = server.client();
    println!("Started a throwaway Redis {} with the module.", client.info_text("redis_version"));
    println!(
        "Filling it with {CACHE_KEYS} cache:* and {SESSION_KEYS} session:* keys of varied age and size."
    );
    let (cache, _) = fill(&mut client);
    let truth: u64 = cache.iter().map(|key| key.bytes).sum();
    let goal = format!("{}m", truth / 5 / 1_000_000);

    let size = show(&mut client, "1. What is in there?", "APPROX.SIZE GROUPBY :");
    let [bytes, low, high] = ["bytes", "low", "high"].map(|field| megabytes(size.count(field)));
    println!("  About {bytes} ({low} to {high}), from a sample of {} keys.", size.count("scanned"));
    for group in size.field("groups").items() {
        let prefix = group.field("prefix").text();
        println!(
            "    {prefix:<9}{:>9} in {} keys",
            megabytes(group.count("bytes")),
            group.count("keys")
        );
    }
    println!("  (cache:* really holds {}.)", megabytes(truth));

    let cutoff = show(
        &mut client,
        "2. How old is the oldest fifth of the cache?",
        &format!("APPROX.CUTOFF BYTES {goal} MATCH cache:* SAMPLES ALL"),
    );
    let (idle, bytes) = (hours(cutoff.count("idle_ms")), megabytes(cutoff.count("bytes")));
    println!("  {bytes} in {} keys has been idle for {idle} or more.", cutoff.count("keys"));

    let evict = format!("APPROX.EVICT BYTES {goal} MATCH cache:*");
    let preview = show(&mut client, "3. What would go?", &format!("{evict} DRYRUN WITHKEYS"));
    println!(
        "  {} keys, {}. Among them:",
        preview.count("keys"),
        megabytes(preview.count("bytes"))
    );
    for victim in &preview.field("victims").texts()[..3] {
        let key = client.run(["APPROX.INSPECT", victim]);
        println!(
            "    {victim:<14}{:>6} bytes, idle for {}",
            key.count("bytes"),
            hours(key.count("idle_ms"))
        );
    }

    let (before, started) = (client.info("used_memory"), Instant::now());
    let evicted = show(&mut client, "4. Evict it.", &evict);
    let (took, released) = (started.elapsed().as_millis(), before - client.info("used_memory"));
    println!(
        "  Freed {} in {} keys; stop={}.",
        megabytes(evicted.count("bytes")),
        evicted.count("keys"),
        evicted.field("stop").text()
    );
    println!(
        "  It took {took} ms, in slices of about {} us with other clients served between them.",
        client.config("approx.slice-us")
    );

    println!("\n5. The same data on a plain server, with maxmemory lowered by as much.");
    let plain = Launch::bare(&binary).config("maxmemory-policy allkeys-lru").start();
    let mut native = plain.client();
    let (native_cache, _) = fill(&mut native);
    let limit = native.info("used_memory") - released;
    native.run(format!("CONFIG SET maxmemory {limit}"));
    wait_until("the server has evicted", || native.info("current_eviction_exceeded_time") == 0);
    native.run("CONFIG SET maxmemory 0");
    println!(
        "\n  {:<14}{:>13}{:>12}{:>18}{:>16}",
        "", "cache freed", "cache keys", "true LRU victims", "sessions lost"
    );
    outcome("APPROX.EVICT", &mut client, cache);
    outcome("allkeys-lru", &mut native, native_cache);
    flood(&mut client);
}

fn flood(client: &mut Client) {
    let others = client.run("DBSIZE").int();
    show(
        client,
        "6. Give a tenant a budget, and protect its settings.",
        "APPROX.BUDGET SET tenant 5m MATCH tenant:*",
    );
    println!("  > APPROX.PROTECT ADD tenant:settings");
    client.run_all(["APPROX.PROTECT ADD tenant:settings", "SET tenant:settings dark-mode"]);
    println!(
        "  The tenant writes 100,000 keys of 500 bytes, then a report of 20 KB, then 500 keys more."
    );
    client.fill("tenant:", 0..100_000, 500);
    client.run(["SET", "tenant:report", &"r".repeat(20_000)]);
    client.fill("tenant:more:", 0..500, 500);
    wait_until("the budget holds", || client.info_text("approx_budget_tenant.state") == "ok");
    let (held, evicted) =
        (client.usage("tenant:*"), client.info("approx_budget_tenant.evicted_keys"));
    let lost = others + client.keys("tenant:*").len() as u64 - client.run("DBSIZE").int();
    println!(
        "  It holds {} of its 5.0 MB. It lost {evicted} keys, and the others lost {lost}.",
        megabytes(held)
    );
    for (key, what) in
        [("tenant:report", "the fresh report"), ("tenant:settings", "the protected key")]
    {
        assert!(client.run(["EXISTS", key]).int() == 1, "{what} was evicted");
        println!("  {key:<17}survived: {what}");
    }
}
