//! A server that refuses writes: what `report` says of it, and the goal MEMORY.

use approx_harness::{Server, replica_of, wait_until};

use super::*;

/// Its keys are in database 3, and their ages rise with their numbers.
fn refusing(launch: Launch) -> Server {
    let server = launch.start();
    let client = &mut server.client();
    client.run("SELECT 3");
    client.fill("page:", 0..20_000, 400);
    for (step, some) in (1..).zip(names("page:", 20_000).chunks(1000)) {
        backdate(client, some, step * 600, 0);
    }
    client.run_all(["RPUSH page:jobs job", "XADD page:events * a b"]);
    backdate(client, &["page:jobs", "page:events"], DAY, 0);
    let limit = client.info("used_memory") * 3 / 4;
    client.run(format!("CONFIG SET maxmemory {limit}"));
    server
}

fn used_share(client: &mut Client) -> f64 {
    client.info("used_memory") as f64 / client.info("maxmemory") as f64
}

#[test]
fn the_reports_command_ends_an_outage() {
    for (launch, policy) in
        every_way().into_iter().zip(["noeviction", "volatile-lru", "volatile-lfu"].iter().cycle())
    {
        let server = refusing(launch.config(&format!("maxmemory-policy {policy}")));
        let client = &mut server.client();
        let report = tool(&format!("report {}", url(&server))).unwrap();
        assert!(report.starts_with("Writes are being refused\n"), "{report}");
        let offered =
            report.lines().find_map(|line| line.trim().strip_prefix("approx-evict evict "));
        let offered = offered
            .unwrap()
            .replace("--backup ", &format!("--backup {}/", server.path("").display()));
        assert_has(&offered, &["MEMORY 90% MATCH 'page:*' --keep-queues --backup"]);

        // The deletions start a snapshot, which outlasts the run.
        client.run("CONFIG SET rdb-key-save-delay 100000");
        client.run(["CONFIG", "SET", "save", "1 1000000"]);
        let child = crate::no_module::start_evicting_in(
            &server,
            3,
            &format!("{} --rate 5000", offered.split_once(' ').unwrap().1),
        );
        client.run("BGSAVE");
        let (succeeded, printed) = crate::no_module::finish(child);
        assert!(succeeded, "{printed}");
        assert_has(&printed, &["snapshot", "Writes work."]);
        assert!((0.85..0.915).contains(&used_share(client)), "{}", used_share(client));
        assert_eq!(json(&format!("report {}", url(&server)))["refuses_writes"], false);
        client.run_all(["SET x y", "SELECT 3"]);
        assert_eq!(client.run("EXISTS page:jobs page:events").int(), 2);
        if !policy.ends_with("lfu") {
            assert_eq!(present(client, &names("page:", 10_000)), 10_000);
        }
        client.run_all([vec!["CONFIG", "SET", "save", ""], vec!["FLUSHALL"]]);
    }
}

#[test]
fn a_scope_that_is_too_small_says_that_writes_still_fail() {
    let server = refusing(Launch::bare(Flavor::Redis8.binary()));
    let evict = format!("evict {} MEMORY 90%", url(&server));
    assert_has(&tool(&format!("{evict} DB 0")).unwrap(), &["Database 0 holds no keys"]);
    assert_has(
        &tool(&format!("{evict} MATCH page:?? --apply")).unwrap_err(),
        &["short of the goal", "writes still fail"],
    );
    assert_eq!(server.client().info("db3.keys"), 19_912);
    let in_one_database = format!("evict {}?db=3 MEMORY 90%", url(&server));
    assert_has(&tool(&in_one_database).unwrap(), &["all databases", "Add DB 3"]);
    assert_has(&tool(&format!("evict {} MEMORY 90", url(&server))).unwrap_err(), &["such as 90%"]);
}

#[test]
fn values_that_are_freed_in_the_background_do_not_carry_it_past_the_goal() {
    for launch in both_ways(Flavor::Redis7) {
        let server = launch.start();
        let client = &mut server.client();
        let fields =
            Vec::from_iter((0..2000).map(|number| format!("{number} {number:090}"))).join(" ");
        let hashes = names("hash:", 100);
        client.run_all(hashes.iter().map(|name| format!("HSET {name} {fields}")));
        backdate(client, &hashes, DAY, 0);
        let target = server.client().info("used_memory") / 2;
        tool(&format!("evict {} MEMORY {target} --apply", url(&server))).unwrap();
        assert!((38..=50).contains(&present(client, &hashes)), "{}", present(client, &hashes));
    }
}

