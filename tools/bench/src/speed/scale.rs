//! What grows from one million keys to ten million, and what could stall a large server.

use std::time::Instant;

use approx_harness::{Server, pause_ms};

use super::Bench;
use super::load::{DEPTH, Load, bystander_during};
use approx_sim::wire::{Wire, key_name};

const ROUND: u64 = 50_000;

struct Figures {
    /// Nanoseconds that evicting adds to a SET: the module's, then the native policy's.
    eviction_ns: [f64; 2],
    slice_p99_us: f64,
    longest_slice_us: f64,
    longest_turn_cpu_us: [f64; 2],
    tracking_per_key: f64,
    sampled_ms: [f64; 2],
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The most CPU time that the server spent between two replies to a lone client's evicting SETs.
/// That covers a slice, and unlike the time on the wall leaves out the machine's other work.
fn longest_turn_cpu_us(server: &Server, numbers: std::ops::Range<u64>) -> f64 {
    let mut wire = Wire::to(server);
    let (mut before, mut longest) = (wire.server_cpu_seconds(), 0.0f64);
    for first in numbers.step_by(DEPTH) {
        let names = (first..).take(DEPTH).map(|number| key_name(b't', number));
        names.for_each(|name| wire.queue(&[b"SET", &name, &[b'v'; 50]]));
        wire.flush();
        (0..DEPTH).for_each(|_| _ = wire.answer());
        let now = wire.server_cpu_seconds();
        longest = longest.max(now - std::mem::replace(&mut before, now));
    }
    longest * 1e6
}

fn measure(bench: &Bench<'_>, keys: u64) -> (Figures, Server) {
    let servers =
        [bench.module("approx.maxmemory 64gb"), bench.native("maxmemory-policy allkeys-lfu")];
    let mut loads = servers.each_ref().map(|server| Load::new(server, DEPTH, 50));
    let mut next = 0;
    let mut set_ns = |count: u64, rounds: usize| {
        let mut round = |_| {
            next += count;
            loads.each_mut().map(|load| 1e9 / load.set(b'k', next - count..next).per_second)
        };
        let rounds: Vec<_> = (0..rounds).map(&mut round).collect();
        [0, 1].map(|side| median(rounds.iter().map(|round| round[side])))
    };
    set_ns(keys - 5 * ROUND, 1);
    // Using each key again finishes any rehash, which would slow some rounds and not others.
    servers.iter().for_each(|server| _ = Load::new(server, DEPTH, 50).set(b'k', 0..keys * 7 / 10));
    let plain = set_ns(ROUND, 5);
    for (server, name) in servers.iter().zip(["approx.maxmemory", "maxmemory"]) {
        let mut client = server.client();
        let used = client.info("used_memory");
        client.run(format!("CONFIG SET {name} {used}"));
    }
    set_ns(keys / 10, 1);
    let evicting = set_ns(ROUND, 21);
    let longest_turn_cpu_us =
        servers.each_ref().map(|server| {
            median((0..5).map(|round| {
                longest_turn_cpu_us(server, round * 4 * ROUND..(round + 1) * 4 * ROUND)
            }))
        });

    let mut client = servers[0].client();
    let sampled_ms = ["APPROX.SIZE", "APPROX.CUTOFF FRACTION 0.5"].map(|command| {
        median((0..9).map(|_| {
            let started = Instant::now();
            client.run(command);
            started.elapsed().as_secs_f64() * 1e3
        }))
    });
    let figures = Figures {
        eviction_ns: [0, 1].map(|side| evicting[side] - plain[side]),
        slice_p99_us: client.info("approx_slice_latency_us.p99") as f64,
        longest_slice_us: client.info("approx_longest_slice_us") as f64,
        tracking_per_key: client.info("approx_tracking_bytes") as f64
            / client.run("DBSIZE").int() as f64,
        longest_turn_cpu_us,
        sampled_ms,
    };
    let [module, _] = servers;
    (figures, module)
}

pub fn one_to_ten_million(bench: &mut Bench<'_>) {
    let (small, _) = measure(bench, 1_000_000);
    let (large, server) = measure(bench, 10_000_000);
    let bound = format!("<= {:.2}", large.eviction_ns[1] / small.eviction_ns[1] * 1.25);
    type Pick = fn(&Figures) -> f64;
    let rows: [(&str, Pick, &str); 9] = [
        ("a native eviction (ns)", |figures| figures.eviction_ns[1], ""),
        ("an eviction (ns)", |figures| figures.eviction_ns[0], &bound),
        ("p99 slice (us)", |figures| figures.slice_p99_us, &bound),
        ("longest slice, growth included (us)", |figures| figures.longest_slice_us, &bound),
        ("longest turn, CPU time (us)", |figures| figures.longest_turn_cpu_us[0], "flat"),
        ("a native longest turn, CPU time (us)", |figures| figures.longest_turn_cpu_us[1], ""),
        ("tracking bytes a key", |figures| figures.tracking_per_key, &bound),
        ("a sampled SIZE (ms)", |figures| figures.sampled_ms[0], "flat"),
        ("a sampled CUTOFF (ms)", |figures| figures.sampled_ms[1], "flat"),
    ];
    for (case, pick, target) in rows {
        bench.report(
            &format!("10,000,000 keys against 1,000,000: {case}"),
            pick(&large),
            Some(pick(&small)),
            target,
        );
    }

    let mut client = server.client();
    client.run("CONFIG SET approx.maxmemory 64gb");
    let idle = bystander_during(&server, || pause_ms(5000));
    client.run_all((0..500).map(|part| {
        ["SADD".into(), "huge".into()]
            .into_iter()
            .chain((0..10_000).map(|n| format!("m{part}:{n}")))
            .collect::<Vec<_>>()
    }));
    for (case, command) in [
        ("evicting a set of 5,000,000", "APPROX.EVICT KEYS 1 MATCH huge"),
        ("a pattern that matches nothing", "APPROX.EVICT KEYS 1 MATCH *none*"),
    ] {
        let waits = bystander_during(&server, || drop(client.run(command)));
        bench.report(
            &format!("a bystander's p99, {case}, against an idle server (us)"),
            waits.micros(0.99),
            Some(idle.micros(0.99)),
            "no stall",
        );
        bench.report(
            &format!("a bystander's longest wait, {case}, against an idle server (us)"),
            waits.micros(1.0),
            Some(idle.micros(1.0)),
            "no stall",
        );
        pause_ms(3000);
    }
}
