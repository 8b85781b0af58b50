//! Whose keys may go, and which.

use approx_harness::{cluster_of, replica_of};

use super::*;

#[test]
fn waiting_work_and_sessions_stay_with_the_module_as_without() {
    for launch in every_way() {
        let server = launch.start();
        let client = &mut server.client();
        let pages = idle_strings(client, "page:", 300, 2 * DAY);
        let session = format!("shop-live-cache{}", "Zx81".repeat(10));
        client.run_all(["XADD orders * a b", "RPUSH invoices a", "RPUSH recent a", "SET sess_1 a"]);
        client.run(["SET", &session, "a"]);
        backdate(client, &["orders", "invoices", "sess_1", &session], 2 * DAY, 0);
        backdate(client, &["recent"], 2 * DAY, DAY);
        let evict = |words: &str| tool(&format!("evict {} {words} --apply", url(&server))).unwrap();

        assert_has(
            &evict("IDLE 1d MATCH * MATCH o* MATCH shop-live-cache*"),
            &["Kept: lists and streams without a TTL, 2 keys", "Magento", "Laravel sessions"],
        );
        assert_eq!((present(client, &pages), client.run("DBSIZE").int()), (0, 4));
        evict("FRACTION 1 MATCH invoices");
        assert_eq!(client.run("EXISTS invoices orders").int(), 1);
        evict("FRACTION 1 --no-auto-protect");
        assert_eq!(client.run("DBSIZE").int(), 0);
    }
}

#[test]
fn a_queue_that_a_binding_names_needs_a_match_of_its_own() {
    let server = Launch::bare(Flavor::Redis8.binary()).start();
    let client = &mut server.client();
    client.run(["SADD", "_kombu.binding.tasks", "mail\x06\x16\x06\x16shop_mail"]);
    let lists = ["shop_mail", "shop_mail\x06\x163", "shop_feed"];
    client.run_all(lists.map(|name| ["RPUSH", name, "a"]));
    backdate(client, &lists, 2 * DAY, 0);
    let mut left_after = |pattern: &str| {
        tool(&format!("evict {} IDLE 1d MATCH {pattern} --apply", url(&server))).unwrap();
        client.keys("shop*").len()
    };
    assert_eq!([left_after("shop_*"), left_after("shop_mail*")], [2, 0]);
}

#[test]
fn the_preview_lists_one_key_without_a_ttl_and_the_run_lists_the_same() {
    for launch in both_ways(Flavor::Valkey9) {
        let server = launch.start();
        let client = &mut server.client();
        // More than a sample reads.
        client.run("DEBUG POPULATE 130000 fresh");
        let pages = idle_strings(client, "page:", 3000, 2 * DAY);
        backdate(client, &pages[..1000], 2 * DAY, DAY);
        client.run_all(["SELECT 2", "HSET flags a 1"]);
        backdate(client, &["flags"], 2 * DAY, 0);
        let evict = format!("evict {} IDLE 1d DB ALL", url(&server));

        let preview = json(&evict);
        let row = |at: usize, field: &str| preview["victims"][at][field].clone();
        assert_eq!(victim_patterns(&preview), ["flags", "page:*"].into());
        assert_eq!([row(0, "keys"), row(0, "volatile_keys")], [3000, 1000]);
        assert_eq!((row(1, "db"), row(1, "type")), (2.into(), "hash".into()));
        assert_has(&tool(&evict).unwrap(), &["Would go", "with no TTL", "flags"]);
        assert_eq!(json(&format!("{evict} --apply"))["victims"], preview["victims"]);
    }
}

#[test]
fn keys_of_one_age_go_in_the_shares_of_the_preview() {
    let server =
        Launch::bare(Flavor::Redis8.binary()).config("maxmemory-policy allkeys-lfu").start();
    let client = &mut server.client();
    for db in [0, 1] {
        client.run(format!("SELECT {db}"));
        client.fill("page:", 0..2000, 100);
    }
    tool(&format!("evict {} KEYS 1000 DB ALL --apply", url(&server))).unwrap();
    assert!(
        client.info("db0.keys").abs_diff(1500) <= 5 && client.info("db1.keys").abs_diff(1500) <= 5
    );
}

