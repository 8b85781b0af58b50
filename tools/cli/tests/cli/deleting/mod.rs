//! `evict` and `restore`: the right keys, on the right server, by a true age, and never unseen.

mod ages;
mod backups;
mod guards;
mod outages;
mod random;

use std::collections::BTreeSet;

use approx_harness::{Client, Flavor, Launch, wait_until};
use serde_json::Value;

use crate::{assert_has, json, tool, url};

pub const DAY: u64 = 86_400;

/// Without the module, and with it.
pub fn both_ways(flavor: Flavor) -> [Launch; 2] {
    [Launch::bare(flavor.binary()), Launch::new(flavor)]
}

pub fn every_way() -> Vec<Launch> {
    Flavor::under_test().into_iter().flat_map(both_ways).collect()
}

pub fn names(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

/// Gives keys an idle time, and a TTL unless that is 0.
pub fn backdate(client: &mut Client, names: &[impl AsRef<[u8]>], idle: u64, ttl_seconds: u64) {
    let dumps = client.run_all(names.iter().map(|name| [b"DUMP", name.as_ref()]));
    let [ttl, idle] = [ttl_seconds * 1000, idle].map(|number| number.to_string().into_bytes());
    client.run_all(names.iter().zip(&dumps).map(|(name, dump)| {
        [b"RESTORE", name.as_ref(), &ttl, dump.bytes(), b"REPLACE", b"IDLETIME", &idle]
    }));
}

/// Strings of 200 bytes with no TTL.
pub fn idle_strings(client: &mut Client, prefix: &str, count: usize, idle: u64) -> Vec<String> {
    client.fill(prefix, 0..count as u64, 200);
    let names = names(prefix, count);
    backdate(client, &names, idle, 0);
    names
}

pub fn present(client: &mut Client, names: &[String]) -> usize {
    client
        .run_all(names.iter().map(|name| ["EXISTS", name]))
        .iter()
        .filter(|own| own.int() == 1)
        .count()
}

pub fn read(client: &mut Client, names: &[String]) {
    client.run_all(names.iter().map(|name| ["GET", name]));
}

fn digest(client: &mut Client) -> String {
    client.run("DEBUG DIGEST").text()
}

fn victim_patterns(result: &Value) -> BTreeSet<&str> {
    result["victims"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row["pattern"].as_str().unwrap())
        .collect()
}
