use approx_harness::{
    Client, Flavor, Launch, Planted, Server, Sizing, ValueType, pause_ms, plan, plant, wait_until,
};

pub use approx_harness::{replica_of, wait_for_sync};

pub const MB: u64 = 1 << 20;
/// About what a budget charges beyond the size of a key with no TTL: 12 bytes, and up to 14 for tracking.
const KEY_OVERHEAD: u64 = 20;

pub fn start(flavor: Flavor, config: &str) -> (Server, Client) {
    let server = Launch::new(flavor).config(config).start();
    let client = server.client();
    (server, client)
}

/// Strings whose ages and sizes are log-normal.
pub fn plant_strings(client: &mut Client, prefix: &str, count: usize) -> Vec<Planted> {
    let mut keys = plan(prefix, count, Sizing::Independent, &[ValueType::String], 1);
    plant(client, &mut keys);
    keys
}

/// `prefix0` is the oldest, and each next key is a minute younger.
pub fn plant_in_order(client: &mut Client, prefix: &str, count: usize) -> Vec<Planted> {
    let mut keys = plan(prefix, count, Sizing::Independent, &[ValueType::String], 1);
    for (key, minutes) in keys.iter_mut().rev().zip(1..) {
        (key.idle_seconds, key.value_size) = (60 * minutes, 100);
    }
    plant(client, &mut keys);
    keys
}

#[track_caller]
pub fn assert_near(value: u64, truth: u64, tolerance: f64) {
    let error = value as f64 / truth as f64 - 1.0;
    assert!(error.abs() <= tolerance, "{value} is {:+.1}% from {truth}", error * 100.0);
}

#[track_caller]
pub fn assert_has(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in {text:?}");
}

pub fn db_size(client: &mut Client) -> u64 {
    client.run("DBSIZE").int()
}

pub fn digest(client: &mut Client) -> String {
    client.run("DEBUG DIGEST").text()
}

/// Waits until the module has nothing left to evict, then compares the two.
#[track_caller]
pub fn assert_same_data(primary: &mut Client, replica: &mut Client) {
    wait_until("the digests are taken with no eviction between them", || {
        let before = digest(primary);
        wait_for_sync(primary, replica);
        let copy = digest(replica);
        let still = before == digest(primary);
        assert!(!still || copy == before, "the replica has diverged");
        still
    });
}

/// Waits until the keys of a pattern, which have no TTL, cost between 0.90 and 1.05 of `limit`.
#[track_caller]
pub fn wait_for_budget(client: &mut Client, pattern: &str, limit: u64) {
    let mut usage = 0;
    wait_until("the scope is within its budget", || {
        let evicted = client.info("approx_evicted_keys");
        usage = client.usage(pattern) + KEY_OVERHEAD * client.keys(pattern).len() as u64;
        usage <= limit + limit / 20 && client.info("approx_evicted_keys") == evicted
    });
    assert!(usage >= limit - limit / 10, "{pattern} holds {usage} of {limit}");
}

/// Waits until the module has taken in every write, and has nothing left to count or evict.
#[track_caller]
pub fn wait_until_settled(client: &mut Client) {
    wait_until("the module has settled", || client.info("approx_settled") == 1);
}

/// Checks that the module has evicted this many keys, and will take no more until the keys change.
#[track_caller]
pub fn assert_no_more_evictions(client: &mut Client, evicted: u64) {
    // A module that may not evict has no end of work to report, so a faulty one is given its chance.
    if client.info_text("approx_state") == "active" {
        wait_until_settled(client);
    } else {
        wait_for_cron(client);
    }
    assert_eq!(client.info("approx_evicted_keys"), evicted);
}

/// While the server refuses to size these keys, the module counts them again and again, and never
/// settles. This waits for two more such counts.
#[track_caller]
pub fn wait_for_refused_counts(client: &mut Client, keys: u64) {
    let wanted = client.info("approx_refused_sizes") + 2 * keys;
    wait_until("the keys are counted twice", || client.info("approx_refused_sizes") >= wanted);
}

/// Waits out three of the server's own cron periods, with a turn of its event loop after each.
/// It is for showing that nothing happens in a state where the module has nothing to report.
pub fn wait_for_cron(client: &mut Client) {
    let period_ms = 1000 / client.info("hz");
    for _ in 0..3 {
        pause_ms(period_ms);
        client.run("PING");
    }
}

/// GET, and SET on a miss.
pub fn look_aside(client: &mut Client, names: impl IntoIterator<Item = String>, size: usize) {
    let names: Vec<_> = names.into_iter().collect();
    for names in names.chunks(16) {
        let values = client.run_all(names.iter().map(|name| ["GET", name]));
        let missing = names.iter().zip(values).filter(|(_, value)| value.is_nil());
        client.run_all(missing.map(|(name, _)| ["SET".into(), name.clone(), "v".repeat(size)]));
    }
}

/// A cluster of one node, which serves these slots.
pub fn lone_node(flavor: Flavor, slots: &str, config: &str) -> (Server, Client) {
    let server = Launch::new(flavor).tcp().config("cluster-enabled yes").config(config).start();
    let mut client = server.client();
    client.run(format!("CLUSTER ADDSLOTSRANGE {slots}"));
    (server, client)
}

#[track_caller]
pub fn wait_for_cluster(client: &mut Client, state: &str) {
    let wanted = format!("cluster_state:{state}");
    wait_until(&wanted, || client.run("CLUSTER INFO").text().contains(&wanted));
}

/// The sum of MEMORY USAGE over every element of every key.
pub fn whole_usage(client: &mut Client) -> u64 {
    let commands = client.keys("*").into_iter().map(|key| format!("MEMORY USAGE {key} SAMPLES 0"));
    client.run_all(commands).iter().filter(|reply| !reply.is_nil()).map(|reply| reply.int()).sum()
}
