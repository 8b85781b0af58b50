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
