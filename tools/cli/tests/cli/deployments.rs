//! Finding, changing and evicting across replicas, Sentinels and clusters.

use approx_harness::{
    Flavor, Launch, SLOTS, Sizing, ValueType, cluster, plan, plant, replica_of, sentinel,
    wait_for_sync, wait_until,
};

use crate::{assert_has, follow_remedies, tool, url};

#[test]
fn a_failover_after_apply_loses_no_protected_key() {
    for flavor in Flavor::under_test() {
        let launch = Launch::new(flavor)
            .config("maxmemory 16mb\napprox.maxmemory 80%\nrepl-backlog-size 1mb");
        let mut primary = launch.clone().tcp().start();
        let mut replica = replica_of(&primary, launch);
        let sentinel = sentinel(flavor, &primary, "");
        let (url, mut client) = (url(&sentinel), primary.client());
        client.run("APPROX.PROTECT ADD session:*");
        client.fill("session:", 0..500, 1000);
        let drift = tool(&format!("check {url}")).unwrap_err();
        assert_has(
            &drift,
            &[
                "Sentinel: 1 primary, 1 replica",
                "approx.protect differs",
                &format!("\"\" on 127.0.0.1:{}", replica.port),
            ],
        );
        follow_remedies(&drift);
        assert_has(&tool(&format!("check {url}")).unwrap(), &["No problems"]);

        wait_for_sync(&mut client, &mut replica.client());
        primary.kill();
        wait_until("the replica is promoted", || sentinel.log().contains("+switch-master"));
        let mut client = replica.client();
        client.fill("page:", 0..40_000, 1000);
        assert!(client.info("approx_evicted_keys") > 20_000);
        assert_eq!(client.keys("session:*").len(), 500);

        let partial = tool(&format!("apply {url} PROTECT ADD queue:*")).unwrap_err();
        assert_has(
            &partial,
            &["changed and saved", &format!("1 of 2 nodes failed: 127.0.0.1:{}", primary.port)],
        );
        replica.restart();
        assert_eq!(replica.client().config("approx.protect"), "session:* queue:*");
    }
}

#[test]
fn any_node_of_a_chain_leads_to_all() {
    let (launch, bare) = (Launch::new(Flavor::Redis8), Launch::bare(Flavor::Redis8.binary()));
    let primary = launch.clone().tcp().start();
    let middle = replica_of(&primary, launch.clone());
    let (last, without_module) = (replica_of(&middle, launch), replica_of(&primary, bare));
    let seed = format!("unix://{}", last.path("socket").display());
    let printed = tool(&format!("apply {seed} budget set a 1.5gb match 'a b:*'")).unwrap_err();
    assert_has(
        &printed,
        &[
            &format!(":{} (replica): not changed: the module is not loaded", without_module.port),
            "1 of 4 nodes",
        ],
    );
    for wrong in [
        "FLUSHALL",
        "CONFIG SET maxclients 1",
        "approx.policy mru",
        "BUDGET SET a lots",
        "APPROX.EVICT KEYS 1",
    ] {
        assert!(
            !tool(&format!("apply {seed} {wrong}")).unwrap_err().contains("changed"),
            "{wrong}"
        );
    }
    for node in [&primary, &middle, &last] {
        assert_eq!(node.client().config("approx.budgets"), "a 1610612736 MATCH \"a b:*\" DB 0");
    }
    last.client().run("CONFIG SET maxmemory 1gb");
    assert_has(
        &tool(&format!("check {}", url(&primary))).unwrap_err(),
        &["maxmemory differs", "loadmodule"],
    );
}

#[test]
fn a_cluster_is_configured_reported_on_and_evicted_as_one() {
    for flavor in Flavor::under_test() {
        let (nodes, mut clients) = cluster(flavor, "");
        let seed = url(&nodes[3]);
        tool(&format!("apply {seed} approx.advisor yes approx.protect 'keep:*'")).unwrap();
        assert!(clients.iter_mut().all(|client| client.config("approx.protect") == "keep:*"));
        let mut all = Vec::new();
        for (shard, (client, (first, last))) in (0..).zip(clients.iter_mut().zip(SLOTS)) {
            let mut keys = plan("k:", 9000, Sizing::Independent, &[ValueType::String], 5);
            keys.retain(|key| {
                (first..=last).contains(&client.run(["CLUSTER", "KEYSLOT", &key.name]).int())
            });
            keys.iter_mut().for_each(|key| key.idle_seconds /= 1 + 3 * shard);
            plant(client, &mut keys);
            all.extend(keys);
        }
        assert_has(
            &tool(&format!("report {seed}")).unwrap(),
            &["cluster: 3 primaries, 1 replica", "k:*", " 9,000 "],
        );
        assert_has(
            &tool(&format!("evict {seed} FRACTION 0.3")).unwrap(),
            &["would free", "Nothing was evicted"],
        );
        assert_has(&tool(&format!("evict {seed} --apply TARGET 1gb")).unwrap(), &["nothing to do"]);
        assert!(clients.iter_mut().all(|client| client.info("approx_evicted_keys") == 0));

        tool(&format!("evict {seed} FRACTION 0.3 MATCH k:* --apply")).unwrap();
        let left: std::collections::HashSet<_> =
            clients[..3].iter_mut().flat_map(|client| client.keys("*")).collect();
        all.sort_by_key(|key| std::cmp::Reverse(key.idle_seconds));
        let gone = |keys: &[approx_harness::Planted]| {
            keys.iter()
                .filter(|key| !left.contains(&key.name))
                .map(|key| key.bytes as f64)
                .sum::<f64>()
        };
        let total: f64 = all.iter().map(|key| key.bytes as f64).sum();
        assert!((gone(&all) / total - 0.3).abs() < 0.02 && gone(&all[3200..]) == 0.0);
    }
}

#[test]
fn keys_of_one_age_do_not_carry_an_eviction_past_its_goal() {
    let server = Launch::new(Flavor::Redis7).start();
    server.client().fill("k:", 0..1000, 1000);
    tool(&format!("evict {} FRACTION 0.25 SAMPLES ALL ACCURACY 0.02 --apply", url(&server)))
        .unwrap();
    assert!((740..=760).contains(&server.client().run("DBSIZE").int()));
}
