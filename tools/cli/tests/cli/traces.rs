//! `simulate` and `replay`, outside the checkout.

use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, module_path};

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
