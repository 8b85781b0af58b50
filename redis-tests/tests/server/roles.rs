//! When a budget may not delete: on a replica, while loading, and while writes are paused.

use approx_harness::{Flavor, Launch, wait_until};

use crate::support::{
    MB, assert_no_more_evictions, assert_same_data, db_size, digest, replica_of, start,
    wait_for_budget, wait_for_sync, wait_until_settled,
};

on_every_server!(
    a_replica_waits_for_its_promotion,
    a_pause_holds_eviction_back,
    nothing_goes_while_loading,
    a_failover_hands_the_budget_over,
);

const BUDGET: &str = "approx.budgets \"t 1mb MATCH t:*\"";

fn a_replica_waits_for_its_promotion(flavor: Flavor) {
    let primary = Launch::bare(flavor.binary()).tcp().start();
    primary.client().fill("t:", 0..5000, 400);
    let replica =
        replica_of(&primary, Launch::new(flavor).config(BUDGET).config("replica-read-only no"));
    let mut client = replica.client();
    primary.client().fill("t:", 5000..10_000, 400);
    wait_for_sync(&mut primary.client(), &mut client);
    assert_no_more_evictions(&mut client, 0);
    assert_eq!(
        (db_size(&mut client), client.info_text("approx_state")),
        (10_000, "replica".into())
    );
    client.run("REPLICAOF NO ONE");
    wait_for_budget(&mut client, "t:*", MB);
    client.fill("t:new:", 0..5000, 400);
    wait_for_budget(&mut client, "t:*", MB);
}

fn a_pause_holds_eviction_back(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "appendonly yes");
    client.fill("t:", 0..10_000, 400);
    client.run_all([
        "CLIENT PAUSE 60000 WRITE",
        "APPROX.BUDGET SET t 1mb",
        "CONFIG SET approx.maxmemory 4mb",
    ]);
    assert_no_more_evictions(&mut client, 0);
    assert_eq!(client.info_text("approx_state"), "paused");
    client.run("CLIENT UNPAUSE");
    wait_for_budget(&mut client, "t:*", MB);
}

fn nothing_goes_while_loading(flavor: Flavor) {
    for persistence in ["appendonly yes", "appendonly no"] {
        let (mut server, mut client) = start(flavor, persistence);
        // Over the budget for most of the load, and within it at the end.
        client.fill("t:", 0..10_000, 400);
        client.run_all((2000..10_000).map(|n| format!("DEL t:{n}")));
        client.run_all([
            "SAVE",
            "APPROX.BUDGET SET t 1100kb MATCH t:*",
            "CONFIG SET key-load-delay 20 loading-process-events-interval-bytes 1024",
            "CONFIG REWRITE",
        ]);
        let before = digest(&mut client);
        server.restart();
        let mut client = server.client();
        client.run("DEBUG RELOAD");
        assert_no_more_evictions(&mut client, 0);
        assert_eq!(digest(&mut client), before);
    }
}

fn a_failover_hands_the_budget_over(flavor: Flavor) {
    let launch = Launch::new(flavor).tcp().config(BUDGET).config("appendonly yes");
    let first = launch.start();
    let second = replica_of(&first, launch);
    let (mut old, mut new) = (first.client(), second.client());
    old.run("CONFIG SET approx.rate-limit 2000");
    old.fill("t:", 0..20_000, 400);
    // A stopped replica keeps the failover, and so the pause, open.
    second.signal("STOP");
    old.run_all(["SET t:last v", "FAILOVER"]);
    let evicted = old.info("approx_evicted_keys");
    assert_no_more_evictions(&mut old, evicted);
    second.signal("CONT");
    wait_until("the roles are swapped", || new.info_text("role") == "master");
    wait_for_budget(&mut new, "t:*", MB);
    wait_until_settled(&mut new);
    assert_same_data(&mut new, &mut old);
    assert_eq!(old.info("approx_evicted_keys"), evicted);
}
