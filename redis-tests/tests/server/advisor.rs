//! APPROX.CURVE, APPROX.FAMILIES and the objectives.

use approx_harness::{Client, Flavor, Reply, pause_ms, wait_until};
use rand::prelude::*;

use crate::support::{MB, assert_has, assert_near, db_size, look_aside, start};

on_every_server!(
    the_curve_predicts_a_replay,
    the_advisor_deletes_nothing_and_counts_only_lookups,
    a_budget_has_its_own_curve,
    families_show_memory_traffic_and_refills,
    shapeless_names_keep_families_bounded,
    advice_keeps_to_a_users_keys,
    objectives_change_what_is_kept,
    groups_can_end_at_a_later_delimiter,
);

fn skewed(prefix: &str, keys: u32, count: usize) -> impl Iterator<Item = String> {
    let mut rng = SmallRng::seed_from_u64(1);
    (0..count)
        .map(move |_| format!("{prefix}{}", (rng.random::<f64>().powi(3) * f64::from(keys)) as u32))
}

fn miss_ratio(client: &mut Client) -> f64 {
    let [hits, misses] = ["keyspace_hits", "keyspace_misses"].map(|name| client.info(name) as f64);
    misses / (hits + misses)
}

fn point(curve: &Reply, at: usize, policy: &str) -> f64 {
    curve.field("points").items()[at].field(policy).float()
}

fn family(client: &mut Client, pattern: &str) -> Option<Reply> {
    client
        .run("APPROX.FAMILIES")
        .items()
        .into_iter()
        .find(|family| family.field("pattern").text() == pattern)
}

fn the_curve_predicts_a_replay(flavor: Flavor) {
    let replay = |config: &str| {
        let (server, mut client) = start(flavor, config);
        look_aside(&mut client, skewed("k:", 30_000, 120_000), 900);
        (server, client)
    };
    let (_server, mut client) =
        replay("maxmemory 8mb\nmaxmemory-policy allkeys-lfu\napprox.advisor yes");
    let curve = client.run("APPROX.CURVE");
    assert_eq!(["reads", "limit", "reliable"].map(|name| curve.count(name)), [120_000, 8 * MB, 1]);
    assert_eq!(curve.field("miss_ratio").float(), miss_ratio(&mut client));
    assert_eq!(client.info("approx_evicted_keys"), 0);
    assert!(client.info("approx_advisor_bytes") < 2_000_000);
    let in_info: f64 = client.info_text("approx_curve_at_double.adaptive").parse().unwrap();
    assert!((in_info - point(&curve, 6, "adaptive")).abs() < 1e-5);
    for (at, limit) in [(2, "4mb"), (6, "16mb")] {
        let truth = miss_ratio(&mut replay(&format!("approx.maxmemory {limit}")).1);
        let predicted = point(&curve, at, "adaptive");
        assert!((predicted / truth - 1.0).abs() < 0.1, "{predicted} against {truth} at {limit}");
    }
}

fn the_advisor_deletes_nothing_and_counts_only_lookups(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    assert_has(&client.refusal("APPROX.CURVE"), "approx.advisor");
    assert_has(&client.refusal("APPROX.FAMILIES"), "approx.advisor");
    client.run("CONFIG SET approx.advisor yes");
    client.fill("k:", 0..20_000, 100);
    client.run_all([
        "GET k:1",
        "MGET k:2 none",
        "HGETALL none",
        "LLEN none",
        "MULTI",
        "GET none",
        "EXEC",
    ]);
    client.run(["EVAL", "return redis.call('GET', 'k:3')", "0"]);
    client.run_all(["EXISTS none", "TTL none", "INCR n", "LPOP none", "DEL n"]);
    let curve = client.run("APPROX.CURVE");
    assert_eq!((curve.count("reads"), curve.field("miss_ratio").float()), (7, 4.0 / 7.0));
    assert_eq!((curve.count("reliable"), db_size(&mut client)), (0, 20_000));
    assert_near(curve.count("limit"), client.info("used_memory"), 0.1);
    for (arguments, wanted) in [
        ("CURVE BUDGET", "accepts"),
        ("CURVE BUDGET b", "no budget"),
        ("FAMILIES COUNT 0", "COUNT"),
    ] {
        assert_has(&client.refusal(format!("APPROX.{arguments}")), wanted);
    }
    client.run_all(["FLUSHALL", "APPROX.CURVE RESET"]);
    assert_eq!(client.run("APPROX.CURVE").count("reads"), 0);
    assert!(client.run("APPROX.FAMILIES").items().is_empty());
    client.run("CONFIG SET approx.advisor no");
    assert_eq!(client.info("approx_advisor_bytes"), 0);
}

