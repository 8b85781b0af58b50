//! The access history, and the policies that live on it.

use approx_harness::{Client, Flavor, wait_until};
use rand::prelude::*;

use crate::support::{assert_has, look_aside, plant_in_order, start, wait_for_budget};

on_every_server!(
    uses_are_seen_and_looks_are_not,
    lru_is_finer_than_a_second,
    unseen_keys_keep_the_servers_clock,
    a_scan_leaves_the_hot_set,
    a_large_new_key_survives_minidle,
    tracking_is_small_and_comes_and_goes,
    inspect_explains_an_adaptive_rank,
);

fn counter(client: &mut Client, key: &str) -> u64 {
    client.run(["APPROX.INSPECT", key]).count("counter")
}

fn uses_are_seen_and_looks_are_not(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.tracking yes\napprox.lfu-log-factor 0");
    client.run("MSET a 1 b 2");
    let start = counter(&mut client, "b");
    client.run_all([
        "TTL b",
        "TYPE b",
        "EXISTS a b",
        "MEMORY USAGE b",
        "OBJECT ENCODING b",
        "ECHO b",
        "SET a b",
    ]);
    assert_eq!(counter(&mut client, "b"), start);
    client.run_all(["get b", "MGET a b", "MULTI", "STRLEN b", "EXEC", "BITOP AND c a b"]);
    client.run(["EVAL", "return redis.call('GET', KEYS[1])", "1", "b"]);
    assert_eq!(counter(&mut client, "b"), start + 5);
    assert_eq!(client.run("APPROX.INSPECT b").count("estimated_hits"), 5);
    for malformed in [
        "GET",
        "MSET a",
        "ZUNIONSTORE d 999 a",
        "XREAD STREAMS",
        "NOSUCH b",
        "EVAL x -1",
        "SORT b BY",
    ] {
        client.refusal(malformed);
    }
}

fn lru_is_finer_than_a_second(flavor: Flavor) {
    for native in ["noeviction", "allkeys-lfu"] {
        let (_server, mut client) =
            start(flavor, &format!("approx.tracking yes\nmaxmemory-policy {native}"));
        client.fill("k:", 10_000..20_000, 10);
        client.run_all((10_000..15_000).map(|n| format!("GET k:{n}")));
        client.run("APPROX.EVICT KEYS 4000");
        let kept = client.keys("k:1[0-4]*").len();
        assert!(kept >= 4950, "{native}: {kept}");
    }
}

fn unseen_keys_keep_the_servers_clock(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    // So few that their ages differ by more than an allocator can make their sizes differ.
    plant_in_order(&mut client, "k:", 6);
    client.run_all(["CONFIG SET approx.tracking yes", "GET k:0"]);
    for (policy, victim) in [("lru", "k:1"), ("lfu", "k:2"), ("2q", "k:3"), ("adaptive", "k:4")] {
        assert_eq!(
            client
                .run(format!("APPROX.EVICT KEYS 1 WITHKEYS POLICY {policy}"))
                .field("victims")
                .texts(),
            [victim]
        );
    }
}

fn a_scan_leaves_the_hot_set(flavor: Flavor) {
    for (policy, least, most) in [("2q", 980, 1000), ("lfu", 980, 1000), ("lru", 0, 100)] {
        let (_server, mut client) =
            start(flavor, &format!("approx.budgets \"c 2mb POLICY {policy}\""));
        look_aside(&mut client, (0..20_000).map(|n| format!("hot:{}", n * 7919 % 1000)), 400);
        look_aside(&mut client, (0..13_500).map(|n| format!("scan:{n}")), 400);
        wait_for_budget(&mut client, "*", 2 << 20);
        let kept = client.keys("hot:*").len();
        assert!((least..=most).contains(&kept), "{policy} kept {kept}");
    }
}

fn a_large_new_key_survives_minidle(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_in_order(&mut client, "k:", 6000);
    client.run("APPROX.BUDGET SET c 1mb POLICY 2q MINIDLE 30000");
    client.fill("large", 0..1, 500_000);
    wait_for_budget(&mut client, "*", 1 << 20);
    assert_eq!(client.run("EXISTS large0").int(), 1);

    client.run("APPROX.BUDGET SET c 100kb POLICY 2q MINIDLE 30000");
    wait_until("it is stuck", || client.info_text("approx_budget_c.state") == "only_young_keys");
    assert_eq!(client.keys("*"), ["large0"]);
    client.run("APPROX.BUDGET SET c 100kb POLICY 2q MINIDLE 2000");
    wait_until("the key comes of age", || client.keys("*").is_empty());
}

fn tracking_is_small_and_comes_and_goes(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("APPROX.BUDGET SET c 1gb POLICY random");
    assert_eq!(client.info("approx_tracking"), 0);
    client.run("APPROX.BUDGET SET c 1gb");
    let mut keys = 0;
    for more in [100, 2000, 20_000, 200_000] {
        client.fill("k:", keys..keys + more, 10);
        keys += more;
        assert!(client.info("approx_tracking_bytes") <= 16 * keys + 65_536);
    }
    wait_until("small keys have got a smaller table", || {
        (8 * keys..11 * keys).contains(&client.info("approx_tracking_bytes"))
    });
    let (tracked, used) = (client.info("approx_tracking_bytes"), client.info("used_memory"));
    client.run("APPROX.BUDGET DEL c");
    assert!(used - client.info("used_memory") > tracked * 9 / 10);

    client.run("CONFIG SET approx.tracking yes");
    client.fill("k:", 0..keys, 10);
    client.run("FLUSHALL");
    wait_until("the table shrinks", || client.info("approx_tracking_bytes") <= 65_536);
}

fn inspect_explains_an_adaptive_rank(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"c 1gb\"\napprox.protect cold:1*");
    let mut rng = SmallRng::seed_from_u64(1);
    look_aside(
        &mut client,
        (0..10_000)
            .flat_map(|n| [format!("hot:{}", rng.random_range(0..200)), format!("cold:{n}")]),
        10,
    );
    let [hot, cold] = ["hot:1", "cold:1"].map(|key| client.run(["APPROX.INSPECT", key]));
    let rank = |reply: &approx_harness::Reply| reply.field("rank").text().parse::<f64>().unwrap();
    assert!(rank(&hot) > 10.0 * rank(&cold), "{hot:?} {cold:?}");
    assert_has(&hot.field("reason").text(), "reused about");
    assert_has(&cold.field("reason").text(), "never reused");
    assert_eq!((hot.count("protected"), cold.count("protected")), (0, 1));
    assert_eq!(hot.count("bytes"), client.usage("hot:1"));
}
