//! Arguments, replies, scopes, and what the commands must leave alone.

use approx_harness::{Flavor, Launch, module_path};
use rand::prelude::*;

use crate::support::{
    assert_has, assert_near, db_size, digest, plant_in_order, plant_strings, start,
};

on_every_server!(
    bad_arguments_name_the_option_and_change_nothing,
    commands_are_documented_and_flagged,
    only_the_scope_is_touched,
    empty_scopes_are_exhausted,
    reading_leaves_no_trace,
    a_dry_run_names_the_real_victims,
    ttl_takes_the_nearest_expiry,
    minidle_and_protection_spare_keys,
    sketches_merge_and_damage_is_refused,
    the_glob_agrees_with_scan_match,
    unloading_and_loading_again,
);

fn bad_arguments_name_the_option_and_change_nothing(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("k:", 0..100, 10);
    let long = "x".repeat(1025);
    for (command, wanted) in [
        ("EVICT", "BYTES, KEYS, TARGET, FRACTION or IDLE"),
        ("EVICT KEYS 1 BYTES 1", "only one of"),
        ("EVICT KEYS", "KEYS needs"),
        ("EVICT KEYS -1", "KEYS accepts an integer"),
        ("EVICT BYTES 1,5gb", "BYTES accepts"),
        ("EVICT BYTES 99999999999gb", "below 2^63"),
        ("EVICT KEYS 1 POLICY mru", "lru, lfu, 2q, adaptive, ttl, random, first"),
        ("EVICT KEYS 1 METHOD best", "auto, pool, cutoff"),
        ("EVICT KEYS 1 DB 16", "DB accepts ALL or an integer from 0 to 15"),
        ("EVICT KEYS 1 MATCH a MATCH b", "MATCH is given twice"),
        ("EVICT KEYS 1 RATE 0", "RATE accepts"),
        ("EVICT KEYS 1 DRYRAN", "unknown option 'DRYRAN'"),
        (&format!("EVICT KEYS 1 MATCH {long}"), "at most 1024 bytes"),
        ("CUTOFF FRACTION nan", "FRACTION accepts a number from 0 to 1"),
        ("CUTOFF FRACTION 0.5 ACCURACY 0", "ACCURACY accepts"),
        ("CUTOFF FRACTION 0.5 WEIGHT tons", "bytes, keys"),
        ("CUTOFF FRACTION 0.5 SKETCHES 2 a", "needs 2 sketches"),
        ("CUTOFF FRACTION 0.5 SKETCHES 99999999999", "from 1 to 1024"),
        ("SIZE SAMPLES 99999999999", "from 1 to 10000000"),
        (&format!("SIZE GROUPBY {long}"), "1 to 64 bytes"),
        ("BUDGET SET b 0", "a budget's limit accepts"),
        ("BUDGET SET b 1 DB 99", "DB accepts"),
        (&format!("BUDGET SET {long} 1"), "1 to 128 bytes"),
        (&format!("PROTECT ADD {long}"), "at most 1024 bytes"),
        ("PROTECT ADD", "wrong number of arguments"),
        ("INSPECT", "wrong number of arguments"),
    ] {
        let error = client.refusal(format!("APPROX.{command}"));
        assert!(error.starts_with("ERR") && error.contains(wanted), "{command}: {error}");
    }
    assert_has(&client.refusal(["APPROX.SIZE", "a\r\n+OK\0"]), r"'a\r\n+OK\x00'");
    assert_eq!(db_size(&mut client), 100);
    assert_eq!(
        client.run("approx.evict withkeys Match k:1 bytes 1KB").field("victims").texts(),
        ["k:1"]
    );
}

fn commands_are_documented_and_flagged(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let help = client.run("APPROX.HELP").texts().concat();
    for (name, flag) in [
        ("evict", "write"),
        ("cutoff", "readonly"),
        ("size", "readonly"),
        ("inspect", "readonly"),
        ("budget|set", "admin"),
        ("protect|add", "admin"),
    ] {
        let name = format!("approx.{name}");
        let flags = client.run(["COMMAND", "INFO", &name]).items()[0].items()[2].texts();
        assert!(
            flags.contains(&flag.into()) && !flags.contains(&"denyoom".into()),
            "{name}: {flags:?}"
        );
        let docs = client.run(["COMMAND", "DOCS", &name]).field(&name);
        assert!(
            !docs.field("summary").text().is_empty() && !docs.field("arguments").items().is_empty()
        );
        assert_has(&help, &name.to_uppercase().replace('|', " "));
    }
    assert_eq!(client.run("COMMAND GETKEYS APPROX.INSPECT k").texts(), ["k"]);
    assert!(!client.run("APPROX.SIZE").is_map());
    client.run("HELLO 3");
    assert!(client.run("APPROX.SIZE").is_map());
}