#[test]
fn memory_that_is_not_keys_is_named_and_costs_no_key() {
    for flavor in Flavor::under_test() {
        let server = Launch::bare(flavor.binary()).config("maxmemory 20mb").start();
        let client = &mut server.client();
        idle_strings(client, "page:", 200, DAY);
        let report = format!("report {}", url(&server));
        let held_by = |part: &str| json(&report)["memory"][part].as_u64().unwrap();

        let mut unread = server.client();
        unread.run("MONITOR");
        client.run_all((0..1200).map(|_| format!("ECHO {}", "v".repeat(20_000))));
        wait_until("the buffer is counted", || held_by("clients") > 20_000_000);
        let printed = tool(&report).unwrap();
        assert_has(&printed, &["Writes are being refused", "CLIENT KILL"]);
        assert!(!printed.contains("approx-evict evict"));
        assert_has(
            &tool(&format!("evict {} MEMORY 90% --apply", url(&server))).unwrap_err(),
            &["CLIENT KILL"],
        );
        assert_eq!(client.run("DBSIZE").int(), 200);

        drop(unread);
        client.run("CONFIG SET maxmemory 0");
        let script = |number| ["SCRIPT".into(), "LOAD".into(), format!("return '{number:020000}'")];
        client.run_all((0..500).map(script));
        let memory = json(&report)["memory"].clone();
        let sum: u64 =
            memory.as_object().unwrap().values().map(|bytes| bytes.as_u64().unwrap()).sum();
        assert!(sum.abs_diff(client.info("used_memory")) < 300_000, "{memory}");
        assert!(held_by("scripts") > sum * 3 / 4 && held_by("keys") < 200_000, "{memory}");
    }
}

#[test]
fn the_keys_own_sizes_overrule_what_info_says_of_clients() {
    for flavor in Flavor::under_test() {
        let launch =
            Launch::bare(flavor.binary()).config("client-output-buffer-limit pubsub 0 0 0");
        let server = launch.start();
        let client = &mut server.client();
        idle_strings(client, "page:", 10_000, DAY);
        let mut unread = server.client();
        unread.run("SUBSCRIBE news");
        client.run_all((0..250).map(|_| format!("PUBLISH news {}", "v".repeat(100_000))));
        client.run("CONFIG SET maxmemory 20mb");
        let printed = tool(&format!("report {}", url(&server))).unwrap();
        assert_has(&printed, &["CLIENT LIST", "Deleting keys would not help"]);
        assert!(!printed.contains("approx-evict evict"));
        let evict = format!("evict {} MEMORY 90% --apply", url(&server));
        assert_has(&tool(&evict).unwrap_err(), &["with no keys at all", "CLIENT LIST"]);
        assert_eq!(client.run("DBSIZE").int(), 10_000);
    }
}

#[test]
fn a_preview_of_memory_lists_what_is_next_in_line() {
    let server = refusing(Launch::bare(Flavor::Redis8.binary()));
    let client = &mut server.client();
    let limit = client.info("maxmemory");
    client.run("CONFIG SET maxmemory 0");
    idle_strings(client, "flag:", 10, 60);
    client.run(format!("CONFIG SET maxmemory {limit}"));
    let preview = json(&format!("evict {} MEMORY 90%", url(&server)));
    assert_eq!(victim_patterns(&preview), ["page:*"].into());
    assert_eq!(preview["next_victims"][0]["pattern"], "flag:*");
}

#[test]
fn other_causes_of_refused_writes_are_named() {
    let bare = Launch::bare(Flavor::Redis8.binary());
    let server = bare.clone().tcp().start();
    let client = &mut server.client();
    let refusals = || json(&format!("report {}", url(&server)))["refusals"].to_string();
    let _replica = replica_of(&server, bare);
    client.run("CONFIG SET min-replicas-to-write 2");
    assert_has(&refusals(), &["min-replicas-to-write"]);
    client.run("CONFIG SET min-replicas-to-write 0");
    assert_eq!(refusals(), "[]");

    let _ = std::fs::remove_file(server.path("dump.rdb"));
    std::fs::create_dir(server.path("dump.rdb")).unwrap();
    client.run(["CONFIG", "SET", "save", "3600 1"]);
    wait_until("a snapshot starts", || client.try_run("BGSAVE").is_ok());
    wait_until("it has failed", || client.try_run("SET k v").is_err());
    assert_has(&refusals(), &["MISCONF"]);
}
