//! A real cluster of three primaries and a replica.

use std::process::Command;

use approx_harness::{
    Client, Flavor, Planted, SLOTS, Sizing, ValueType, cluster, plan, plant, project_root,
    wait_until,
};

use crate::support::{
    MB, assert_has, assert_near, assert_same_data, db_size, lone_node, wait_for_budget,
    wait_for_cluster, wait_until_settled,
};

on_every_server!(
    a_full_node_is_never_stuck_after_switching_on,
    a_node_that_is_switched_on_when_full_soon_goes_by_rank,
    one_cutoff_serves_every_shard,
    budgets_hold_through_a_migration_and_a_failover
);

/// Those of `keys` that a node with these slots serves.
fn served(client: &mut Client, keys: &[Planted], (first, last): (u64, u64)) -> Vec<Planted> {
    let slots = client.run_all(keys.iter().map(|key| ["CLUSTER", "KEYSLOT", &key.name]));
    keys.iter()
        .zip(slots)
        .filter(|(_, slot)| (first..=last).contains(&slot.int()))
        .map(|(key, _)| key.clone())
        .collect()
}

fn one_cutoff_serves_every_shard(flavor: Flavor) {
    let (nodes, mut clients) = cluster(flavor, "");
    let mut all = Vec::new();
    for (shard, client) in clients[..3].iter_mut().enumerate() {
        let mut keys = served(
            client,
            &plan("k:", 60_000, Sizing::OlderAreLarger, &[ValueType::String], 5),
            SLOTS[shard],
        );
        // Shards of different ages, so that a cutoff for each would be wrong.
        keys.iter_mut().for_each(|key| key.idle_seconds /= 1 + 3 * shard as u64);
        plant(client, &mut keys);
        assert_near(
            client.run("APPROX.SIZE").count("bytes"),
            keys.iter().map(|key| key.bytes).sum(),
            0.1,
        );
        all.extend(keys);
    }
    let total: u64 = all.iter().map(|key| key.bytes).sum();
    let script = |arguments: &str| {
        let mut command = Command::new(project_root().join("scripts/cluster-evict.sh"));
        let output = command
            .env("REDIS_CLI", flavor.cli())
            .args(arguments.replace("NODE", &format!("127.0.0.1:{}", nodes[1].port)).split(' '))
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_has(&script("NODE FRACTION 0.3"), "Nothing was evicted");
    assert_has(&script("--apply NODE FRACTION 3"), "FRACTION accepts");
    assert_has(&script("--apply NODE FRACTION 0.3 MATCH none:*"), "keys=0");
    assert_eq!(clients[..3].iter_mut().map(db_size).sum::<u64>(), 60_000);
    let output = script(&format!("--apply NODE BYTES {} MATCH k:*", total * 3 / 10));
    assert_eq!(output.lines().count(), 4, "{output}");

    let left: std::collections::HashSet<_> =
        clients[..3].iter_mut().flat_map(|client| client.keys("*")).collect();
    let (kept, gone): (Vec<_>, Vec<_>) = all.iter().partition(|key| left.contains(&key.name));
    assert_near(gone.iter().map(|key| key.bytes).sum(), total * 3 / 10, 0.03);
    let idle = |keys: &[&Planted]| keys.iter().map(|key| key.idle_seconds).collect::<Vec<_>>();
    assert!(idle(&kept).iter().max().unwrap() <= &(idle(&gone).iter().min().unwrap() + 30));

    let [first, .., replica] = &mut clients[..] else { unreachable!() };
    let own = first.keys("*").remove(0);
    let replies =
        first.run_all(["MULTI", &format!("GET {own}"), "APPROX.EVICT KEYS 50000", "EXEC"]);
    assert_eq!(replies[3].items()[1].field("stop").text(), "time");
    assert_same_data(first, replica);
    assert_near(replica.run("APPROX.SIZE SAMPLES ALL").count("bytes"), first.usage("*"), 0.15);
}

fn budgets_hold_through_a_migration_and_a_failover(flavor: Flavor) {
    let (mut nodes, mut clients) =
        cluster(flavor, "approx.budgets \"t 1mb MATCH t:*\"\napprox.protect *keep*");
    let value = "v".repeat(400);
    // Each node takes the keys that it serves, and redirects the rest.
    let flood = |client: &mut Client, round| {
        drop(client.try_all(64, (0..30_000).map(|n| format!("SET t:{round}:{n} {value}"))))
    };
    clients[..3].iter_mut().for_each(|client| flood(client, 0));
    clients[..3].iter_mut().for_each(|client| wait_for_budget(client, "t:*", MB));

    let [source, target, _, replica] = &mut clients[..] else { unreachable!() };
    let slot = source.run("CLUSTER KEYSLOT {b}").int();
    source.fill("t:{b}:keep:", 0..300, 400);
    source.fill("t:{b}:", 0..3000, 400);
    let (source_id, target_id) =
        (source.run("CLUSTER MYID").text(), target.run("CLUSTER MYID").text());
    target.run(format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
    source.run(format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
    for round in 1.. {
        let keys = source.run(format!("CLUSTER GETKEYSINSLOT {slot} 200")).texts();
        if keys.is_empty() {
            break;
        }
        let head = ["MIGRATE", "127.0.0.1", &nodes[1].port.to_string(), "", "0", "20000", "KEYS"]
            .map(String::from);
        source.run([head.to_vec(), keys].concat());
        drop(source.try_all(64, (0..1000).map(|n| format!("SET t:m{round}:{n} {value}"))));
    }
    for client in [&mut *target, &mut *source] {
        client.run(format!("CLUSTER SETSLOT {slot} NODE {target_id}"));
    }
    wait_for_budget(target, "t:*", MB);
    assert_eq!(target.keys("*keep*").len(), 300);
    flood(source, 1);
    wait_for_budget(source, "t:*", MB);
    assert_same_data(source, replica);
    assert_eq!(replica.info("approx_evicted_keys"), 0);

    source.run("CONFIG SET approx.rate-limit 1000");
    flood(source, 2);
    wait_until("the replica is promoted", || {
        let _ = replica.try_run("CLUSTER FAILOVER");
        (0..200).any(|_| {
            approx_harness::pause_ms(10);
            replica.info_text("role") == "master"
        })
    });
    wait_for_budget(replica, "t:*", MB);
    assert_same_data(replica, source);
    // With a budget that its data now exceeds, and until it learns that it is a replica.
    source.run_all(["APPROX.BUDGET SET t 1kb", "CONFIG REWRITE"]);
    nodes[0].restart();
    let mut restarted = nodes[0].client();
    assert_same_data(replica, &mut restarted);
    assert_eq!(restarted.info("approx_evicted_keys"), 0);
}

fn a_full_node_is_never_stuck_after_switching_on(flavor: Flavor) {
    let (server, mut client) = lone_node(flavor, "0 16383", "");
    wait_for_cluster(&mut client, "ok");
    for round in 0..6 {
        client.fill(&format!("k:{round}:"), 0..12_000, 900);
        // Some rounds begin in the second in which every key was written, and some after it.
        approx_harness::pause_ms(round * 170);
        let level = client.info("used_memory") - 2_000_000;
        client.run(format!("CONFIG SET approx.maxmemory {level}"));
        wait_until("it is down to the level", || client.info("used_memory") <= level + 100_000);
        wait_until_settled(&mut client);
        client.run_all(["CONFIG SET approx.maxmemory 0", "FLUSHALL SYNC"]);
    }
    assert!(!server.log().contains("cannot evict"), "{}", server.log());
}

/// At first every key may be spared, and then the oldest go. That must not last.
fn a_node_that_is_switched_on_when_full_soon_goes_by_rank(flavor: Flavor) {
    let (_server, mut client) =
        lone_node(flavor, "0 16383", "maxmemory 12mb\nmaxmemory-policy allkeys-lru");
    wait_for_cluster(&mut client, "ok");
    for _ in 0..3 {
        client.fill("{a}:old:", 0..10_000, 2000);
        client.run("CONFIG SET approx.maxmemory 98%");
        client.fill("{a}:small:", 0..1000, 10);
        for _ in 0..3 {
            client.run_all((0..1000).map(|n| format!("GET {{a}}:small:{n}")));
        }
        client.fill("{a}:new:", 0..8000, 2000);
        assert!(client.keys("{a}:small:*").len() > 900);
        client.run_all(["CONFIG SET approx.maxmemory 0", "FLUSHALL SYNC"]);
    }
}
