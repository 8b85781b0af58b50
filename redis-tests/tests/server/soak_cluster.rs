//! The soak on a cluster with an AOF and a replica: eviction ahead of commands, across slots.

use approx_harness::{Flavor, wait_until};
use rand::prelude::*;

use crate::soak::{squeeze, steps_and_seed};
use crate::support::{assert_same_data, digest};
use approx_harness::cluster;

on_every_server!(a_cluster_node_and_its_replica_agree);

fn a_cluster_node_and_its_replica_agree(flavor: Flavor) {
    let (steps, seed) = steps_and_seed();
    let (mut nodes, mut clients) =
        cluster(flavor, "latency-tracking no\napprox.protect safe:*\napprox.advisor yes");
    let [first, .., replica] = &mut clients[..] else { unreachable!() };
    let (mut rng, mut evicted_ahead) = (SmallRng::seed_from_u64(seed), 0);
    // The node takes the keys that it serves, and redirects the rest.
    first.try_all(64, (0..900).map(|n| format!("SET safe:{n} v")));
    let safe = first.keys("safe:*").len();
    for round in 0..steps / 100 {
        let (value, expiry_ms) = ("v".repeat(rng.random_range(0..900)), rng.random_range(1..2000));
        first.try_all(
            64,
            (0..6000).map(|n| match n % 5 {
                0 => format!("SET expiring:{round}:{n} v{value} PX {expiry_ms}"),
                1 => format!("HSET hash:{n} {} v{value}", round % 3),
                2 => format!("GET c:{}:{}", round % 3, n + 1),
                _ => format!("SET c:{}:{n} v{value}", round % 3),
            }),
        );
        evicted_ahead = squeeze(first, &mut rng, "{b}");
        assert_eq!((first.keys("safe:*").len(), first.info("approx_halted")), (safe, 0));
        if round % 10 == 0 {
            assert_same_data(first, replica);
        }
    }
    assert!(evicted_ahead > 0);
    wait_until("the expired keys have gone", || {
        first.info_section("keyspace").get("db0.expires").is_none_or(|count| count == "0")
    });
    assert_same_data(first, replica);
    let before = digest(first);
    nodes[0].restart();
    assert_eq!(digest(&mut nodes[0].client()), before, "the AOF has diverged");
}
