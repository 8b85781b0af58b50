//! Throwaway servers and planted data. Everything here panics on failure, with the cause.

mod client;
mod plant;
mod server;

pub use client::{Client, Reply, Words};
pub use plant::{Planted, Sizing, ValueType, log_normal, lru_precision, plan, plant, restore};
pub use server::{Flavor, Launch, Server, module_path, project_root};

use std::time::{Duration, Instant};

/// Polls until `holds`. The limit is generous: it catches hangs, and measures nothing.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(30), "gave up waiting until {what}");
        pause_ms(10);
    }
}

pub fn pause_ms(ms: u64) {
    std::thread::sleep(Duration::from_millis(ms));
}

/// One of the public traces, if they lie beside the checkout. If not, it says that it is skipped.
pub fn shared_trace(name: &str) -> Option<std::path::PathBuf> {
    use std::io::Write;
    let path = project_root().join(format!("../shared/traces/{name}.csv.xz"));
    if !path.exists() {
        // Not eprintln, which the test runner would hide.
        let _ = writeln!(std::io::stderr(), "skipped: no trace at ../shared/traces/{name}.csv.xz");
    }
    path.exists().then_some(path)
}
