//! What `check` and `report` find.

use approx_harness::{Client, Launch, wait_until};
use rand::prelude::*;

use crate::{FLAVORS, assert_has, follow_remedies, tool, url};

#[test]
fn each_danger_comes_with_a_remedy_that_ends_it() {
    for flavor in FLAVORS {
        let server = Launch::new(flavor).config("maxmemory 64mb\napprox.maxmemory 99%").start();
        let (check, mut client) = (format!("check {}", url(&server)), server.client());
        client.fill(":1:page:", 0..2000, 10);
        client.run_all([
            "RPUSH celery job",
            "SET shop$(x)[:1:django.contrib.sessions.cacheabc v",
            "SELECT 3",
            "HSET rq:job:1 a b",
        ]);
        let printed = tool(&check).unwrap_err();
        assert_has(
            &printed,
            &["too little headroom", "Celery queues", "Django sessions", "RQ queues", "4 problems"],
        );
        assert_has(
            &tool(&format!("{check} --scan-keys 1")).unwrap_err(),
            &["Celery queues", "--scan-keys reads more"],
        );
        follow_remedies(&printed);
        tool(&check).unwrap();

        client.run("APPROX.BUDGET SET jobs 1 MATCH rq:*");
        wait_until("the budget is stuck", || client.info("approx_budget_jobs.stuck") == 1);
        client.run("CONFIG SET maxmemory-policy allkeys-lru");
        assert_has(
            &tool(&check).unwrap_err(),
            &["budget jobs", "Protected keys fill it", "maxmemory-policy noeviction"],
        );
    }
}

#[test]
fn a_key_without_a_ttl_is_safe_where_only_volatile_keys_go() {
    let server =
        Launch::new(FLAVORS[0]).config("approx.maxmemory 1gb\napprox.volatile-only yes").start();
    server.client().run("RPUSH queue:default job");
    tool(&format!("check {}", url(&server))).unwrap();
    server.client().run("SET session:1 v EX 600");
    assert_has(&tool(&format!("check {}", url(&server))).unwrap_err(), &["session:*", "1 problem"]);
}

#[test]
fn a_halted_module_is_found() {
    let server = Launch::bare(FLAVORS[0].binary()).module("inject-panic command").start();
    server.client().refusal("APPROX.SIZE");
    assert_has(&tool(&format!("check {}", url(&server))).unwrap_err(), &["has halted", "Restart"]);
}

/// Hot keys, among keys that are read once.
fn browse(client: &mut Client) -> f64 {
    let (mut rng, mut misses) = (SmallRng::seed_from_u64(1), 0);
    for round in 0..4000 {
        let name = |n| {
            if n < 6 {
                format!("hot:{}", rng.random_range(0..1500))
            } else {
                format!("once:{round}:{n}")
            }
        };
        let names: Vec<_> = (0..10).map(name).collect();
        let found = client.run_all(names.iter().map(|name| ["GET", name]));
        let missing = names.iter().zip(found).filter(|(_, value)| value.is_nil());
        misses += client
            .run_all(missing.map(|(name, _)| format!("SET {name} {}", "v".repeat(3000))))
            .len();
    }
    f64::from(misses as u32) / 40_000.0
}

#[test]
fn a_report_predicts_what_its_config_lines_do() {
    let launch = Launch::new(FLAVORS[0]).config("maxmemory 12mb\nmaxmemory-policy allkeys-random");
    let server = launch.start();
    let (report, mut client) = (format!("report {}", url(&server)), server.client());
    assert_has(&tool(&report).unwrap(), &["The advisor is off", "approx.advisor yes"]);
    client.run("CONFIG SET approx.advisor yes");
    assert_has(&tool(&report).unwrap(), &["seen too little"]);
    let before = browse(&mut client);
    let session = "a \"b\"\x1b[2J\n:1:django.contrib.sessions.cache1";
    client.run(["SET", session, "v"]);
    client.run(["APPROX.BUDGET", "SET", "<script>\x1b[2J", "1gb", "MATCH", "</td><img src=x>"]);
    let page = server.path("report.html");
    let printed = tool(&format!("{report} --html {}", page.display())).unwrap();
    assert_has(
        &printed,
        &[
            &format!("{:.1}%  of 40,000 reads", before * 100.0),
            "would miss no more than now",
            "hot:*",
            "once:*:*",
        ],
    );
    let page = std::fs::read_to_string(page).unwrap();
    assert!(
        !printed.contains('\x1b')
            && !page.contains("<script")
            && !page.contains("<img")
            && page.contains("&lt;script&gt;")
    );
    assert!(!(page + &printed).contains("sessions.cache1"), "a session's id is a secret");

    let lines = printed.split_once("Config lines for each node").unwrap().1.lines();
    let switched = launch
        .config(&lines.filter(|line| line.starts_with("  ")).collect::<Vec<_>>().join("\n"))
        .start();
    let mut client = switched.client();
    client.run(["SET", session, "v"]);
    let predicted =
        printed.split_once("Misses with adaptive").unwrap().1.split_once('%').unwrap().0;
    let (predicted, after) =
        (predicted.trim().parse::<f64>().unwrap() / 100.0, browse(&mut client));
    assert!(
        after < before && (predicted / after - 1.0).abs() < 0.1,
        "{before} {predicted} {after}"
    );
    assert_eq!(client.run(["APPROX.INSPECT", session]).count("protected"), 1);
    tool(&format!("check {}", url(&switched))).unwrap();

    // The first server's counts are mostly from before its switch.
    server.client().run("CONFIG SET approx.maxmemory 90%");
    let report = |server| tool(&format!("report {}", url(server))).unwrap();
    assert_has(&report(&server), &["Exact LRU would need", "CURVE RESET"]);
    assert!(!report(&switched).contains("CURVE RESET"));
}