fn a_budget_has_its_own_curve(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.advisor yes");
    client.run_all((0..20).map(|n| format!("APPROX.BUDGET SET b{n} 1mb MATCH t{n}:*")));
    assert_eq!(client.run("APPROX.CURVE BUDGET b19").count("reads"), 0);
    look_aside(&mut client, skewed("other:", 100, 5000), 400);
    look_aside(&mut client, skewed("t19:", 10_000, 50_000), 400);
    let curve = client.run("APPROX.CURVE BUDGET b19");
    assert_eq!(["reads", "limit", "reliable"].map(|name| curve.count(name)), [50_000, MB, 1]);
    assert!((point(&curve, 4, "adaptive") / curve.field("miss_ratio").float() - 1.0).abs() < 0.1);
    assert!(point(&curve, 8, "adaptive") < 0.7 * point(&curve, 4, "adaptive"));
    assert_eq!(client.run("APPROX.CURVE").count("reads"), 55_000);
}

fn families_show_memory_traffic_and_refills(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.advisor yes");
    client.run("SELECT 1");
    client.fill(":1:page:", 0..500, 2000);
    client.run("SELECT 0");
    for n in 0..20 {
        client.run(format!("GET user:{n}:cart"));
        pause_ms(20);
        client.run_all([format!("SET user:{n}:cart v EX 600"), format!("GET user:{n}:cart")]);
    }
    let carts = family(&mut client, "user:*:cart").unwrap();
    assert_eq!(
        ["keys", "reads", "misses", "writes"].map(|name| carts.count(name)),
        [20, 40, 20, 20]
    );
    assert_near(carts.count("bytes"), client.usage("user:*:cart"), 0.1);
    assert!(carts.count("refill_us") >= 20_000);
    let largest = client.run("APPROX.FAMILIES COUNT 1").items();
    assert_eq!((largest.len(), largest[0].field("pattern").text()), (1, ":1:page:*".into()));
}

fn shapeless_names_keep_families_bounded(flavor: Flavor) {
    let ((_server, mut client), mut rng) =
        (start(flavor, "approx.advisor yes"), SmallRng::seed_from_u64(1));
    client.run_all((0..50_000u32).map(|n| {
        let len =
            if n % 500 == 0 { 65_536 + n as usize % 1000 / 500 } else { rng.random_range(8..40) };
        let byte = |_| {
            if n % 2 == 0 { rng.random::<u8>() } else { b"ghijklmnop:/.-"[rng.random_range(0..14)] }
        };
        [b"SET".to_vec(), (0..len).map(byte).collect(), b"v".to_vec()]
    }));
    let families = client.run("APPROX.FAMILIES COUNT 100000").items();
    assert!(
        families.len() <= 100
            && families.iter().all(|family| family.field("pattern").bytes().len() <= 200)
    );
    assert_near(
        families.iter().map(|family| family.count("keys")).sum(),
        db_size(&mut client),
        0.02,
    );
    assert!(client.info("approx_advisor_bytes") < 2_000_000);
}

