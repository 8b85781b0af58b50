//! What only Valkey has.

use approx_harness::{Client, Flavor, Launch, Server, pause_ms, wait_until};

use crate::support::{
    MB, assert_no_more_evictions, assert_same_data, db_size, lone_node, start, wait_for_budget,
    wait_for_cluster, wait_for_sync, wait_until_settled,
};

on_flavor!(valkey_9, Valkey9:
    import_mode_holds_eviction_back,
    unused_databases_stay_unallocated,
    a_client_that_empties_a_slot_stays_in_its_database,
    slots_migrate_under_a_budget,
);

fn import_mode_holds_eviction_back(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, "import-mode yes\napprox.maxmemory 4mb\napprox.budgets \"b 1mb\"");
    client.fill("k:", 0..8000, 900);
    assert_no_more_evictions(&mut client, 0);
    assert_eq!(client.info_text("approx_state"), "importing");
    client.run("CONFIG SET import-mode no");
    wait_for_budget(&mut client, "*", MB);
}

fn unused_databases_stay_unallocated(flavor: Flavor) {
    let config = "cluster-enabled yes\ncluster-databases 256\nlatency-tracking no";
    let bare = Launch::bare(flavor.binary()).tcp().config(config).start();
    let (_server, mut client) =
        lone_node(flavor, "0 16383", &format!("{config}\napprox.maxmemory 1gb"));
    wait_for_cluster(&mut client, "ok");
    client.run_all(["SELECT 200", "SET k v", "SELECT 0"]);
    assert_eq!(client.run("APPROX.SIZE DB ALL").count("keys"), 1);
    client.refusal("APPROX.SIZE DB 256");
    wait_until_settled(&mut client);
    assert!(client.info("used_memory") < bare.client().info("used_memory") + 2 * MB);
}

fn a_client_that_empties_a_slot_stays_in_its_database(flavor: Flavor) {
    let (_server, mut client) =
        lone_node(flavor, "0 16383", "cluster-databases 4\napprox.advisor yes");
    wait_for_cluster(&mut client, "ok");
    let flush = format!("CLUSTER FLUSHSLOT {}", client.run("CLUSTER KEYSLOT a").int());
    for commands in [vec![&flush[..]], vec!["MULTI", "COPY a {a}b DB 1", &flush, "EXEC"]] {
        client.run_all(["SELECT 2", "SET a 1", "SELECT 0", "SET a 1"]);
        client.run_all(commands);
        assert!(client.run("CLIENT INFO").text().contains(" db=0 "));
    }
}

fn replica(flavor: Flavor, primary: &Server, config: &str) -> (Server, Client) {
    let server = Launch::new(flavor).tcp().config("cluster-enabled yes").config(config).start();
    let (mut client, mut primary_client) = (server.client(), primary.client());
    client.run(format!("CLUSTER MEET 127.0.0.1 {}", primary.port));
    let id = primary_client.run("CLUSTER MYID").text();
    wait_until("it knows its primary", || client.try_run(["CLUSTER", "REPLICATE", &id]).is_ok());
    wait_for_sync(&mut primary_client, &mut client);
    (server, client)
}

/// Lists grow on the source throughout, so one that the target evicted too early would come out
/// short, and one whose eviction the source did not pass on would come back.
fn slots_migrate_under_a_budget(flavor: Flavor) {
    let config = "approx.budgets \"b 3mb\"\napprox.protect *keep*";
    let (source_server, mut source) = lone_node(flavor, "0 8000", config);
    let (target_server, mut target) = lone_node(flavor, "8001 16383", config);
    source.run(format!("CLUSTER MEET 127.0.0.1 {}", target_server.port));
    let mut replicas =
        [&source_server, &target_server].map(|primary| replica(flavor, primary, config));
    [&mut source, &mut target].into_iter().for_each(|client| wait_for_cluster(client, "ok"));
    let value = "v".repeat(400);
    let flood = |client: &mut Client, round| {
        // Valkey 9 can forget a client that is paused in the middle of a pipeline of over 16 KB.
        client.try_all(16, (0..3000).map(|n| format!("SET k:{round}:{n} {value}")));
    };
    (0..6).for_each(|round| {
        [&mut source, &mut target].into_iter().for_each(|client| flood(client, round))
    });
    source.fill("{b}:keep:", 0..200, 400);
    let mut watcher = source_server.client();
    watcher.run_all([
        "CONFIG SET notify-keyspace-events Ee rdb-key-save-delay 200",
        "SUBSCRIBE __keyevent@0__:evicted",
    ]);

    let target_id = target.run("CLUSTER MYID").text();
    source.run(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4000 NODE {target_id}"));
    let mut rounds = 0;
    wait_until("the slots have moved", || {
        flood(&mut source, 10 + rounds);
        flood(&mut target, 1000 + rounds);
        // It ends the flood in good time, so that the migration can catch up.
        if rounds >= 8 {
            pause_ms(200);
        }
        let pushed = source.try_run(format!("RPUSH {{b}}:keep:list {rounds}")).is_ok();
        rounds += u64::from(pushed);
        !pushed
    });
    assert!(rounds > 1, "the migration overlapped with no eviction");
    wait_until("the target serves them", || target.try_run("LLEN {b}:keep:list").is_ok());
    assert_eq!(
        (target.run("LLEN {b}:keep:list").int(), target.keys("*keep*").len()),
        (rounds, 201)
    );
    watcher.send("PING");
    let announced = std::iter::from_fn(|| {
        Some(watcher.receive().unwrap().items()).filter(|items| items.len() == 3)
    });
    let evicted: std::collections::HashSet<_> = announced.map(|items| items[2].text()).collect();
    assert!(evicted.len() > 1000, "only {} were evicted", evicted.len());
    assert_eq!(target.keys("*").iter().find(|key| evicted.contains(*key)), None);

    wait_for_budget(&mut target, "*", 3 * MB);
    wait_until("the source's size is right", || {
        source.info("approx_budget_b.used").abs_diff(source.usage("*")) < 30_000
    });
    assert!(db_size(&mut source) > 1000);
    for (primary, (_, replica)) in [&mut source, &mut target].into_iter().zip(&mut replicas) {
        assert_same_data(primary, replica);
    }
}
