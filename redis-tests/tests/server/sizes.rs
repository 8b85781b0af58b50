//! A size covers the whole value, and a sample is fair.

use approx_harness::{Client, Flavor, wait_until};

use crate::site::Site;
use crate::support::{
    MB, assert_near, db_size, start, wait_for_cron, wait_for_refused_counts, wait_until_settled,
    whole_usage,
};

on_every_server!(
    a_budget_holds_for_every_type_however_skewed,
    one_large_element_of_a_long_collection_counts,
    maxmemory_frees_what_it_must_whatever_the_sizes,
    growth_without_an_event_is_found,
    without_memory_usage_nothing_goes_on_a_guess,
    a_sample_is_fair_after_eviction,
    a_sample_weighs_databases_by_their_keys,
);

const TYPES: [&str; 6] = ["string", "hash", "set", "zset", "list", "stream"];

/// `small` short elements, with one of `large` bytes among them.
fn write(client: &mut Client, kind: &str, key: &str, small: usize, large: usize) {
    let element =
        |n: usize| format!("{n:012}{}", "x".repeat(if n == small / 2 { large } else { 0 }));
    let numbers: Vec<_> = (0..=small).collect();
    client.run_all(numbers.chunks(if kind == "stream" { 1 } else { 500 }).map(|numbers| {
        let each = |words: fn(usize, String) -> String| {
            numbers.iter().map(|&n| words(n, element(n))).collect::<Vec<_>>().join(" ")
        };
        match kind {
            "string" => format!("APPEND {key} {}", each(|_, element| element).replace(' ', "")),
            "hash" => format!("HSET {key} {}", each(|n, element| format!("f{n} {element}"))),
            "set" => format!("SADD {key} {}", each(|_, element| element)),
            "zset" => format!("ZADD {key} {}", each(|n, element| format!("{n} {element}"))),
            "list" => format!("RPUSH {key} {}", each(|_, element| element)),
            _ => format!("XADD {key} * f {}", each(|_, element| element)),
        }
    }));
}

#[track_caller]
fn wait_until_held(client: &mut Client, limit: u64, what: &str) {
    wait_until(what, || {
        whole_usage(client) <= limit && client.info_text("approx_budget_b.state") == "ok"
    });
    let held = whole_usage(client);
    assert!(held >= limit * 9 / 10, "{what}: {held} of {limit}");
}

fn a_budget_holds_for_every_type_however_skewed(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"b 2mb\"");
    for kind in TYPES {
        for (keys, small, large) in [(3000, 3, 900), (100, 15, 50_000), (60, 700, 40_000)] {
            client.run("FLUSHALL");
            (0..keys).for_each(|n| write(&mut client, kind, &format!("k{n}"), small, large));
            wait_until_held(&mut client, 2 * MB, &format!("{kind} of {small}"));
        }
    }
}

fn one_large_element_of_a_long_collection_counts(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    for kind in ["hash", "set", "zset"] {
        client.run_all(["APPROX.BUDGET DEL b", "FLUSHALL"]);
        (0..3).for_each(|n| write(&mut client, kind, &format!("k{n}"), 60_000, 8_000_000));
        let truth = whole_usage(&mut client);
        assert_near(client.run("APPROX.SIZE").count("bytes"), truth, 0.1);
        write(&mut client, kind, "later", 60_000, 8_000_000);
        client.run(format!("APPROX.BUDGET SET b {}", truth * 11 / 10));
        wait_until("one has gone", || db_size(&mut client) == 3);
        wait_until_settled(&mut client);
        assert_eq!(db_size(&mut client), 3, "{kind}");
    }
}

fn maxmemory_frees_what_it_must_whatever_the_sizes(flavor: Flavor) {
    // The second are freed in the background.
    for small in [15, 400] {
        let (_server, mut client) = start(flavor, "");
        (0..200).for_each(|n| write(&mut client, "hash", &format!("k{n}"), small, 200_000));
        // The server trims the buffers of the writes.
        wait_for_cron(&mut client);
        let limit = client.info("used_memory") - 5 * MB;
        client.run(format!("CONFIG SET approx.maxmemory {limit}"));
        wait_until("it is within the limit", || client.info("used_memory") <= limit);
        wait_until_settled(&mut client);
        assert_near(client.info("used_memory"), limit, 0.04);
    }
}