#[test]
fn a_stranger_at_a_nodes_address_is_left_alone() {
    let bare = Launch::bare(Flavor::Redis7.binary());
    let (own, stranger) = (bare.clone().tcp().start(), bare.clone().tcp().start());
    let strangers_replica = replica_of(&stranger, bare.clone());
    let _replicas = [&stranger, &strangers_replica].map(|announced| {
        replica_of(&own, bare.clone().config(&format!("replica-announce-port {}", announced.port)))
    });
    let orders = idle_strings(&mut stranger.client(), "order:", 50, 2 * DAY);
    let pages = idle_strings(&mut own.client(), "page:", 50, 2 * DAY);
    assert_has(
        &tool(&format!("evict {} IDLE 1d --apply", url(&own))).unwrap(),
        &["Warning: the replica", "not of this deployment"],
    );
    assert_eq!(
        [present(&mut own.client(), &pages), present(&mut stranger.client(), &orders)],
        [0, 50]
    );

    // This one has never reached the primary that it names.
    stranger.client().run("ACL SETUSER default -psync -sync");
    let lost = bare.config(&format!("replicaof 127.0.0.1 {}", stranger.port)).start();
    assert_has(
        &tool(&format!("evict {} IDLE 1d --apply", url(&lost))).unwrap_err(),
        &["the primary"],
    );
    assert_eq!(present(&mut stranger.client(), &orders), 50);
}

#[test]
fn a_cluster_node_is_known_by_its_id() {
    let bare = Launch::bare(Flavor::Redis8.binary());
    let (nodes, mut clients) = cluster_of(bare.clone());
    let stranger = bare.tcp().start();
    let orders = idle_strings(&mut stranger.client(), "order:", 50, 2 * DAY);
    clients[1].run(format!("CONFIG SET cluster-announce-port {}", stranger.port));
    approx_harness::wait_until("the port is known", || {
        clients[0].run("CLUSTER NODES").text().contains(&format!(":{}@", stranger.port))
    });
    assert_has(
        &tool(&format!("evict {} IDLE 1d --apply", url(&nodes[0]))).unwrap_err(),
        &["not of this deployment"],
    );
    assert_eq!(present(&mut stranger.client(), &orders), 50);
}

#[test]
fn an_empty_database_gets_an_answer_that_names_the_others() {
    for launch in both_ways(Flavor::Redis8) {
        let server = launch.start();
        let evict = format!("evict {} FRACTION 0.25", url(&server));
        assert_has(&tool(&evict).unwrap(), &["The server holds no keys"]);
        assert!(!tool(&format!("report {}", url(&server))).unwrap().contains("-0"));
        server.client().run_all(["SELECT 4", "SET k v"]);
        for words in [evict.clone(), format!("{evict} --apply")] {
            assert_has(
                &tool(&words).unwrap(),
                &["Database 0 holds no keys", "1 key in DB 4", "DB ALL"],
            );
        }
    }
}

#[test]
fn a_server_that_stops_is_given_up_on() {
    let server = Launch::new(Flavor::Redis8).start();
    idle_strings(&mut server.client(), "page:", 3000, 2 * DAY);
    let child = crate::no_module::start_evicting(&server, "IDLE 1d --rate 100");
    server.signal("STOP");
    let (succeeded, printed) = crate::no_module::finish(child);
    assert!(!succeeded);
    assert_has(&printed, &["stopped, hung or busy", "Went"]);
}

#[test]
fn a_preview_shows_a_large_key_whole() {
    let server = Launch::bare(Flavor::Redis8.binary()).start();
    let client = &mut server.client();
    client.run("SETRANGE export 5000000 v");
    backdate(client, &["export"], DAY, 0);
    let preview = json(&format!("evict {} BYTES 1kb", url(&server)));
    for bytes in [&preview["goal_bytes"], &preview["victims"][0]["bytes"]] {
        assert!(bytes.as_u64().unwrap() > 4_900_000, "{preview:#}");
    }
}
