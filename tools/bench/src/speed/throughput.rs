//! Steady traffic. Short rounds alternate between the two servers, so that noise hits both.

use rand::prelude::*;

use super::Bench;
use super::load::{DEPTH, Load, Request};
use approx_harness::{Launch, replica_of};
use approx_sim::wire::{Wire, key_name};

const ROUNDS: u64 = 21;
const VALUE_BYTES: usize = 200;
const LFU: &str = "maxmemory-policy allkeys-lfu\nmaxmemory";

pub fn get_hits(bench: &mut Bench<'_>) {
    for (keys, module, peer, case, target) in [
        (
            100_000,
            "approx.maxmemory 8gb",
            format!("{LFU} 8gb"),
            "100,000 keys, against allkeys-lfu",
            ">= 0.95",
        ),
        (
            1_000_000,
            "approx.maxmemory 8gb",
            format!("{LFU} 8gb"),
            "1,000,000 keys, against allkeys-lfu",
            ">= 0.95",
        ),
        (100_000, "", String::new(), "no budget, against no module", ">= 0.98"),
    ] {
        let rounds = get_rounds(bench, keys, module, &peer);
        bench.report_median(&format!("GET hits a second, {case}"), rounds, target);
    }
}

/// Two like servers differ by a few percent, so several pairs are started.
fn get_rounds(bench: &Bench<'_>, keys: u64, module: &str, peer: &str) -> Vec<[f64; 2]> {
    let pair = |_| {
        let servers = [bench.module(module), bench.native(peer)];
        let mut loads = servers.each_ref().map(|server| Load::new(server, DEPTH, VALUE_BYTES));
        loads.iter_mut().for_each(|load| _ = load.set(b'k', 0..keys));
        let round = |seed| {
            loads.each_mut().map(|load| {
                let mut rng = SmallRng::seed_from_u64(seed);
                let names = (0..100_000).map(|_| key_name(b'k', rng.random_range(0..keys)));
                load.run(names.map(Request::Get)).per_second
            })
        };
        (0..ROUNDS / 3).map(round).collect::<Vec<_>>()
    };
    (0..5).flat_map(pair).collect()
}

/// A server that is nearly full costs the advisor most, since its smaller caches keep evicting.
pub fn advised_get_hits(bench: &mut Bench<'_>) {
    for (keys, limit) in
        [(10_000, "64mb"), (100_000, "64mb"), (100_000, "32mb"), (1_000_000, "320mb")]
    {
        let peer = format!("{LFU} {limit}");
        let rounds = get_rounds(bench, keys, &format!("{peer}\napprox.advisor yes"), &peer);
        let case = format!("GET hits a second with the advisor, {keys} keys in {limit}");
        bench.report_median(&case, rounds, ">= 0.95");
    }
    let server = bench.module(&format!("{LFU} 1gb\napprox.advisor yes"));
    Load::new(&server, DEPTH, 16).set(b'k', 0..15_000_000);
    let mut client = server.client();
    let (keys, used) = (client.run("DBSIZE").int(), client.info("used_memory"));
    client.run("CONFIG SET approx.advisor no");
    let freed = used - client.info("used_memory");
    bench.report(&format!("the advisor's bytes at {keys} keys"), freed as f64, None, "<= 2000000");
}

/// Writes of new keys, on a server whose hot set has just been read.
pub fn evicting_sets(bench: &mut Bench<'_>) {
    const HOT_KEYS: u64 = 100_000;
    const ROUND: usize = 50_000;
    let random_names = |seed, count, range: u64| {
        let mut rng = SmallRng::seed_from_u64(seed);
        (0..count).map(move |_| key_name(b'k', rng.random_range(0..range)))
    };
    let flood = |seed, count| random_names(seed, count, 10_000_000_000).map(Request::Set);
    for (module, case) in [
        ("approx.maxmemory 64mb", "approx.maxmemory"),
        ("approx.budgets \"b 56mb MATCH k:*\"", "a named budget"),
    ] {
        let servers = [bench.module(module), bench.native(&format!("{LFU} 64mb"))];
        let mut loads = servers.each_ref().map(|server| Load::new(server, DEPTH, VALUE_BYTES));
        for load in &mut loads {
            load.set(b'k', 0..HOT_KEYS);
            load.run(random_names(ROUNDS, 1_000_000, HOT_KEYS).map(Request::Get));
            load.run(flood(ROUNDS, 3 * ROUND));
        }
        let rounds = (0..ROUNDS)
            .map(|seed| loads.each_mut().map(|load| load.run(flood(seed, ROUND)).per_second));
        bench.report_median(
            &format!("evicting SETs a second, {case}, against allkeys-lfu"),
            rounds.collect(),
            ">= 0.90",
        );
        let used = servers[0].client().info("used_memory");
        assert!(used < 70 << 20, "the evictor fell behind: {used} bytes");
    }
}