fn only_the_scope_is_touched(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    for db in [3, 0, 1] {
        client.run(format!("SELECT {db}"));
        client.fill("in:", 0..3000, 10);
        client.fill("out:", 0..1000, 10);
        client.run_all((0..500).map(|n| format!("EXPIRE in:{n} 1000")));
    }
    let mut evicted =
        |scope: &str| client.run(format!("APPROX.EVICT BYTES 1gb {scope}")).count("keys");
    assert_eq!(evicted("VOLATILE"), 500);
    assert_eq!(evicted("MATCH in:* DB 3 METHOD pool"), 3000);
    assert_eq!(evicted("MATCH in:* DB ALL POLICY first"), 5500);
    for db in [0, 1, 3] {
        assert_eq!(client.run(format!("APPROX.SIZE DB {db} SAMPLES ALL")).count("keys"), 1000);
    }
    assert_eq!(client.keys("out:*").len(), 1000);
    let binary: &[u8] = b"\0\xff \r\n*";
    client.run([b"SET", binary, b"v"]);
    client.run_all(["MULTI", "APPROX.SIZE DB 0", "EXEC"]);
    let evicted =
        client.run([&b"APPROX.EVICT"[..], b"KEYS", b"5", b"WITHKEYS", b"MATCH", b"\0\xff*"]);
    assert_eq!(
        evicted.field("victims").items()[0].bytes(),
        binary,
        "the client is still in database 1"
    );
}

fn empty_scopes_are_exhausted(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    for (keys, scope) in [(0, ""), (20_000, "MATCH none:*"), (20_000, "VOLATILE"), (20_000, "DB 5")]
    {
        client.fill("k:", 0..keys, 10);
        for goal in [
            "BYTES 1mb",
            "KEYS 1 METHOD pool",
            "KEYS 9 DRYRUN",
            "KEYS 1 POLICY first",
            "TARGET 0",
            "IDLE 0",
        ] {
            let reply = client.run(format!("APPROX.EVICT {goal} {scope}"));
            assert_eq!(
                (reply.count("keys"), reply.field("stop").text()),
                (0, "exhausted".into()),
                "{goal} {scope}"
            );
        }
        assert_eq!(client.run(format!("APPROX.SIZE {scope}")).count("high"), 0);
        assert_eq!(client.run(format!("APPROX.CUTOFF BYTES 1mb {scope}")).count("total_keys"), 0);
    }
}

fn reading_leaves_no_trace(flavor: Flavor) {
    let (server, mut client) = start(flavor, "notify-keyspace-events AKEm");
    let keys = plant_strings(&mut client, "k:", 20_000);
    let (mut watcher, before) = (server.client(), digest(&mut client));
    watcher.run_all(keys.iter().map(|key| ["WATCH", &key.name]).take(2000));
    let counters = ["keyspace_hits", "keyspace_misses", "rdb_changes_since_last_save"];
    let counts = counters.map(|name| client.info(name));
    client.run_all([
        "APPROX.SIZE SAMPLES ALL",
        "APPROX.SIZE SAMPLES 1000",
        "APPROX.CUTOFF FRACTION 0.5",
        "APPROX.EVICT KEYS 500 DRYRUN",
        "APPROX.EVICT TARGET 1mb DRYRUN WITHKEYS",
        "APPROX.INSPECT k:1",
        "APPROX.INSPECT absent",
    ]);
    assert_eq!(counters.map(|name| client.info(name)), counts);
    let idle = client.run_all(keys.iter().map(|key| ["OBJECT", "IDLETIME", &key.name]));
    assert!(keys.iter().zip(idle).all(|(key, idle)| idle.int() >= key.idle_seconds));
    assert!(!watcher.run_all(["MULTI", "PING", "EXEC"])[2].is_nil());
    assert_eq!(
        (digest(&mut client), client.info("approx_evicted_keys"), client.info("approx_tracking")),
        (before, 0, 0)
    );
}

fn a_dry_run_names_the_real_victims(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_in_order(&mut client, "k:", 5000);
    let oldest: Vec<_> = (0..200).map(|n| format!("k:{n}")).collect();
    for mode in ["DRYRUN", ""] {
        assert_eq!(
            client.run(format!("APPROX.EVICT KEYS 200 WITHKEYS {mode}")).field("victims").texts(),
            oldest
        );
    }
    let preview = client.run("APPROX.EVICT KEYS 3000 WITHKEYS DRYRUN METHOD pool");
    assert_eq!((preview.count("keys"), preview.field("victims").items().len()), (3000, 1000));
    assert_eq!(client.run("APPROX.EVICT KEYS 9999 DRYRUN").field("stop").text(), "exhausted");
    assert_eq!(db_size(&mut client), 4800);
}

fn ttl_takes_the_nearest_expiry(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("lasting:", 0..100, 10);
    client.run_all((0..6000).map(|n| format!("SET k:{n} v EX {}", 1000 + 10 * n)));
    assert_eq!(
        client.run("APPROX.EVICT KEYS 2 POLICY ttl WITHKEYS").field("victims").texts(),
        ["k:0", "k:1"]
    );
    client.run("APPROX.EVICT KEYS 2998 POLICY ttl");
    assert!(client.keys("k:[1-2]???").len() + client.keys("k:???").len() < 30);
    assert_eq!(client.keys("k:[4-5]???").len(), 2000);
    assert_eq!(client.run("APPROX.EVICT KEYS 9999 POLICY ttl").field("stop").text(), "exhausted");
    assert_eq!(db_size(&mut client), 100);
}

