//! No OOM reply where the server's own eviction would have made room.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;

use approx_harness::{Flavor, wait_until};

use crate::caching_client::{CachingClient, Value};
use crate::site::{Site, set};
use crate::support::{MB, assert_has, db_size, lone_node, wait_for_cluster, wait_until_settled};

on_every_server!(
    large_values_fit,
    a_large_transaction_fits,
    writes_follow_a_large_script,
    writes_follow_a_lowered_limit,
    maxmemory_is_never_changed,
    an_eviction_is_no_hit_and_no_miss,
    a_value_that_can_never_fit_evicts_nothing,
    a_value_that_protected_keys_leave_no_room_for_evicts_nothing,
    a_command_that_may_not_run_evicts_nothing,
    a_redirected_command_evicts_nothing,
    an_unfinished_upload_costs_no_writes,
    a_waiting_client_gets_its_invalidations,
    an_eviction_ahead_of_a_transaction_aborts_its_watch,
    a_woken_worker_has_room,
    a_write_held_by_a_pause_has_room,
    a_slow_reader_does_not_drain_the_cache,
    protected_keys_still_meet_the_limit,
    the_internal_command_refuses_clients,
);

pub const LIMIT: u64 = 24 * MB;

pub fn full(flavor: Flavor, more: &str) -> Site {
    let config =
        format!("maxmemory {LIMIT}\nmaxmemory-policy noeviction\napprox.maxmemory 90%\n{more}");
    let mut site = Site::empty(flavor, &config);
    site.client.fill("k:", 0..70_000, 300);
    assert!(site.client.info("approx_evicted_keys") > 0);
    site
}

fn small_writes(prefix: &str, count: u64) -> impl Iterator<Item = [String; 3]> {
    (0..count).map(move |n| set(format!("{prefix}{n}"), 300))
}

#[track_caller]
fn wait_until_within(site: &mut Site, limit: u64) {
    wait_until("memory is within the limit", || site.client.info("used_memory") <= limit);
    assert_eq!(site.client.config("maxmemory"), limit.to_string());
}

fn large_values_fit(flavor: Flavor) {
    for more in
        ["", "appendonly yes", "approx.maxmemory 100%", "approx.policy random", "io-threads 2"]
    {
        let mut site = full(flavor, more);
        for (round, percent) in [8, 15, 30].into_iter().enumerate() {
            let (size, before) = (LIMIT * percent / 100, site.client.info("approx_evicted_bytes"));
            assert_eq!(site.refusals(1, [set("large", size as usize)]), 0, "{more}: {percent}%");
            wait_until_within(&mut site, LIMIT);
            let evicted = site.client.info("approx_evicted_bytes") - before;
            // The lot can fall on the large value itself, whose bytes then count as evicted.
            let kept = site.client.run("DEL large").int() == 1;
            assert!(kept || more.ends_with("random"), "{more}: {percent}% was evicted");
            let room_made = if kept { evicted } else { evicted - size };
            // The server sets a buffer of the same size aside, which its own eviction pays for too.
            assert!(room_made < size * 5 / 2 + LIMIT / 50, "{more}: {evicted} for {size}");
            assert_eq!(site.refusals(256, small_writes(&format!("n{round}:"), 30_000)), 0);
        }
        assert!(site.client.info("approx_evicted_ahead_keys") > 0);
    }
}

fn a_large_transaction_fits(flavor: Flavor) {
    let mut site = full(flavor, "");
    site.client.run("MULTI");
    assert_eq!(site.refusals(16, (0..2000).map(|n| set(format!("t:{n}"), 3000))), 0);
    assert_eq!(site.client.run("EXEC").items().len(), 2000);
    assert_eq!(site.refusals(1, small_writes("n:", 100)), 0);
    assert!(db_size(&mut site.client) > 30_000);
}

fn writes_follow_a_large_script(flavor: Flavor) {
    let mut site = full(flavor, "");
    let script =
        "local v = string.rep('v', 900) for i = 1, 7000 do redis.call('SET', ARGV[1] .. i, v) end";
    for round in 0..3 {
        let large = ["EVAL", script, "0", &format!("s{round}:")].map(String::from).to_vec();
        let commands = [large].into_iter().chain(small_writes("n:", 200).map(Vec::from));
        assert_eq!(site.refusals(256, commands), 0);
        wait_until_within(&mut site, LIMIT);
    }
}

