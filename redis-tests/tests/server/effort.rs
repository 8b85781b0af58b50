//! How many keys the module reads for a task. The bounds are on its counters, never on time.

use approx_harness::{Client, Flavor, Server, wait_until};

use crate::support::{MB, assert_has, start, wait_until_settled};

on_every_server!(
    a_write_that_cannot_fit_is_not_searched_for_again,
    a_write_that_could_not_fit_gets_in_once_keys_may_go,
    a_small_limit_for_each_prefix_is_not_counted_over_and_over,
    a_write_does_not_wait_for_another_budgets_count,
    a_sample_reads_few_keys,
);

const KEYS: u64 = 200_000;

/// Nearly all of its data is protected, so a write of 4 MB cannot fit.
fn server_of_orders(flavor: Flavor) -> (Server, Client) {
    let (server, mut client) = start(flavor, "approx.tracking yes\napprox.protect order:*");
    client.run(format!("DEBUG POPULATE {KEYS} order 100"));
    client.fill("page:", 0..500, 900);
    wait_until_settled(&mut client);
    let level = client.info("used_memory") + MB;
    client.run(format!("CONFIG SET maxmemory {} approx.maxmemory {level}", level + MB));
    wait_until_settled(&mut client);
    (server, client)
}

/// From a connection of its own, so that the server keeps no buffer for it.
fn write_large(server: &Server, admin: &mut Client) -> Result<(), String> {
    let reply = server.client().try_run(["SET", "large", &"v".repeat(4 * MB as usize)]);
    wait_until("the writer has gone", || admin.info("connected_clients") == 1);
    reply.map(drop)
}

fn a_write_that_cannot_fit_is_not_searched_for_again(flavor: Flavor) {
    let (server, mut client) = server_of_orders(flavor);
    let mut refuse = || {
        assert_has(&write_large(&server, &mut client).unwrap_err(), "OOM");
        client.info("approx_sampled_keys")
    };
    let after_first = refuse();
    assert!(after_first > 0, "the first search was not counted");
    let retried = (0..8).map(|_| refuse()).last().unwrap() - after_first;
    // A slow machine may take long enough for the answer to be checked once.
    assert!(retried < 2 * KEYS, "eight retries read {retried} keys");
    assert_eq!(client.keys("page:*").len(), 500);
}

fn a_write_that_could_not_fit_gets_in_once_keys_may_go(flavor: Flavor) {
    let (server, mut client) = server_of_orders(flavor);
    assert_has(&write_large(&server, &mut client).unwrap_err(), "OOM");
    client.run("APPROX.PROTECT DEL order:*");
    // One try may run out of its second on a busy machine, but it must have begun to evict.
    let _ = write_large(&server, &mut client);
    assert!(client.info("approx_evicted_keys") > 0);
    wait_until("the write gets in", || write_large(&server, &mut client).is_ok());
}

/// In a pipeline no slice runs between the commands, so all that is read is read for the write.
/// A count allocates a sketch, which must not pass for growth of the keys.
fn a_small_limit_for_each_prefix_is_not_counted_over_and_over(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("a:", 0..1000, 300);
    client.run("APPROX.BUDGET SET tenants 300kb EACH :");
    let mut settled_polls = 0;
    wait_until("it stays settled", || {
        settled_polls = (settled_polls + 1) * client.info("approx_settled");
        settled_polls == 20
    });
}

fn a_write_does_not_wait_for_another_budgets_count(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.tracking yes\nlatency-tracking no");
    client.run(format!("DEBUG POPULATE {KEYS} page 200"));
    let level = client.info("used_memory") + 4 * MB;
    client.run(format!("CONFIG SET maxmemory {} approx.maxmemory {level}", level + MB));
    wait_until_settled(&mut client);
    let lowered = client.info("used_memory") - 200_000;
    let replies = client.run_all([
        "APPROX.BUDGET SET tenant 1gb MATCH tenant:*".into(),
        format!("CONFIG SET maxmemory {lowered} approx.maxmemory {}", lowered - 100_000),
        "INFO approx".into(),
        "SET small v".into(),
        "INFO approx".into(),
    ]);
    let gained = |field: &str| {
        let [before, after] = [2, 4].map(|at| {
            let info = replies[at].text();
            let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
            value.unwrap().parse::<u64>().unwrap()
        });
        after - before
    };
    assert!(gained("approx_evicted_ahead_keys") > 0, "the write needed no room");
    let read = gained("approx_sampled_keys");
    assert!(read < KEYS / 2, "the write waited while {read} keys were read");
}

fn a_sample_reads_few_keys(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run(format!("DEBUG POPULATE {KEYS} page 20"));
    for job in ["SIZE SAMPLES 1000", "CUTOFF FRACTION 0.5 SAMPLES 1000"] {
        let scanned = client.run(format!("APPROX.{job}")).count("scanned");
        assert!((1000..20_000).contains(&scanned), "{job} read {scanned} keys");
    }
}
