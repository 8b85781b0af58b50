use approx_harness::{Flavor, ValueType, cluster_of};

use super::*;
use crate::{assert_has, json, tool, url};

#[test]
fn a_report_only_reads_and_shows_no_secret() {
    for flavor in Flavor::under_test() {
        let server = managed(flavor).config("maxmemory 1gb\nmaxmemory-policy allkeys-lru").start();
        let client = &mut server.client();
        let (pages, carts) =
            (strings(client, "page:", 3000), planted(client, "cart:", 600, ValueType::ALL));
        client.run_all((0..50).map(|n| format!("SET session:{n}f3a9c1e77b2d4 v EX 1000")));
        client.run_all([
            "SELECT 2".into(),
            format!("RPUSH queue:default {}", "v".repeat(90_000)),
            "SELECT 0".into(),
        ]);
        let changes = client.info("rdb_changes_since_last_save");

        let report = json(&format!("report {}", url(&server)));
        assert_eq!(
            (&report["verdict"], &report["config"]),
            (&"no_module".into(), &serde_json::json!([]))
        );
        assert_eq!(number(&family(&report, "page:*")["bytes"]), bytes_of(&pages));
        assert_eq!(number(&family(&report, "cart:*")["bytes"]), bytes_of(&carts));
        assert_near(number(&family(&report, "page:*")["median_idle_ms"]), 21_600_000.0, 0.1);
        assert_eq!(family(&report, "session:*")["volatile_keys"], 50);
        assert_eq!(
            (&report["largest_keys"][0]["key"], &report["largest_keys"][0]["db"]),
            (&"queue:default".into(), &2.into())
        );
        assert_eq!(report["queues_and_sessions"][1]["unprotected_keys"], 50);

        let page = server.path("report.html");
        let printed = tool(&format!("report {} --html {}", url(&server), page.display())).unwrap();
        for text in [printed, std::fs::read_to_string(page).unwrap()] {
            assert_has(
                &text,
                &["No module", "page:*", "Sidekiq queues", "What the module would add"],
            );
            assert!(!text.contains("f3a9c1e77b2d4"));
        }
        assert_untouched(client, &[pages, carts].concat());
        assert_eq!(client.info("rdb_changes_since_last_save"), changes);
    }
}

#[test]
fn a_sample_grows_until_it_has_the_large_families_and_the_missing_memory() {
    let server = managed(Flavor::Redis8).start();
    let client = &mut server.client();
    client.run_all(["DEBUG POPULATE 300000 small 60", "DEBUG POPULATE 30000 large 900"]);
    let report = json(&format!("report {}", url(&server)));
    assert!(number(&report["sampled_keys"]) < 200_000.0, "{report:#}");
    for pattern in ["small:*", "large:*"] {
        let own = family(&report, pattern);
        // The margin is 3.5% at 95% confidence, so this is four standard deviations.
        assert_near(number(&own["bytes"]), client.usage(pattern) as f64, 0.07);
        assert!((0.0..0.075).contains(&(number(&own["high"]) / number(&own["low"]) - 1.0)));
    }
    client.run("SETRANGE export 40000000 v");
    assert_eq!(json(&format!("report {}", url(&server)))["largest_keys"][0]["key"], "export");
}

#[test]
fn a_family_in_one_slot_is_sampled_fairly() {
    for flavor in Flavor::under_test() {
        let (nodes, mut clients) = cluster_of(managed(flavor));
        // These tags are in slots 15495, 3300 and 7365.
        for (at, tag) in [(2, "a"), (0, "b"), (1, "c")] {
            clients[at].fill(&format!("{{{tag}}}:"), 0..25_000, 100);
        }
        clients[0].fill("{f}:", 0..25_000, 100);
        let report = json(&format!("report {} --samples 45000", url(&nodes[3])));
        assert_near(number(&report["sampled_keys"]), 45_000.0, 0.05);
        for (at, pattern) in [(2, "{a}:*"), (0, "{b}:*"), (1, "{c}:*"), (0, "{f}:*")] {
            assert_near(
                number(&family(&report, pattern)["bytes"]),
                clients[at].usage(pattern) as f64,
                0.05,
            );
        }
    }
}

#[test]
fn the_module_only_adds_to_the_report() {
    let reports = crate::deleting::both_ways(Flavor::Redis8).map(|launch| {
        let server = launch.config("maxmemory 1gb").start();
        let client = &mut server.client();
        strings(client, "order:", 500);
        client.run_all(["SELECT 4", "RPUSH queue:default job"]);
        planted(client, "cart:", 100, &[ValueType::Hash]);
        json(&format!("report {} --evict all", url(&server)))
    });
    let column = |report: &serde_json::Value, table: &str, field: &str| {
        Vec::from_iter(report[table].as_array().unwrap().iter().map(|row| row[field].to_string()))
    };
    for report in &reports {
        assert_eq!(column(report, "families", "keys"), ["500", "100", "1"]);
        assert_eq!(column(report, "databases", "keys"), ["500", "101"]);
        assert_eq!(column(report, "types", "type"), [r#""hash""#, r#""list""#, r#""string""#]);
        assert_eq!(column(report, "newly_evictable", "keys"), ["500", "100"]);
        assert_eq!(column(report, "queues_and_sessions", "keys"), ["1"]);
        assert_near(number(&family(report, "order:*")["median_idle_ms"]), 21_600_000.0, 0.2);
    }
    assert_eq!(
        column(&reports[0], "largest_keys", "key"),
        column(&reports[1], "largest_keys", "key")
    );
}

#[test]
fn the_command_on_offer_takes_what_the_policy_would_or_one_family() {
    for (policy, scope) in [
        ("allkeys-lfu", "DB ALL --backup"),
        ("volatile-lru", "DB ALL VOLATILE --backup"),
        (
            "noeviction",
            "DB ALL MATCH 'page:*' EXCEPT 'page:*:draft' VOLATILE --keep-queues --backup",
        ),
    ] {
        let server = managed(Flavor::Redis8).config(&format!("maxmemory-policy {policy}")).start();
        let client = &mut server.client();
        client.fill("order:", 0..3000, 200);
        client.run_all((0..2000).map(|n| format!("SET session:{n} {n:0300} EX 999")));
        client.run_all((0..1000).map(|n| format!("SET page:{n} {n:0200} EX 999")));
        client.run_all((0..100).map(|n| format!("SET page:{n}:draft v")));
        assert_has(&tool(&format!("report {}", url(&server))).unwrap(), &[scope]);
    }
}
