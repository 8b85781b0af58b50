//! One large eviction, with a bystander.

use std::time::Instant;

use approx_harness::{Client, Server, Sizing, ValueType, pause_ms, plan, restore};

use super::Bench;
use super::load::bystander_during;

const KEYS: u64 = 1_000_000;

/// Milliseconds taken, and the bystander's p99 in microseconds.
fn timed(server: &Server, evict: impl FnOnce(&mut Client)) -> (f64, f64) {
    let (mut client, mut took) = (server.client(), 0.0);
    let waits = bystander_during(server, || {
        let started = Instant::now();
        evict(&mut client);
        took = started.elapsed().as_secs_f64() * 1e3;
    });
    (took, waits.micros(0.99))
}

pub fn half_of_a_million(bench: &mut Bench<'_>) {
    for (case, value_size) in [("100-byte values", Some(100)), ("log-normal sizes", None)] {
        let mut keys = plan("k:", KEYS as usize, Sizing::Independent, &[ValueType::String], 1);
        keys.iter_mut().for_each(|key| key.value_size = value_size.unwrap_or(key.value_size));
        let mut round = |_| {
            let servers = [bench.module(""), bench.native("maxmemory-policy allkeys-lru")];
            servers.iter().for_each(|server| restore(&mut server.client(), &keys));
            // Lets a rehash finish.
            pause_ms(1000);
            let used = |server: &Server| server.client().info("used_memory");
            let before = used(&servers[0]);
            let ours = timed(&servers[0], |client| {
                drop(client.run(format!("APPROX.EVICT KEYS {}", KEYS / 2)))
            });
            let limit = used(&servers[1]) - (before - used(&servers[0]));
            let mut evicted = 0;
            let theirs = timed(&servers[1], |client| {
                client.run(format!("CONFIG SET maxmemory {limit}"));
                while client.info("used_memory") > limit + limit / 1000 {
                    pause_ms(5);
                }
                evicted = client.info("evicted_keys");
            });
            assert!(evicted.abs_diff(KEYS / 2) < KEYS / 20, "the peer evicted {evicted} keys");
            ([ours.0, theirs.0], [ours.1, theirs.1])
        };
        let (times, waits) = (0..3).map(&mut round).unzip();
        bench.report_median(
            &format!("evicting 500,000 of 1,000,000 keys, {case} (ms)"),
            times,
            "<= 1.6",
        );
        bench.report_median(&format!("a bystander's p99 meanwhile, {case} (us)"), waits, "<= 2");
    }
}
