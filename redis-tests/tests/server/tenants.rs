//! One rule that holds each prefix to a limit.

use approx_harness::{Client, Flavor, Reply, wait_until};

use crate::site::set;
use crate::support::{MB, assert_has, assert_near, assert_no_more_evictions, db_size, start};

on_every_server!(
    twenty_of_a_hundred_thousand_tenants_flood,
    a_rule_finds_tenants_that_are_already_over,
    a_rule_follows_its_settings,
    a_growing_collection_counts,
    more_full_tenants_than_can_be_held_take_turns,
    prefixes_stay_text,
    the_fifth_config_format_loads_and_is_saved,
    bad_rules_are_refused,
);

fn prefixes(client: &mut Client) -> Vec<Reply> {
    client.run("APPROX.BUDGET LIST").items()[0].field("prefixes").items()
}

#[track_caller]
fn wait_until_held(client: &mut Client, pattern: &str, limit: u64) {
    wait_until(pattern, || client.keys(pattern).len() as u64 * 1000 <= limit);
    wait_until("eviction ends", || client.info_text("approx_budget_t.state") == "ok");
    assert_near(client.usage(pattern), limit, 0.1);
}

fn twenty_of_a_hundred_thousand_tenants_flood(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"t 512kb EACH :\"");
    client.run_all((0..200_000).map(|n| set(format!("quiet{}:{n}", n % 100_000), 100)));
    let mut peak = 0;
    for round in 0..30 {
        client.run_all((0..2000).map(|n| set(format!("busy{}:{round}.{n}", n % 20), 1000)));
        peak = peak.max(client.keys("busy7:*").len() as u64 * 1000);
    }
    assert!(peak < MB, "one held {peak} bytes");
    (0..20).for_each(|n| wait_until_held(&mut client, &format!("busy{n}:*"), MB / 2));
    assert_eq!(db_size(&mut client) - client.keys("busy*").len() as u64, 200_000);
    assert!(client.info("approx_memory_bytes") - client.info("approx_tracking_bytes") < 2 * MB);
    // A figure from the flood can be a little low, until the next count.
    wait_until("all twenty are at their limit", || {
        client.info("approx_budget_t.prefixes_at_limit") == 20
    });
    assert_eq!(prefixes(&mut client).len(), 20);
    assert_eq!(client.info("approx_budget_t.evicted_keys"), client.info("approx_evicted_keys"));
}

fn a_rule_finds_tenants_that_are_already_over(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.protect t:kept:*");
    for (prefix, keys) in
        [("t:big:", 3000), ("t:near:", 700), ("t:small:", 100), ("t:kept:", 1500), ("u:big:", 3000)]
    {
        client.fill(prefix, 0..keys, 1000);
    }
    client.run("APPROX.BUDGET SET t 1mb MATCH t:* EACH : DEPTH 2");
    wait_until("it is stuck", || {
        client.info_text("approx_budget_t.state") == "only_protected_keys"
    });
    wait_until("the other is held", || client.usage("t:big:*") <= MB);
    let listed: Vec<_> =
        prefixes(&mut client).iter().map(|own| own.field("prefix").text()).collect();
    assert_eq!(listed, ["t:kept", "t:big", "t:near"]);
    assert_eq!(db_size(&mut client) - client.keys("t:big:*").len() as u64, 5300);
}

fn a_rule_follows_its_settings(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"other 1gb; t 2mb EACH :\"");
    client.fill("a:", 0..4000, 1000);
    client.fill("b:", 0..800, 1000);
    wait_until_held(&mut client, "a:*", 2 * MB);
    client.run_all([
        "APPROX.BUDGET DEL other",
        "CONFIG SET approx.samples 9",
        "APPROX.BUDGET SET t 512kb EACH :",
    ]);
    ["a:*", "b:*"].into_iter().for_each(|pattern| wait_until_held(&mut client, pattern, MB / 2));
    client.run("FLUSHALL");
    client.fill("a:", 0..400, 1000);
    client.fill("b:", 0..400, 1000);
    let evicted = client.info("approx_evicted_keys");
    assert_no_more_evictions(&mut client, evicted);
    assert_eq!(db_size(&mut client), 800);
    client.run("APPROX.BUDGET SET t 512kb");
    wait_until_held(&mut client, "*", MB / 2);
    assert!(prefixes(&mut client).is_empty());
}

fn a_growing_collection_counts(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"t 1mb EACH :\"");
    client.fill("b:", 0..100, 1000);
    client.run_all((0..40_000).map(|n| format!("RPUSH a:{} {n:0100}", n % 200)));
    wait_until("it is held", || crate::support::whole_usage(&mut client) < MB + 200_000);
    assert_eq!(client.keys("b:*").len(), 100);
}

fn more_full_tenants_than_can_be_held_take_turns(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run_all((0..2500 * 16).map(|n| set(format!("{}:{n}", n % 2500), 1000)));
    client.run("APPROX.BUDGET SET t 10kb EACH :");
    wait_until("all are held", || db_size(&mut client) <= 2500 * 9);
    assert!(db_size(&mut client) >= 2500 * 8 && prefixes(&mut client).len() <= 1024);
}

fn prefixes_stay_text(flavor: Flavor) {
    let (server, mut client) = start(flavor, "");
    client.run(["APPROX.BUDGET", "SET", "t", "256kb", "EACH", "\r\n;"]);
    let prefix = "*[a]\\\r\nx:1,y=2";
    client.fill(&format!("{prefix}\r\n;"), 0..1000, 1000);
    client.fill("ba\r\nx:1,y=2\r\n;", 0..50, 1000);
    wait_until("it is held", || db_size(&mut client) < 300);
    assert_eq!(client.keys("ba*").len(), 50);
    assert_eq!(prefixes(&mut client)[0].field("prefix").text(), prefix);
    assert!(!client.run("INFO approx").text().contains("y=2") && !server.log().contains("y=2"));
    let budgets = client.config("approx.budgets");
    client.run(["CONFIG", "SET", "approx.budgets", &budgets]);
    assert_eq!(client.run("APPROX.BUDGET LIST").items()[0].field("each").text(), "\r\n;");
}

fn the_fifth_config_format_loads_and_is_saved(flavor: Flavor) {
    let fixture = include_str!("../../../tests/fixtures/config-v5.conf");
    let (server, mut client) = start(flavor, fixture);
    let rule = &client.run("APPROX.BUDGET LIST").items()[0];
    assert_eq!((rule.field("each").text(), rule.count("depth")), (":".into(), 2));
    client.run("CONFIG REWRITE");
    assert_has(&std::fs::read_to_string(server.path("redis.conf")).unwrap(), fixture);
}

fn bad_rules_are_refused(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, "approx.advisor yes\napprox.budgets \"t 1mb EACH :\"");
    for (options, cause) in [
        ("EACH", "EACH needs a delimiter"),
        ("DEPTH 2", "DEPTH needs EACH"),
        ("EACH : DEPTH 0", "DEPTH accepts"),
        ("EACH : RESERVE 1kb", "RESERVE cannot go with EACH"),
    ] {
        assert_has(&client.refusal(format!("APPROX.BUDGET SET t 1mb {options}")), cause);
    }
    assert_has(&client.refusal("APPROX.CURVE BUDGET t"), "has no curve");
    client.run_all(["APPROX.BUDGET SET t 1mb RESERVE 1kb", "APPROX.BUDGET SET t 1mb EACH :"]);
    assert_eq!(client.info("approx_halted"), 0);
}
