//! The server's own idle clock and counter, and their traps.

use approx_harness::{Flavor, pause_ms};

use crate::support::{assert_has, db_size, plant_in_order, start};

on_every_server!(
    a_missing_clock_names_the_setting,
    lfu_reads_the_servers_counter,
    a_fresh_small_integer_is_not_old,
    a_counter_is_not_read_as_an_idle_time,
    expired_keys_are_not_counted,
    a_clock_that_ignores_reads_is_not_an_idle_time,
);

fn a_missing_clock_names_the_setting(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("k:", 0..100, 10);
    assert_has(
        &client.refusal("APPROX.EVICT KEYS 1 POLICY lfu"),
        "maxmemory-policy to allkeys-lfu",
    );
    assert_has(&client.refusal("APPROX.EVICT KEYS 1 POLICY adaptive"), "approx.tracking to yes");
    client.run("CONFIG SET maxmemory-policy allkeys-lfu");
    for command in [
        "EVICT KEYS 1",
        "EVICT IDLE 5",
        "EVICT KEYS 1 POLICY random MINIDLE 5",
        "CUTOFF FRACTION 0.5",
    ] {
        assert_has(&client.refusal(format!("APPROX.{command}")), "maxmemory-policy to noeviction");
    }
    assert_eq!(client.run("APPROX.SIZE").count("keys"), 100);
    client.run("CONFIG SET approx.tracking yes");
    for policy in ["lru", "lfu", "2q", "adaptive"] {
        assert_eq!(client.run(format!("APPROX.EVICT KEYS 5 POLICY {policy}")).count("keys"), 5);
    }
}

fn lfu_reads_the_servers_counter(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "maxmemory-policy allkeys-lfu\nlfu-log-factor 0");
    client.fill("hot:", 0..2000, 10);
    client.fill("cold:", 0..3000, 10);
    client.run_all((0..10_000).map(|n| format!("GET hot:{}", n % 2000)));
    client.run("APPROX.EVICT KEYS 500 POLICY lfu");
    client.run("APPROX.EVICT KEYS 2400 POLICY lfu");
    assert_eq!((client.keys("hot:*").len(), db_size(&mut client)), (2000, 2100));
}

fn a_fresh_small_integer_is_not_old(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("SET older text");
    // On Redis 7.0 the shared 32 keeps the clock of the server's start.
    pause_ms(3200);
    client.run("SET fresh 32");
    assert_eq!(client.run("APPROX.EVICT IDLE 2000 WITHKEYS").field("victims").texts(), ["older"]);
    plant_in_order(&mut client, "k:", 1);
    assert_eq!(
        client.run("APPROX.EVICT KEYS 2 WITHKEYS").field("victims").texts(),
        ["k:0", "fresh"]
    );
}

fn a_counter_is_not_read_as_an_idle_time(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "maxmemory-policy allkeys-lfu");
    client.fill("k:", 0..100, 10);
    client.run("CONFIG SET maxmemory-policy allkeys-lru");
    assert_eq!(client.run("APPROX.EVICT IDLE 600000").count("keys"), 0);
    client.run("FLUSHALL");
    plant_in_order(&mut client, "k:", 20);
    assert_eq!(client.run("APPROX.EVICT IDLE 630000").count("keys"), 10);
}

fn a_clock_that_ignores_reads_is_not_an_idle_time(flavor: Flavor) {
    if !flavor.has_redis(8, 6) {
        return;
    }
    let (_server, mut client) = start(flavor, "");
    client.run("CONFIG SET maxmemory-policy allkeys-lrm");
    assert_has(&client.refusal("APPROX.EVICT IDLE 5"), "keeps no idle times");
    client.run("CONFIG SET approx.tracking yes");
    client.run_all(["SET read v", "SET unread v"]);
    pause_ms(2300);
    client.run("GET read");
    assert_eq!(client.run("APPROX.EVICT IDLE 1500 WITHKEYS").field("victims").texts(), ["unread"]);
}

fn expired_keys_are_not_counted(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    client.run_all((0..1000).map(|n| format!("SET gone:{n} v PX 1")));
    client.fill("k:", 0..10, 10);
    pause_ms(20);
    assert_eq!(client.run("APPROX.SIZE").count("keys"), 10);
    assert_eq!(client.run("APPROX.EVICT KEYS 500").count("keys"), 10);
}