fn writes_follow_a_lowered_limit(flavor: Flavor) {
    for level in ["90%", "21mb"] {
        let mut site = full(flavor, &format!("approx.maxmemory {level}"));
        let lowering = ["CONFIG", "SET", "maxmemory", "6mb"].map(String::from).to_vec();
        let commands = [lowering].into_iter().chain(small_writes("n:", 2000).map(Vec::from));
        assert_eq!(site.refusals(50, commands), 0);
        wait_until_within(&mut site, 6 * MB);
        assert_eq!(site.client.run("EXISTS n:1999").int(), 1);
    }
}

fn maxmemory_is_never_changed(flavor: Flavor) {
    let mut site = full(flavor, "");
    let _uploader = start_upload(&mut site);
    let commands = [
        "SET a 1",
        "MULTI",
        "SET a 2",
        "CONFIG GET maxmemory",
        "EXEC",
        "CONFIG REWRITE",
        "MULTI",
        "SET a 3",
        "EXEC",
    ];
    let replies = site.client.run_all(commands);
    assert_eq!(replies[4].items()[1].field("maxmemory").text(), LIMIT.to_string());
    assert_has(&fs::read_to_string(site.server.path("redis.conf")).unwrap(), "maxmemory 24mb");
    assert!(!site.client.info_section("commandstats").contains_key("cmdstat_config|set"));
}

fn an_eviction_is_no_hit_and_no_miss(flavor: Flavor) {
    let mut site = full(flavor, "");
    site.client.run(set("large", 4 * MB as usize));
    assert_eq!(["keyspace_hits", "keyspace_misses"].map(|name| site.client.info(name)), [0, 0]);
}

fn a_value_that_can_never_fit_evicts_nothing(flavor: Flavor) {
    let mut site = full(flavor, "");
    let keys = db_size(&mut site.client);
    assert_has(&site.client.refusal(set("giant", LIMIT as usize)), "OOM");
    assert!(db_size(&mut site.client) > keys * 99 / 100);
}

fn a_value_that_protected_keys_leave_no_room_for_evicts_nothing(flavor: Flavor) {
    let mut site = full(flavor, "approx.protect keep:*");
    site.client.fill("keep:", 0..18_000, 900);
    let keys = db_size(&mut site.client);
    assert_has(&site.client.refusal(set("large", 7 * MB as usize)), "OOM");
    assert!(db_size(&mut site.client) > keys - 300);
}

fn a_command_that_may_not_run_evicts_nothing(flavor: Flavor) {
    let users = "user reader on nopass ~* +get\nuser tenant on nopass ~own:* +@all";
    let mut site = full(flavor, users);
    let large = "v".repeat(4 * MB as usize);
    for (user, command) in [
        ("reader", vec!["SET", "k", &large]),
        ("tenant", vec!["SET", "k", &large]),
        ("default", vec!["NOSUCHCOMMAND", "k", &large]),
        ("default", vec!["SETNX", "k", &large, "extra"]),
    ] {
        let mut client = site.server.client();
        client.run(["AUTH", user, "x"]);
        assert!(!client.refusal(command).contains("OOM"));
    }
    site.client.run(["PUBLISH", "nobody", &large]);
    assert_eq!(site.client.info("approx_evicted_ahead_keys"), 0);
}

fn a_redirected_command_evicts_nothing(flavor: Flavor) {
    let config = "cluster-require-full-coverage no\nmaxmemory 24mb\napprox.maxmemory 90%";
    let (_server, mut client) = lone_node(flavor, "0 8000", config);
    wait_for_cluster(&mut client, "ok");
    wait_until("it is full", || {
        client.try_all(256, small_writes("{b}:", 70_000));
        client.info("approx_evicted_keys") > 0 && client.info("used_memory") < LIMIT * 92 / 100
    });
    let evicted = client.info("approx_evicted_ahead_keys");
    assert_has(&client.refusal(set("{a}", 4 * MB as usize)), "CLUSTERDOWN");
    assert_eq!(client.info("approx_evicted_ahead_keys"), evicted);
    client.run(set("{b}", 4 * MB as usize));
}

fn start_upload(site: &mut Site) -> UnixStream {
    let mut uploader = UnixStream::connect(site.server.path("socket")).unwrap();
    write!(uploader, "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$8000000\r\n{}", "v".repeat(7_000_000))
        .unwrap();
    wait_until("it has arrived", || site.client.info("used_memory") > LIMIT);
    uploader
}

fn an_unfinished_upload_costs_no_writes(flavor: Flavor) {
    let mut site = full(flavor, "");
    let (keys, _uploader) = (db_size(&mut site.client), start_upload(&mut site));
    site.client.run("GET k:69999");
    assert!(db_size(&mut site.client) > keys * 99 / 100, "a read made room");
    assert_eq!(site.refusals(1, small_writes("n:", 500)), 0);
    assert!(site.client.info("used_memory") > LIMIT * 98 / 100, "it evicted more than it had to");
}

