//! Keys that are arriving with a slot are not the node's to evict: the source goes on writing to
//! them, and such a write would leave a stump of the value.

use approx_harness::{Client, Flavor, Launch, note_skipped, wait_until};

use crate::shards::{HOME_TAGS, MOVING_TAG, Method, Shards};
use crate::support::MB;

on_every_server!(
    the_level_spares_arriving_keys,
    a_budget_spares_arriving_keys,
    a_job_spares_arriving_keys,
);

const KEYS: u64 = 3000;
const VALUE_BYTES: usize = 500;
/// To learn that the target may evict.
const PROBE_EVICTIONS: u64 = 1;

fn the_level_spares_arriving_keys(flavor: Flavor) {
    let set_level = |target: &mut Client| {
        let level = target.info("used_memory") - MB;
        target.run(format!("CONFIG SET approx.maxmemory {level}"));
        wait_until("the target evicts", || target.info("approx_evicted_keys") > PROBE_EVICTIONS);
    };
    assert_no_stumps(flavor, set_level, |_| {});
}

/// Only the arriving keys are in its scope, and they are ten times its limit.
fn a_budget_spares_arriving_keys(flavor: Flavor) {
    let set_budget = |target: &mut Client| {
        target.run(format!("APPROX.BUDGET SET b 150kb MATCH {MOVING_TAG}*"));
    };
    let Some(mut shards) = assert_no_stumps(flavor, set_budget, assert_none_evicted_early) else {
        return;
    };
    let target = &mut shards.clients[1];
    wait_until("the keys that have arrived are held to the budget", || {
        target.usage(&format!("{MOVING_TAG}*")) <= 160 << 10
    });
}

fn a_job_spares_arriving_keys(flavor: Flavor) {
    let evict = |target: &mut Client| {
        target.run(format!("APPROX.EVICT KEYS 20 POLICY random MATCH {MOVING_TAG}*"));
        assert_none_evicted_early(target);
    };
    assert_no_stumps(flavor, |_| {}, evict);
}

fn assert_none_evicted_early(target: &mut Client) {
    let evicted = target.info("approx_evicted_keys") - PROBE_EVICTIONS;
    let has_slot = target.try_run(["EXISTS", MOVING_TAG]).is_ok();
    assert!(has_slot || evicted == 0, "{evicted} keys were evicted before the slot had arrived");
}

/// Migrates a slot in the server's atomic way, while the source appends to each key. `prepare` and
/// `meanwhile` get the target.
fn assert_no_stumps(
    flavor: Flavor,
    prepare: impl Fn(&mut Client),
    meanwhile: impl Fn(&mut Client),
) -> Option<Shards> {
    if !flavor.has_redis(8, 4) && !flavor.has_valkey(9, 0) {
        return None;
    }
    let mut shards = Shards::start(Launch::new(flavor).config("latency-tracking no"));
    let method = shards.methods().into_iter().find(|&method| method != Method::Classic).unwrap();
    let [source, target] = &mut shards.clients;
    source.fill(MOVING_TAG, 0..KEYS, VALUE_BYTES);
    target.fill(HOME_TAGS[1], 0..2 * KEYS, 1000);
    // The module waits two seconds after a node has started.
    wait_until("the target may evict", || {
        let job = target.try_run(format!("APPROX.EVICT KEYS 1 MATCH {}*", HOME_TAGS[1]));
        job.is_ok_and(|job| job.count("keys") == 1)
    });
    prepare(target);

    shards.begin_migration(method);
    // The source keeps these for the target until the snapshot has been loaded there.
    let appends = (0..KEYS).map(|n| format!("APPEND {MOVING_TAG}{n} x"));
    let depth = shards.pipeline_depth();
    let replies = shards.clients[0].try_all(depth, appends);
    let appended: Vec<_> = (0..KEYS).zip(replies).filter(|(_, reply)| reply.is_ok()).collect();
    if appended.is_empty() {
        note_skipped("the machine was so busy that the slot moved before the first write");
    }
    wait_until("the slot has moved", || {
        meanwhile(&mut shards.clients[1]);
        shards.advance_migration()
    });

    let reads = appended.iter().map(|(n, _)| format!("STRLEN {MOVING_TAG}{n}"));
    let lengths = shards.clients[1].run_all(reads);
    let count = |bytes: usize| lengths.iter().filter(|reply| reply.int() == bytes as u64).count();
    let (whole, gone) = (count(VALUE_BYTES + 1), count(0));
    assert!(whole + gone == lengths.len(), "{} of {KEYS} values are stumps", count(1));
    Some(shards)
}