fn minidle_and_protection_spare_keys(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_in_order(&mut client, "safe:", 100);
    plant_in_order(&mut client, "k:", 100);
    assert_eq!(client.run("APPROX.PROTECT ADD safe:*").int(), 1);
    assert_eq!(client.run("APPROX.SIZE").count("keys"), 200);
    assert_eq!(client.run("APPROX.CUTOFF FRACTION 1").count("total_keys"), 100);
    assert_eq!(client.run("APPROX.EVICT KEYS 999 MINIDLE 3030000").count("keys"), 50);
    assert_eq!(client.run("APPROX.EVICT TARGET 0").field("stop").text(), "exhausted");
    assert_eq!((client.keys("safe:*").len(), db_size(&mut client)), (100, 100));
    assert_eq!(client.run("APPROX.PROTECT DEL safe:*").int(), 1);
    assert_eq!(client.run("APPROX.EVICT IDLE 0").count("keys"), 100);
}

fn sketches_merge_and_damage_is_refused(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_strings(&mut client, "k:", 10_000);
    let mut sketch = |options: &str| {
        client.run(format!("APPROX.CUTOFF FRACTION 0.3 WITHSKETCH SAMPLES ALL {options}"))
    };
    let whole = sketch("");
    let [low, high, none, coarse] = ["MATCH *[0-4]", "MATCH *[5-9]", "MATCH none", "ACCURACY 0.1"]
        .map(|options| sketch(options).field("sketch").bytes().to_vec());
    let mut merge = |blobs: &[&[u8]]| {
        let count = blobs.len().to_string();
        client.try_run(
            [&[&b"APPROX.CUTOFF"[..], b"FRACTION", b"0.3", b"SKETCHES", count.as_bytes()], blobs]
                .concat(),
        )
    };
    let merged = merge(&[&low, &none, &high]).unwrap();
    assert_eq!(merged.count("total_keys"), 10_000);
    assert_near(merged.count("idle_ms"), whole.count("idle_ms"), 0.011);
    assert_has(&merge(&[&low, &coarse]).unwrap_err(), "differ in accuracy");
    assert_has(&merge(&[&low, &high[..high.len() - 1]]).unwrap_err(), "number 2: damaged sketch");
    assert_has(&merge(&[&vec![0; 1 << 21]]).unwrap_err(), "limit of 1048576 bytes");
}

fn the_glob_agrees_with_scan_match(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let mut rng = SmallRng::seed_from_u64(3);
    let mut text = |alphabet: &[u8], longest| -> Vec<u8> {
        (0..rng.random_range(0..=longest))
            .map(|_| alphabet[rng.random_range(0..alphabet.len())])
            .collect()
    };
    let mut names: Vec<_> = (0..400).map(|_| text(b"aaabbc[]^-\\*\0\xe9", 4)).collect();
    names.sort();
    names.dedup();
    client.run_all(names.iter().map(|name| [&b"SET"[..], name, b"v"]));
    for _ in 0..4000 {
        let pattern = text(b"aabc***??[[]]^--\\\0\xe9", 7);
        let found =
            client.run([&b"SCAN"[..], b"0", b"COUNT", b"100000", b"MATCH", &pattern]).items()[1]
                .items();
        let mut theirs: Vec<_> = found.iter().map(|name| name.bytes()).collect();
        theirs.sort();
        let glob = approx_evict::scope::Glob::new(&pattern).unwrap();
        let ours: Vec<_> = names.iter().filter(|name| glob.matches(name)).collect();
        assert_eq!(ours, theirs, "pattern {}", pattern.escape_ascii());
    }
}

fn unloading_and_loading_again(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let load = ["MODULE", "LOAD", module_path().to_str().unwrap()];
    client.refusal(load);
    for round in 0..3 {
        assert_eq!(
            (client.config("approx.budgets"), client.info("approx_evicted_keys")),
            (String::new(), 0)
        );
        client.run("APPROX.BUDGET SET b 100kb MATCH k:*");
        client.fill("k:", round * 5000..(round + 1) * 5000, 100);
        approx_harness::wait_until("the budget holds", || client.usage("k:*") <= 105_000);
        client.run("MODULE UNLOAD approx");
        assert_has(&client.refusal("APPROX.SIZE"), "unknown command");
        client.fill("k:", 0..100, 100);
        client.run(load);
    }
}

#[test]
fn an_old_server_refuses_the_load_and_stays_up() {
    let Some(binary) = approx_harness::installed_server("redis-6.2") else {
        return;
    };
    let server = Launch::bare(binary).without_defaults().start();
    let mut client = server.client();
    client.refusal(["MODULE", "LOAD", module_path().to_str().unwrap()]);
    assert_eq!(client.run("PING").text(), "PONG");
    assert_has(&server.log(), "needs Redis 7.0 or later");
}
