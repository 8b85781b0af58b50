//! Traffic that block traces lack: writes that nobody reads, workloads that change size, tiny keys.

use approx_harness::{Flavor, wait_until};
use rand::prelude::*;

use crate::site::{MIXED, PAGE, Site, set};
use crate::support::{MB, assert_near, db_size, look_aside, wait_until_settled};

on_every_server!(
    keys_that_are_only_rewritten_give_way,
    a_resting_hot_set_outlasts_keys_that_were_never_read,
    small_dead_keys_go_when_values_grow,
    a_budget_of_counters_costs_its_limit,
);

fn keys_that_are_only_rewritten_give_way(flavor: Flavor) {
    for were_once_read in [false, true] {
        let (mut site, mut rng) = (Site::empty(flavor, MIXED), SmallRng::seed_from_u64(1));
        site.client.fill("feed:", 0..3000, PAGE);
        for _ in 0..if were_once_read { 3 } else { 0 } {
            site.client.run_all((0..3000).map(|n| format!("GET feed:{n}")));
        }
        for _ in 0..1000 {
            site.serve(50);
            let feeds = (0..50).map(|_| set(format!("feed:{}", rng.random_range(0..3000)), PAGE));
            site.client.run_all(feeds);
        }
        let share = site.present("feed:", 3000) as f64 / db_size(&mut site.client) as f64;
        assert!(share < 0.22, "they take {share:.2}; once read: {were_once_read}");
    }
}

fn a_resting_hot_set_outlasts_keys_that_were_never_read(flavor: Flavor) {
    let (mut site, mut rng) = (Site::empty(flavor, MIXED), SmallRng::seed_from_u64(1));
    site.client.fill("hot:", 0..1200, PAGE);
    site.client.fill("unread:", 0..3600, PAGE);
    site.client.run_all((0..12_000).map(|_| format!("GET hot:{}", rng.random_range(0..1200))));
    site.serve(5500);
    let (hot, unread) = (site.present("hot:", 1200), site.present("unread:", 3600));
    assert!(unread < 3400 && 3 * hot >= unread, "{hot} hot keys and {unread} others are left");
}

fn small_dead_keys_go_when_values_grow(flavor: Flavor) {
    let (mut site, mut rng) = (Site::empty(flavor, MIXED), SmallRng::seed_from_u64(1));
    for (era, (size, keys, requests)) in
        [(200, 80_000.0, 60_000), (1500, 12_000.0, 25_000), (7000, 3000.0, 12_000)]
            .into_iter()
            .enumerate()
    {
        let name = |_| format!("era{era}:{}", (rng.random::<f64>().powf(2.5) * keys) as u32);
        look_aside(&mut site.client, (0..requests).map(name), size);
    }
    let left = site.client.keys("era0:*").len();
    assert!(left < 100, "{left} keys of the first workload are left");
}

fn a_budget_of_counters_costs_its_limit(flavor: Flavor) {
    let mut site = Site::empty(flavor, "approx.budgets \"limits 4mb MATCH rate:*\"");
    let (client, counter) =
        (&mut site.client, |n| [format!("INCR rate:{n}"), format!("EXPIRE rate:{n} 3600")]);
    let before = client.info("used_memory");
    client.run_all((0..100_000).flat_map(counter));
    wait_until("it is within its limit", || client.info_text("approx_budget_limits.state") == "ok");
    wait_until_settled(client);
    assert_near(client.info("used_memory") - before, 4 * MB, 0.2);
    let budget = &client.run("APPROX.BUDGET LIST").items()[0];
    assert_near(budget.count("charged_bytes"), 4 * MB, 0.03);
    assert_near(budget.count("bytes"), client.usage("rate:*"), 0.03);
    assert_near(client.info("approx_budget_limits.charged"), 4 * MB, 0.03);
}
