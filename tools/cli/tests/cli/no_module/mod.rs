//! `report` and `evict` on servers that have no module, and that refuse commands as managed ones do.

mod evicting;
mod refusals;
mod reporting;
mod services;

pub use evicting::{finish, start_evicting, start_evicting_in};

use approx_harness::{Client, Flavor, Launch, Planted, Sizing, ValueType, plan, plant};

fn managed(flavor: Flavor) -> Launch {
    Launch::bare(flavor.binary()).config("rename-command CONFIG \"\"")
}

fn planted(client: &mut Client, prefix: &str, count: usize, types: &[ValueType]) -> Vec<Planted> {
    let mut keys = plan(prefix, count, Sizing::Independent, types, count as u64);
    plant(client, &mut keys);
    keys
}

fn strings(client: &mut Client, prefix: &str, count: usize) -> Vec<Planted> {
    planted(client, prefix, count, &[ValueType::String])
}

fn bytes_of(keys: &[Planted]) -> f64 {
    keys.iter().map(|key| key.bytes as f64).sum()
}

fn db_size(client: &mut Client) -> u64 {
    client.run("DBSIZE").int()
}

#[track_caller]
fn assert_near(found: f64, wanted: f64, tolerance: f64) {
    assert!((found / wanted - 1.0).abs() <= tolerance, "{found} is not near {wanted}");
}

/// None of the keys has been used since it was planted.
#[track_caller]
fn assert_untouched(client: &mut Client, keys: &[Planted]) {
    let idle = client.run_all(keys.iter().map(|key| ["OBJECT", "IDLETIME", &key.name]));
    assert!(keys.iter().zip(idle).all(|(key, idle)| idle.int() + 1 >= key.idle_seconds));
}

#[track_caller]
fn family<'a>(report: &'a serde_json::Value, pattern: &str) -> &'a serde_json::Value {
    let found = report["families"].as_array().unwrap().iter().find(|own| own["pattern"] == pattern);
    found.unwrap_or_else(|| panic!("no {pattern} in {report:#}"))
}

fn number(value: &serde_json::Value) -> f64 {
    value.as_f64().unwrap()
}
