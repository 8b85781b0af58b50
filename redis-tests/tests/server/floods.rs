//! What eviction costs under a flood of writes, in samples and in memory.

use approx_harness::{Client, Flavor, wait_until};
use rand::prelude::*;

use crate::site::set;
use crate::support::{assert_near, db_size, start};

on_every_server!(
    a_flood_after_reads_takes_few_samples,
    tracking_stays_small_whatever_the_names,
    a_budget_hears_of_evictions_by_others,
);

fn a_flood_after_reads_takes_few_samples(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.maxmemory 12mb");
    client.fill("hot:", 0..5000, 400);
    client.run_all((0..30_000).map(|n| format!("GET hot:{}", n * 7 % 5000)));
    client.fill("new:", 0..60_000, 400);
    let counts = |client: &mut Client| {
        ["approx_sampled_keys", "approx_evicted_keys"].map(|name| client.info(name))
    };
    let before = counts(&mut client);
    client.fill("new:", 60_000..120_000, 400);
    let after = counts(&mut client);
    let (samples, victims) = (after[0] - before[0], after[1] - before[1]);
    assert!(victims > 50_000 && samples < victims / 2, "{samples} samples for {victims} victims");
    assert!(client.keys("hot:*").len() > 4900);
}

fn tracking_stays_small_whatever_the_names(flavor: Flavor) {
    for (limit, writes) in [("3mb", 20_000), ("20mb", 100_000)] {
        let (_server, mut client) = start(flavor, &format!("approx.maxmemory {limit}"));
        let mut rng = SmallRng::seed_from_u64(1);
        client.run_all((0..writes).map(|_| set(format!("{:x}", rng.random::<u128>()), 200)));
        assert!(client.info("approx_evicted_keys") > 1000);
        wait_until("the history and the budget are within their bound", || {
            client.info("approx_memory_bytes") <= 16 * db_size(&mut client) + 65_536
        });
    }
}

fn a_budget_hears_of_evictions_by_others(flavor: Flavor) {
    for by_the_server in [false, true] {
        let (_server, mut client) = start(flavor, "maxmemory-policy allkeys-lru");
        client.fill("k:", 0..4000, 1000);
        client.run("APPROX.BUDGET SET b 1gb");
        let counted =
            |client: &mut Client| client.run("APPROX.BUDGET LIST").items()[0].count("keys");
        wait_until("the budget is counted", || counted(&mut client) == 4000);
        if by_the_server {
            let limit = client.info("used_memory") - 2_000_000;
            client.run(format!("CONFIG SET maxmemory {limit}"));
            wait_until("the server has evicted", || db_size(&mut client) < 2800);
            client.run("CONFIG SET maxmemory 0");
        } else {
            client.run("APPROX.EVICT KEYS 2000");
        }
        // No waiting, or a count would put the figure right.
        let keys = db_size(&mut client);
        assert_near(counted(&mut client), keys, 0.3);
    }
}
