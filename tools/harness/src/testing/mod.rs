//! Servers, clients and planted data for tests. Everything here panics on failure, with the cause.

mod client;
mod plant;
mod releases;
mod server;
mod topology;
mod wall_clock;

pub use client::{Client, Reply, Words};
pub use plant::{Planted, Sizing, ValueType, log_normal, lru_precision, plan, plant, restore};
pub use releases::{Flavor, installed_server};
pub use server::{Launch, Server, free_port, module_path, project_root, use_module};
pub use topology::{SLOTS, cluster, cluster_of, replica_of, sentinel, wait_for_sync};
pub use wall_clock::WallClock;

use std::time::{Duration, Instant};

/// Polls until `holds`. The limit is generous: it catches hangs, and measures nothing.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        pause_ms(10);
    }
}

pub fn pause_ms(ms: u64) {
    std::thread::sleep(Duration::from_millis(ms));
}

/// Says that the running test leaves something out, and adds that to the list that `make test`
/// ends with.
pub fn note_skipped(why: &str) {
    list_skipped(&format!("in {}: {why}", std::thread::current().name().unwrap_or("a test")));
}

pub(crate) fn list_skipped(what: &str) {
    use std::io::Write;
    let line = format!("skipped {what}\n");
    // Not eprintln, which the test runner would hide.
    let _ = std::io::stderr().write_all(line.as_bytes());
    if let Some(list) = std::env::var_os("APPROX_SKIPPED_LIST") {
        let list = std::fs::File::options().append(true).create(true).open(list);
        list.and_then(|mut list| list.write_all(line.as_bytes())).expect("the list is writable");
    }
}

/// One of the public traces, if they lie beside the checkout. If not, it says that it is skipped.
pub fn shared_trace(name: &str) -> Option<std::path::PathBuf> {
    let path = project_root().join(format!("../shared/traces/{name}.csv.xz"));
    if !path.exists() {
        note_skipped(&format!("no trace at ../shared/traces/{name}.csv.xz"));
    }
    path.exists().then_some(path)
}
