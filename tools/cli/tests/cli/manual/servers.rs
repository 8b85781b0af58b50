//! The servers on which the examples run.

use std::fmt::Write;

use approx_harness::{Client, Flavor, Launch, Server, Sizing, ValueType, plan, restore};
use rand::prelude::*;

use crate::traffic::Site;

fn plant_a_shop(client: &mut Client) {
    let mut rng = SmallRng::seed_from_u64(1);
    let families = [
        ("page:", 30_000, ValueType::String),
        ("cart:", 8000, ValueType::Hash),
        ("session:", 5000, ValueType::String),
    ];
    for (seed, (prefix, count, kind)) in (0..).zip(families) {
        let mut keys = plan(prefix, count, Sizing::Independent, &[kind], seed);
        if prefix == "session:" {
            keys.iter_mut()
                .for_each(|key| key.name = format!("{prefix}{:032x}", rng.random::<u128>()));
        }
        restore(client, &keys);
        // EXPIRE is a use, so these keys end up in use.
        client.run_all(
            keys.iter().filter(|_| prefix == "session:").map(|key| ["EXPIRE", &key.name, "86400"]),
        );
    }
    client.run_all((0..900).map(|job| format!("RPUSH queue:default {job:0300}")));
}

fn write_a_trace(server: &Server) {
    let (mut rng, mut lines) = (SmallRng::seed_from_u64(1), "key,size\n".to_string());
    for _ in 0..200_000 {
        let key = (100_000.0 * rng.random::<f64>().powi(4)) as u32;
        writeln!(lines, "{key},{}", 200 << (key % 5)).unwrap();
    }
    std::fs::write(server.path("trace.csv"), lines).unwrap();
}

/// The server, and the share by which a figure may differ from the one shown.
pub fn start(kind: &str) -> (Server, f64) {
    let launch = Launch::bare(Flavor::Redis8.binary()).tcp();
    let launch = match kind {
        "no-module" => launch.config("maxmemory 64mb\nmaxmemory-policy allkeys-lru"),
        "loadable" | "outage" => launch,
        "advised" => launch
            .module("")
            .config("maxmemory 16mb\nmaxmemory-policy allkeys-lfu\napprox.advisor yes"),
        "" | "trace" => launch.module(""),
        _ => panic!("no server is called {kind}"),
    };
    let server = launch.start();
    let client = &mut server.client();
    match kind {
        "advised" => _ = Site::new("page:", &[]).serve(client, None, 300_000),
        "trace" => write_a_trace(&server),
        _ => plant_a_shop(client),
    }
    if kind == "outage" {
        client.run("CONFIG SET maxmemory 18mb");
    }
    (server, if kind == "advised" { 0.3 } else { 0.1 })
}
