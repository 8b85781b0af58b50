//! Sizes and samples on a cluster node, which refuses some questions and keeps a table for each slot.

use approx_harness::{Client, Flavor, Server, pause_ms, wait_until};

use crate::sizes::{LEAST_COVERING, coverage};
use crate::support::{assert_near, db_size, lone_node, wait_for_cluster, wait_for_refused_counts};

on_every_server!(
    an_outage_evicts_nothing,
    a_sample_is_fair_with_hash_tags,
    expired_keys_do_not_stall_a_sample,
    a_transaction_says_what_it_could_not_see,
);

fn node(flavor: Flavor) -> (Server, Client) {
    let (server, mut client) = lone_node(flavor, "0 16383", "");
    wait_for_cluster(&mut client, "ok");
    (server, client)
}

fn an_outage_evicts_nothing(flavor: Flavor) {
    let (_server, mut client) = node(flavor);
    let numbers = (0..200).map(|n| n.to_string()).collect::<Vec<_>>().join(" ");
    client.run_all((0..1000).map(|n| format!("SADD s{n} {numbers}")));
    let truth = client.usage("*");
    client.run("CLUSTER DELSLOTS 0");
    wait_for_cluster(&mut client, "fail");
    client.run("APPROX.BUDGET SET b 1mb");
    wait_for_refused_counts(&mut client, 1000);
    assert_eq!(client.info("approx_evicted_keys"), 0);
    client.run("CLUSTER ADDSLOTS 0");
    wait_until("the size is right again", || client.info("approx_budget_b.used") == truth);
}

fn a_sample_is_fair_with_hash_tags(flavor: Flavor) {
    let (_server, mut client) = node(flavor);
    client.fill("spread:", 0..20_000, 100);
    client.fill("tagged:{a}:", 0..15_000, 500);
    client.fill("tagged:{b}:", 0..1000, 500);
    for scope in ["", "MATCH tagged:*", "MATCH spread:*"] {
        let (covered, worst) = coverage(&mut client, scope);
        assert!(
            covered >= LEAST_COVERING && worst < 0.12,
            "{scope}: {covered} covered, {worst} off"
        );
    }
}

fn expired_keys_do_not_stall_a_sample(flavor: Flavor) {
    let (_server, mut client) = node(flavor);
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    client.run_all((0..20_000).map(|n| format!("SET k{n} v PX 100")));
    pause_ms(200);
    assert_eq!(client.run("APPROX.SIZE SAMPLES 10").count("keys"), 0);
    let replies = client.run_all(["MULTI", "EXISTS other", "APPROX.SIZE SAMPLES 100", "EXEC"]);
    assert_eq!(db_size(&mut client), 20_000);
    // Redis 7.4 looks for every TTL in the slot of the transaction.
    let sees_ttls = !flavor.has_redis(7, 4) || flavor.has_redis(8, 2) || flavor.is_valkey();
    assert_eq!(replies[3].items()[1].count("keys") == 0, sees_ttls);
}

fn a_transaction_says_what_it_could_not_see(flavor: Flavor) {
    let (_server, mut client) = node(flavor);
    client.fill("k:", 0..5000, 100);
    let truth = client.usage("*");
    let size = client.run_all(["MULTI", "EXISTS other", "APPROX.SIZE SAMPLES 200", "EXEC"])[3]
        .items()
        .remove(1);
    // Before 7.4, Redis keeps one table, and answers for any slot.
    if flavor.has_redis(7, 4) || flavor.is_valkey() {
        assert!((size.count("low")..=size.count("high")).contains(&truth));
        assert!(size.field("stop").text() == "time" && size.count("unmeasured") > 0);
        // One formula guesses a key's size on every server, and Valkey 9.1's keys are the smallest.
        assert_near(size.count("bytes"), truth, if flavor.has_valkey(9, 1) { 0.3 } else { 0.25 });
    } else {
        assert_near(size.count("bytes"), truth, 0.05);
    }
}