pub fn look_aside(bench: &mut Bench<'_>) {
    const HOT_KEYS: u64 = 20_000;
    for (depth, requests) in [(1, 20_000), (DEPTH, 100_000)] {
        let servers = [bench.module("approx.maxmemory 64mb"), bench.native(&format!("{LFU} 64mb"))];
        let mut fresh = 0..;
        let mut traffic = |count: u64| -> Vec<_> {
            let mut rng = SmallRng::seed_from_u64(fresh.start);
            let name = |_| match rng.random_range(0..10) {
                0 => key_name(b'c', fresh.next().unwrap_or(0)),
                _ => key_name(b'h', rng.random_range(0..HOT_KEYS)),
            };
            (0..count).map(name).map(Request::Get).collect()
        };
        let warm_up = traffic(2_000_000);
        servers
            .iter()
            .for_each(|server| _ = Load::new(server, DEPTH, 400).run(warm_up.iter().copied()));
        let mut loads = servers.each_ref().map(|server| Load::new(server, depth, 400));
        let mut round = |_| {
            let traffic = traffic(requests);
            loads.each_mut().map(|load| load.run(traffic.iter().copied()))
        };
        let rounds: Vec<_> = (0..ROUNDS).map(&mut round).collect();
        assert!(
            rounds.iter().flatten().all(|round| round.misses < requests / 8),
            "the hot set was lost"
        );
        let case = format!("look-aside at depth {depth}, against allkeys-lfu");
        let speeds = rounds.iter().map(|pair| [pair[0].per_second, pair[1].per_second]);
        bench.report_median(&format!("{case}: requests a second"), speeds.collect(), ">= 0.85");
        let waits = rounds.iter().map(|pair| [pair[0].p99_us, pair[1].p99_us]);
        bench.report_median(&format!("{case}: p99 (us)"), waits.collect(), "<= 1.5");
    }
}

/// The hot keys are a third of those that fit. Each other request is for a new key.
pub fn typical_deployment(bench: &mut Bench<'_>) {
    const HOT_KEYS: u64 = 330_000;
    const ROUND: u64 = 40_000;
    let bare = Launch::bare(bench.binary);
    let launches =
        [bare.clone().module("maxmemory 200mb"), bare.clone().config(&format!("{LFU} 200mb"))];
    let servers = launches.map(|launch| Bench::start(&launch.tcp()));
    let mut fresh = 0..;
    let mut traffic = |count: u64| -> Vec<_> {
        let mut rng = SmallRng::seed_from_u64(fresh.start);
        let name = |_| match rng.random_range(0..20) {
            0 => key_name(b'c', fresh.next().unwrap_or(0)),
            _ => key_name(b'h', rng.random_range(0..HOT_KEYS)),
        };
        (0..count).map(name).map(Request::Get).collect()
    };
    let warm_up = traffic(3_000_000);
    for server in &servers {
        let mut load = Load::new(server, DEPTH, 100);
        load.set(b'o', 0..1_000_000);
        load.run(warm_up.iter().copied());
    }
    let _replicas = servers.each_ref().map(|server| replica_of(server, bare.clone()));
    let mut loads =
        servers.each_ref().map(|server| (Load::over(50, server, 1, 100), Wire::to(server)));
    let mut round = |_| {
        let traffic = traffic(ROUND);
        loads.each_mut().map(|(load, wire)| {
            let before = wire.server_cpu_seconds();
            let measured = load.run(traffic.iter().copied());
            let cpu_ns = (wire.server_cpu_seconds() - before) * 1e9 / ROUND as f64;
            [measured.per_second, cpu_ns, measured.misses as f64 * 100.0 / ROUND as f64]
        })
    };
    let rounds: Vec<_> = (0..ROUNDS).map(&mut round).collect();
    let case = "50 unpipelined clients and a replica, against allkeys-lfu";
    for (at, figure) in ["requests a second", "CPU a request (ns)", "misses (%)"].iter().enumerate()
    {
        let pairs = rounds.iter().map(|pair| pair.map(|figures| figures[at]));
        bench.report_median(&format!("{case}: {figure}"), pairs.collect(), "");
    }
    let [module, peer] =
        servers.each_ref().map(|server| server.client().run("DBSIZE").int() as f64);
    bench.report(&format!("{case}: keys"), module, Some(peer), "");
}
