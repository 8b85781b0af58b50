//! No OOM reply where the server's own eviction would have made room.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;

use approx_harness::{Flavor, module_path, pause_ms, wait_until};

use crate::site::{Site, set};
use crate::support::{MB, assert_has, db_size};

on_every_server!(
    large_values_fit,
    a_large_transaction_fits,
    writes_follow_a_large_script,
    writes_follow_a_lowered_limit,
    the_true_limit_is_what_is_seen_and_saved,
    a_value_that_can_never_fit_evicts_nothing,
    an_unfinished_upload_costs_no_keys_and_no_writes,
    a_slow_reader_does_not_drain_the_cache,
    protected_keys_still_meet_the_limit,
    the_internal_command_refuses_clients,
);

const LIMIT: u64 = 24 * MB;

fn full(flavor: Flavor, more: &str) -> Site {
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
            assert!(room_made < size * 5 / 4 + LIMIT / 8, "{more}: {evicted} for {size}");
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
        assert!(site.client.info("approx_maxmemory_raises") > 0, "one command evicted it all");
        wait_until_within(&mut site, 6 * MB);
        assert_eq!(site.client.run("EXISTS n:1999").int(), 1);
    }
}

fn the_true_limit_is_what_is_seen_and_saved(flavor: Flavor) {
    let mut site = full(flavor, "");
    let replies = site.client.run_all([
        "CONFIG SET maxmemory 6mb",
        "SET a 1",
        "CONFIG GET maxmemory",
        "SET a 2",
        "INFO memory",
        "SET a 3",
        "CONFIG REWRITE",
        "SET a 4",
        "MODULE UNLOAD approx",
        "CONFIG GET maxmemory",
    ]);
    assert_eq!([2, 9].map(|at| replies[at].field("maxmemory").text()), ["6291456"; 2]);
    assert_has(&replies[4].text(), "maxmemory:6291456");
    assert_has(&fs::read_to_string(site.server.path("redis.conf")).unwrap(), "maxmemory 6mb");
    site.client.run("CONFIG SET maxmemory 0");
    site.client.run(["MODULE", "LOAD", module_path().to_str().unwrap()]);
}

fn a_value_that_can_never_fit_evicts_nothing(flavor: Flavor) {
    let mut site = full(flavor, "");
    let keys = db_size(&mut site.client);
    assert_has(&site.client.refusal(set("giant", LIMIT as usize)), "OOM");
    assert!(db_size(&mut site.client) > keys * 99 / 100);
}

fn an_unfinished_upload_costs_no_keys_and_no_writes(flavor: Flavor) {
    let mut site = full(flavor, "");
    let keys = db_size(&mut site.client);
    let mut uploader = UnixStream::connect(site.server.path("socket")).unwrap();
    write!(uploader, "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$8000000\r\n{}", "v".repeat(7_000_000))
        .unwrap();
    wait_until("it has arrived", || site.client.info("used_memory") > LIMIT);
    assert_eq!(site.refusals(1, small_writes("n:", 500)), 0);
    assert!(db_size(&mut site.client) > keys * 97 / 100);
    drop(uploader);
    wait_until_within(&mut site, LIMIT);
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
    pause_ms(200);
    assert!(refused > 0, "the replies never filled the headroom");
    assert!(db_size(&mut site.client) > keys * 97 / 100);
}

fn protected_keys_still_meet_the_limit(flavor: Flavor) {
    let mut site = full(flavor, "approx.protect keep:*");
    assert!(site.refusals(256, small_writes("keep:", 100_000)) > 20_000);
    // The limit may have been raised while other keys were still going: by two headrooms at most.
    let used = site.client.info("used_memory");
    assert!(used < LIMIT + LIMIT * 22 / 100, "{used} bytes");
    assert_has(&site.client.refusal("SET keep:more v"), "OOM");
}

fn the_internal_command_refuses_clients(flavor: Flavor) {
    assert_has(&Site::empty(flavor, "").client.refusal("APPROX.MAKEROOM"), "internal");
}