fn advice_keeps_to_a_users_keys(flavor: Flavor) {
    let (server, mut admin) = start(flavor, "approx.advisor yes");
    admin.run_all([
        "APPROX.BUDGET SET mine 1gb MATCH mine:*",
        "APPROX.BUDGET SET theirs 1gb MATCH theirs:*",
    ]);
    for prefix in ["mine:", "theirs:", "shared:"] {
        look_aside(&mut admin, (0..100).map(|n| format!("{prefix}{n}")), 10);
    }
    admin.run("ACL SETUSER tenant on nopass ~mine:* ~shared:7 %W~theirs:* +@all");
    admin.run("ACL SETUSER reader on nopass ~* +@all -config");
    let [mut tenant, mut reader] = [server.client(), server.client()];
    tenant.run("AUTH tenant any");
    let seen = tenant.run("APPROX.FAMILIES").items().into_iter();
    let seen: Vec<_> = seen
        .map(|family| (family.field("pattern").text(), family.count("keys"), family.count("reads")))
        .collect();
    assert_eq!(seen, [("mine:*".into(), 100, 100), ("shared:*".into(), 1, 0)]);
    assert_eq!(tenant.run("APPROX.CURVE BUDGET mine").count("reads"), 100);
    for arguments in ["", "BUDGET theirs", "BUDGET none", "RESET"] {
        assert_has(&tenant.refusal(format!("APPROX.CURVE {arguments}")), "NOPERM");
    }
    reader.run("AUTH reader any");
    assert_has(&reader.refusal("APPROX.CURVE RESET"), "NOPERM");
    assert_eq!(reader.run("APPROX.CURVE").count("reads"), 300);
}

/// Two families are equally popular, and one has values four times as large.
fn objectives_change_what_is_kept(flavor: Flavor) {
    let large_kept = |config: &str, large_refill_ms: u64| {
        let (_server, mut client) = start(flavor, &format!("approx.budgets \"b 1mb\"\n{config}"));
        for n in (0..12).filter(|_| large_refill_ms > 0) {
            client.run(format!("GET large:{n}"));
            pause_ms(large_refill_ms);
            client.fill("large:", n..n + 1, 1600);
            pause_ms(2);
            look_aside(&mut client, [format!("small:{n}")], 400);
        }
        wait_until("the refills are costed", || {
            let [large, small] =
                ["large:0", "small:0"].map(|key| client.run(["APPROX.INSPECT", key]));
            large_refill_ms == 0 || large.field("cost").float() > 8.0 * small.field("cost").float()
        });
        // Plain stores, so that the measured costs stand.
        let mut rng = SmallRng::seed_from_u64(1);
        for _ in 0..1000 {
            let mut pair = |_| {
                [("small", 400), ("large", 1600)]
                    .map(|(family, size)| (format!("{family}:{}", rng.random_range(0..1500)), size))
            };
            let keys: Vec<_> = (0..8).flat_map(&mut pair).collect();
            let found = client.run_all(keys.iter().map(|key| ["TOUCH", &key.0]));
            let missing = keys.iter().zip(found).filter(|(_, found)| found.int() == 0);
            client.run_all(
                missing.map(|((name, size), _)| format!("SET {name} {}", "v".repeat(*size))),
            );
        }
        client.keys("large:*").len()
    };
    let (by_misses, by_bytes) =
        (large_kept("approx.costs \"large:* 50\"", 0), large_kept("approx.objective bytes", 0));
    let stated = large_kept("approx.objective time\napprox.costs \"large:* 50 * 1\"", 0);
    let learned = large_kept("approx.objective time", 200);
    assert!(
        by_misses + 60 < by_bytes && by_bytes + 30 < stated.min(learned),
        "{by_misses} {by_bytes} {stated} {learned}"
    );
}

fn groups_can_end_at_a_later_delimiter(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    for (prefix, keys) in [(":1:page:", 40), (":1:user:", 30), (":1:short", 20), ("plain", 10)] {
        client.fill(prefix, 0..keys, 1000);
    }
    let groups = client.run("APPROX.SIZE DEPTH 3 GROUPBY :").field("groups").items();
    let prefixes: Vec<_> = groups.iter().map(|group| group.field("prefix").text()).collect();
    assert_eq!(prefixes, [":1:page", ":1:user", ":1", ""]);
    assert_has(&client.refusal("APPROX.SIZE DEPTH 2"), "needs GROUPBY");
}