fn growth_without_an_event_is_found(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"b 1gb\"");
    client.run_all((0..20_000).map(|_| "XADD s * f v"));
    client.run_all(["XGROUP CREATE s g 0", "XGROUP CREATECONSUMER s g c"]);
    let is_right = |client: &mut Client| client.info("approx_budget_b.used") == whole_usage(client);
    wait_until("the stream is counted", || is_right(&mut client));
    client.run("CONFIG SET approx.budgets b\t50mb".split(' ').collect::<Vec<_>>());
    wait_until_settled(&mut client);
    let before = whole_usage(&mut client);
    client.run("XREADGROUP GROUP g c STREAMS s >");
    assert!(whole_usage(&mut client) > before + MB);
    wait_until("its pending list is counted", || is_right(&mut client));
}

fn without_memory_usage_nothing_goes_on_a_guess(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, "rename-command MEMORY \"\"\napprox.budgets \"b 1mb\"");
    // Each takes about 500 bytes.
    let numbers = (0..200).map(|n| n.to_string()).collect::<Vec<_>>().join(" ");
    client.run_all((0..1000).map(|n| format!("SADD s{n} {numbers}")));
    wait_for_refused_counts(&mut client, 1000);
    assert_eq!(client.info("approx_evicted_keys"), 0);
    assert_eq!(client.run("APPROX.SIZE").count("unmeasured"), 1000);
    client.run("FLUSHALL");
    (0..100).for_each(|n| write(&mut client, "hash", &format!("k{n}"), 15, 50_000));
    wait_until("what is certain is within the budget", || db_size(&mut client) <= 21);
    assert!(db_size(&mut client) >= 15 && client.info("approx_refused_sizes") > 0);
}

/// Of 40. Their samples go round the keys about three times, so intervals that miss come in threes.
pub const LEAST_COVERING: usize = 28;

/// How many of 40 samples' intervals cover the truth, and the furthest that one is from it.
pub fn coverage(client: &mut Client, scope: &str) -> (usize, f64) {
    let truth = client.run(format!("APPROX.SIZE {scope} SAMPLES ALL")).count("bytes");
    let samples: Vec<_> =
        (0..40).map(|_| client.run(format!("APPROX.SIZE {scope} SAMPLES 1500"))).collect();
    assert!(samples.iter().all(|sample| sample.count("scanned") < db_size(client)));
    let covers = |sample: &&approx_harness::Reply| {
        (sample.count("low")..=sample.count("high")).contains(&truth)
    };
    let errors =
        samples.iter().map(|sample| (sample.count("bytes") as f64 / truth as f64 - 1.0).abs());
    (samples.iter().filter(covers).count(), errors.fold(0.0, f64::max))
}

fn a_sample_is_fair_after_eviction(flavor: Flavor) {
    let mut site = Site::empty(flavor, "approx.policy lru");
    site.client.fill("old:", 0..40_000, 200);
    site.client.fill("new:", 0..20_000, 200);
    // The sweep stops part of the way through the table, having taken only old keys.
    site.client.run("APPROX.EVICT KEYS 20000 MATCH old:* POLICY first");
    for scope in ["MATCH old:*", "MATCH new:*"] {
        let (covered, worst) = coverage(&mut site.client, scope);
        assert!(
            covered >= LEAST_COVERING && worst < 0.1,
            "{scope}: {covered} covered, {worst} off"
        );
    }
}

fn a_sample_weighs_databases_by_their_keys(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("k:", 0..33_000, 10);
    client.run("SELECT 5");
    client.fill("k:", 0..8000, 1000);
    client.run("SELECT 0");
    // Looking up every key ends the rehash, whose end would skew the sample that it fell in.
    client.usage("*");
    let (covered, worst) = coverage(&mut client, "DB ALL");
    assert!(covered >= LEAST_COVERING && worst < 0.2, "{covered} covered, {worst} off");
}
