//! `simulate` and `replay`, outside the checkout.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, Launch, module_path, pause_ms};
use rand::prelude::*;

use crate::{TOOL, assert_has, outcome, tool};

/// `$0` is a copy of the tool in `folder`.
fn shell(folder: &Path, script: &str) -> Result<String, String> {
    let script = format!("cp -n '{TOOL}' . && {script}");
    outcome(
        Command::new("bash")
            .args(["-c", &script, "./approx-evict"])
            .current_dir(folder)
            .env_remove("APPROX_MODULE"),
    )
}

#[test]
fn a_trace_on_standard_input_is_simulated_and_replayed() {
    let folder = tempfile::tempdir().unwrap();
    let keys = "(seq 3000; seq 3000) | $0";
    let printed = shell(folder.path(), &format!("{keys} simulate - --sizes 10,100")).unwrap();
    assert_has(
        &printed,
        &[
            "stdin: 6000 requests, 3000 keys",
            "a cache of 10% holds about 300 keys",
            "too small to judge",
            "too short to warm a cache of 100%: it never fills",
            "Verdict: adaptive has",
        ],
    );
    let csv = std::fs::read_to_string(folder.path().join("approx-results/simulate.csv")).unwrap();
    assert_has(&csv, &["stdin,100,exact LRU,0.5000", "stdin,10,exact LRU,1.0000"]);

    let as_json =
        shell(folder.path(), &format!("{keys} simulate - --sizes 100 --json 2>/dev/null"));
    let results: serde_json::Value = serde_json::from_str(&as_json.unwrap()).unwrap();
    assert_eq!(results["results"][0]["cache_percent"], 100);

    let replay =
        format!("{keys} replay - --brief --sizes 50 --depth 32 --module {:?}", module_path());
    assert_has(
        &shell(folder.path(), &format!("{replay} --server ./none")).unwrap_err(),
        &["./none"],
    );
    shell(folder.path(), &format!("{replay} --server {:?}", Flavor::Valkey9.binary())).unwrap();
    assert!(folder.path().join("approx-results/replay.svg").exists());
    assert_eq!(tool("--version").unwrap(), format!("approx-evict {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn too_little_memory_is_refused_clearly() {
    let folder = tempfile::tempdir().unwrap();
    let limited = |keys: u32| {
        shell(folder.path(), &format!("seq {keys} | (ulimit -v 120000; $0 simulate - --sizes 90)"))
    };
    limited(20_000).unwrap();
    assert_has(&limited(700_000).unwrap_err(), &["out of memory: a run needs"]);
    assert_has(&limited(9_000_000).unwrap_err(), &["out of memory after", "--requests"]);
}

/// Look-aside reads with short TTLs, and overwrites. Returns the server's miss ratio and its MONITOR output.
fn captured(flavor: Flavor, maxmemory: &str) -> (f64, Vec<u8>) {
    let config =
        format!("maxmemory {maxmemory}\nmaxmemory-policy allkeys-lfu\nlatency-tracking no");
    let server = Launch::bare(flavor.binary()).config(&config).start();
    let mut monitor = BufReader::new(UnixStream::connect(server.path("socket")).unwrap());
    monitor.get_mut().write_all(b"MONITOR\r\n").unwrap();
    monitor.fill_buf().unwrap();
    let capture = std::thread::spawn(move || {
        let lines = monitor
            .split(b'\n')
            .map(Result::unwrap)
            .take_while(|line| !line.ends_with(b"\"end\"\r"));
        lines.flat_map(|line| [&line[1..], b"\n"].concat()).collect()
    });
    let (mut client, mut rng) = (server.client(), SmallRng::seed_from_u64(1));
    let set = |key: u32| format!("SET k:{key} {} PX {}", "v".repeat(1000), 200 + key % 5 * 500);
    for _ in 0..1500 {
        let keys = [(); 12].map(|()| (rng.random::<f64>().powi(4) * 8000.0) as u32);
        let values = client.run_all(keys[2..].iter().map(|key| format!("GET k:{key}")));
        let missed = keys[2..].iter().zip(values).filter(|(_, value)| value.is_nil());
        client.run_all(missed.map(|(key, _)| key).chain(&keys[..2]).copied().map(set));
        pause_ms(2);
    }
    let [hits, misses] = ["keyspace_hits", "keyspace_misses"].map(|name| client.info(name) as f64);
    client.run("ECHO end");
    (misses / (hits + misses), capture.join().unwrap())
}

#[test]
fn a_capture_simulates_as_its_server_missed() {
    for (flavor, maxmemory) in Flavor::under_test().into_iter().zip(["64mb", "2560kb", "3mb"]) {
        let (folder, (truth, capture)) =
            (tempfile::tempdir().unwrap(), captured(flavor, maxmemory));
        let path = folder.path().join("capture");
        std::fs::write(&path, capture).unwrap();
        let script = format!("$0 simulate capture --sizes {maxmemory} --json 2>/dev/null");
        let results: serde_json::Value =
            serde_json::from_str(&shell(folder.path(), &script).unwrap()).unwrap();
        let lfu =
            results["results"].as_array().unwrap().iter().find(|row| row["policy"] == "approx lfu");
        let simulated = lfu.unwrap()["miss_ratio"].as_f64().unwrap();
        println!("at {maxmemory}: {simulated} against {truth}");
        assert!(
            (simulated / truth - 1.0).abs() < 0.1,
            "{simulated} against {truth} at {maxmemory}"
        );
    }
}