fn a_waiting_client_gets_its_invalidations(flavor: Flavor) {
    check_invalidations(flavor, "CLIENT TRACKING on");
    check_invalidations(flavor, "CLIENT TRACKING on NOLOOP");
}

fn an_eviction_ahead_of_a_transaction_aborts_its_watch(flavor: Flavor) {
    for mode in ["CLIENT TRACKING off", "CLIENT TRACKING on NOLOOP"] {
        let mut site = full(flavor, "");
        let watch = [vec!["WATCH".into()], site.client.keys("k:*77")].concat();
        let mut client = CachingClient::connect(&site.server, &["HELLO 3", mode]);
        client.run(&watch);
        let commands =
            [vec!["MULTI".into()], set("large", 6 * MB as usize).into(), vec!["EXEC".into()]];
        commands.iter().for_each(|command| client.send(command));
        assert_eq!([(); 3].map(|()| client.receive())[2], Value::Nil, "{mode}");
    }
}

fn check_invalidations(flavor: Flavor, mode: &str) {
    let mut site = full(flavor, "");
    let mut tracking = CachingClient::connect(&site.server, &["HELLO 3", mode]);
    let keys = site.client.keys("k:*5");
    keys.iter().for_each(|key| tracking.read_and_cache(key));
    assert_eq!(tracking.run(&set("large", 4 * MB as usize)).error(), None);
    let left = site.client.keys("k:*5");
    tracking.run(&["GET", "large"]);
    tracking.catch_up();
    tracking.cache.retain(|key, value| !value.text().is_empty() && !left.contains(key));
    assert!(
        left.len() < keys.len() && tracking.cache.is_empty(),
        "{} are stale",
        tracking.cache.len()
    );
}

fn a_woken_worker_has_room(flavor: Flavor) {
    for in_transaction in [false, true] {
        let mut site = full(flavor, "");
        let mut workers = [site.server.client(), site.server.client()];
        workers.iter_mut().for_each(|worker| worker.send("BLMOVE jobs working LEFT RIGHT 0"));
        wait_until("both are blocked", || site.client.info("blocked_clients") == 2);
        let job = "v".repeat(MB as usize);
        let commands = [vec!["MULTI"], vec!["RPUSH", "jobs", &job, &job], vec!["EXEC"]];
        site.client.run_all(commands[if in_transaction { 0..3 } else { 1..2 }].to_vec());
        workers.iter_mut().for_each(|worker| drop(worker.receive().unwrap()));
    }
}

fn a_write_held_by_a_pause_has_room(flavor: Flavor) {
    for pause_ms in [600, 60_000] {
        let mut site = full(flavor, "");
        let mut writer = site.server.client();
        site.client.run(format!("CLIENT PAUSE {pause_ms} WRITE"));
        writer.send(set("large", 4 * MB as usize));
        if pause_ms > 1000 {
            wait_until("it is held", || site.client.info("blocked_clients") == 1);
            site.client.run("CLIENT UNPAUSE");
        }
        assert!(writer.receive().is_ok(), "after a pause of {pause_ms} ms");
    }
}

fn a_slow_reader_does_not_drain_the_cache(flavor: Flavor) {
    let mut site = full(flavor, "approx.protect list");
    site.client.run(["RPUSH", "list", &"v".repeat(8000)]);
    let (keys, mut reader) = (db_size(&mut site.client), site.server.client());
    let mut refused = 0;
    for n in 0..2000 {
        reader.send("LRANGE list 0 -1");
        refused += site.refusals(1, [set(format!("n:{n}"), 300)]);
    }
    wait_until_settled(&mut site.client);
    assert!(refused > 0, "the replies never filled the headroom");
    assert!(db_size(&mut site.client) > keys * 97 / 100);
}

fn protected_keys_still_meet_the_limit(flavor: Flavor) {
    let mut site = full(flavor, "approx.protect keep:*");
    assert!(site.refusals(256, small_writes("keep:", 100_000)) > 20_000);
    // As under the server's own policies, only the last write and the clients' buffers can pass it.
    let used = site.client.info("used_memory");
    assert!(used < LIMIT + LIMIT / 100, "{used} bytes");
    // The pipeline's buffers have been freed since, which leaves room for a few small writes.
    assert_has(&site.client.refusal(set("keep:more", MB as usize / 2)), "OOM");
}

fn the_internal_command_refuses_clients(flavor: Flavor) {
    assert_has(&Site::empty(flavor, "").client.refusal("APPROX.MAKEROOM"), "internal");
}
