//! What `enable` plans for queues, sessions and a chosen order, and what `disable` puts back.

use std::fs;

use approx_harness::{Flavor, Launch, Server, module_path};

use crate::traffic::Site;
use crate::{assert_has, follow_remedies, json, tool, url};

fn under(policy: &str) -> Server {
    let config = format!("maxmemory 12mb\nmaxmemory-policy {policy}");
    Launch::new(Flavor::Redis8).config(&config).start()
}

fn enable(server: &Server, choices: &str) -> Result<String, String> {
    tool(&format!("enable {} {choices} --apply", url(server)))
}

fn is_protected(server: &Server, name: &str) -> bool {
    let client = &mut server.client();
    client.run(["RPUSH", name, "job"]);
    client.run(["APPROX.INSPECT", name]).count("protected") == 1
}

#[test]
fn a_kind_is_protected_whole_while_its_queues_are_empty() {
    let server = under("allkeys-lru");
    let client = &mut server.client();
    client.run("SADD queues mail");
    client.run(["SADD", "shop:_kombu.binding.bills", "bills\x06\x16\x06\x16bills"]);
    client.run_all((0..40).map(|n| format!("RPUSH shop{n}_database_queues:default job")));
    enable(&server, "").unwrap();
    for name in ["queue:mail", "retry", "shop:bills", "shop:unacked", "shop:celery"] {
        assert!(is_protected(&server, name), "{name}");
    }
    assert!((0..40).all(|n| is_protected(&server, &format!("shop{n}_database_queues:low"))));
    assert!(!is_protected(&server, "shop:page"));
}

#[test]
fn a_kind_with_too_many_prefixes_stops_the_plan() {
    let server = under("allkeys-lru");
    server.client().run_all((0..1100).map(|n| format!("RPUSH shop{n}_database_queues:a job")));
    assert_has(&enable(&server, "").unwrap_err(), &["Laravel queues", "left out", "--protect"]);
    assert_eq!(server.client().info("approx_maxmemory"), 0);
    enable(&server, "--protect '*_queues:*'").unwrap();
}

#[test]
fn only_sessions_that_could_go_before_get_a_share() {
    for (policy, choices, shares) in [
        ("allkeys-lru", "", true),
        ("volatile-lru", "", true),
        ("volatile-lru", "--evict all", false),
        ("noeviction", "--evict volatile", false),
        ("allkeys-lru", "--protect session:*", false),
    ] {
        let server = under(policy);
        let client = &mut server.client();
        client.run("SET session:1 v EX 600");
        assert_has(&enable(&server, choices).unwrap(), &["no problems found"]);
        assert_eq!(client.config("approx.budgets").contains("RESERVE"), shares, "{policy}");
        assert_eq!(client.config("approx.protect").is_empty(), shares, "{policy}");
        assert_has(&enable(&server, choices).unwrap(), &["already as it should be"]);
    }
}

#[test]
fn sessions_that_appear_later_get_a_share_from_check() {
    let server = under("allkeys-lfu");
    let client = &mut server.client();
    client.fill("page:", 0..5000, 900);
    enable(&server, "").unwrap();
    client.run("SET session:1 v");
    follow_remedies(&tool(&format!("check {}", url(&server))).unwrap_err());
    client.fill("session:", 0..20_000, 900);
    client.run("SET page:new v");
    assert_has(&client.config("approx.budgets"), &["% MATCH session:* DB ALL POLICY lru RESERVE"]);
    tool(&format!("check {}", url(&server))).unwrap();
}

#[test]
fn sessions_can_grow_into_memory_that_is_free() {
    let server = under("allkeys-lru");
    let client = &mut server.client();
    client.fill("page:", 0..2000, 900);
    client.fill("session:", 0..30, 900);
    enable(&server, "").unwrap();
    client.fill("session:", 30..5000, 900);
    approx_harness::wait_until("it has settled", || client.info("approx_settled") == 1);
    assert_eq!(client.run("DBSIZE").int(), 7000);
}

#[test]
fn a_chosen_order_is_kept_or_asked_about() {
    let server = under("volatile-ttl");
    let client = &mut server.client();
    client.run_all((0..1000).map(|n| format!("SET quota:{n} {n:0900} EX 200000")));
    client.run("APPROX.BUDGET SET carts 1mb MATCH cart:*");
    assert_has(&enable(&server, "").unwrap_err(), &["the budget carts", "POLICY"]);
    client.run("APPROX.BUDGET DEL carts");
    enable(&server, "").unwrap();
    Site::new("page:", &["EX", "3600"]).serve(client, None, 50_000);
    assert!(client.info("approx_evicted_keys") > 10_000 && client.keys("quota:*").len() >= 990);

    assert_has(&enable(&under("allkeys-lrm"), "").unwrap_err(), &["no such order"]);
}

#[test]
fn disable_leaves_what_enable_found() {
    let found = "approx.budgets \"carts 1mb MATCH cart:* POLICY lru\"";
    for config in ["volatile-ttl", "volatile-lru", "allkeys-lfu\napprox.volatile-only yes"] {
        let mut server = under(&format!("{config}\n{found}"));
        server.client().run("SET session:1 v EX 600");
        let settings = |server: &Server| {
            let names = ["volatile-only", "policy", "budgets", "maxmemory", "previous-settings"];
            let own = names.map(|name| server.client().config(&format!("approx.{name}")));
            (own, server.client().config("maxmemory-policy"))
        };
        let before = settings(&server);
        enable(&server, "").unwrap();
        let is_narrowed = server.client().config("approx.volatile-only") == "yes";
        assert_eq!(is_narrowed, config.starts_with("volatile-"));
        server.restart();
        if is_narrowed {
            server.client().run("CONFIG SET approx.maxmemory 0");
        }
        tool(&format!("disable {} --apply", url(&server))).unwrap();
        assert_eq!(settings(&server), before);
    }
}

#[test]
fn a_file_that_cannot_be_checked_is_not_rewritten() {
    let load = ["--loadmodule", module_path().to_str().unwrap(), "inject-panic", "command"];
    let launch = Launch::bare(Flavor::Redis8.binary()).arguments(&load);
    let mut server = launch.config("maxmemory 8mb\napprox.maxmemory 90%").start();
    server.client().refusal("APPROX.SIZE");
    let file = fs::read(server.path("redis.conf")).unwrap();
    let printed = tool(&format!("disable {} --apply", url(&server))).unwrap();
    assert_has(&printed, &["not saved", "maxmemory-policy allkeys-lru"]);
    assert_eq!(fs::read(server.path("redis.conf")).unwrap(), file);
    server.restart();
}

#[test]
fn protected_keys_that_grow_need_a_decision() {
    let server = under("allkeys-lru\napprox.advisor yes");
    let client = &mut server.client();
    // Their TTLs are those of an hour's writes.
    client.run_all((0..3600).map(|n| format!("SET cart:{n} {n:0300} EX {}", 100_000 - n)));
    client.fill("page:", 0..9000, 900);
    let report = json(&format!("report {} --protect 'cart:*'", url(&server)));
    assert_eq!(report["verdict"], "needs_a_decision");
    assert_has(report["reason"].as_str().unwrap(), &["cart:*", "is growing"]);
}
