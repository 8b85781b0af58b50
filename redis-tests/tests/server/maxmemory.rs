//! `approx.maxmemory`, and the memory that must not count toward it.

use approx_harness::{Client, Flavor, Launch, wait_until};

use crate::support::{
    MB, assert_has, assert_near, assert_no_more_evictions, db_size, replica_of, start,
    wait_for_cron, wait_until_settled,
};

on_every_server!(
    a_flood_sees_no_oom,
    a_slow_reader_evicts_nothing,
    a_stalled_replica_evicts_nothing,
    a_rehash_evicts_nothing,
    lazy_freeing_evicts_nothing_more,
    volatile_only_spares_lasting_keys,
    a_volatile_policy_spares_lasting_keys,
    a_native_policy_is_warned_about,
);

/// Sets the limit to the present use and `room` more. Returns that use.
fn limit_to(client: &mut Client, room: u64) -> u64 {
    client.run("CONFIG SET approx.tracking yes");
    // Makes the history allocate its whole table.
    client.run_all((0..20_000).map(|n| format!("GET absent:{n}")));
    wait_for_cron(client);
    let used = client.info("used_memory");
    client.run(format!("CONFIG SET approx.maxmemory {}", used + room));
    used
}

fn a_flood_sees_no_oom(flavor: Flavor) {
    let (server, mut client) =
        start(flavor, "maxmemory 64mb\nmaxmemory-policy noeviction\napprox.maxmemory 90%");
    let value = "v".repeat(400);
    std::thread::scope(|threads| {
        for writer in 0..20 {
            let (mut client, value) = (server.client(), &value);
            threads.spawn(move || {
                let replies = client.try_all(
                    32,
                    (0..50_000).map(|n| ["SET".into(), format!("k:{writer}:{n}"), value.clone()]),
                );
                assert_eq!(replies.iter().find(|reply| reply.is_err()), None);
            });
        }
    });
    wait_until_settled(&mut client);
    let share = client.info("used_memory") as f64 / (64 * MB) as f64;
    assert!((0.80..=0.92).contains(&share), "{share}");
}

fn a_slow_reader_evicts_nothing(flavor: Flavor) {
    let (server, mut client) = start(flavor, "");
    client.fill("k:", 0..40_000, 400);
    limit_to(&mut client, MB);
    let mut reader = server.client();
    (0..100_000).for_each(|n| reader.send(format!("GET k:{}", n % 40_000)));
    wait_until("the replies pile up", || client.info("mem_clients_normal") > 30 * MB);
    assert_no_more_evictions(&mut client, 0);

    // Over the limit, it frees the excess and no more.
    client.fill("more:", 0..10_000, 400);
    wait_until_settled(&mut client);
    let keys = db_size(&mut client);
    if flavor.is_valkey() || flavor.has_redis(8, 6) {
        // These can hold replies by reference, so it can only take no more than the writes added.
        assert!((39_800..=42_000).contains(&keys), "{keys} keys are left");
    } else {
        assert_near(keys, 41_300, 0.02);
    }
}

fn a_stalled_replica_evicts_nothing(flavor: Flavor) {
    let primary =
        Launch::new(flavor).tcp().config("client-output-buffer-limit replica 0 0 0").start();
    let replica = replica_of(&primary, Launch::bare(flavor.binary()));
    let mut client = primary.client();
    client.fill("k:", 0..40_000, 400);
    limit_to(&mut client, 0);
    let data = client.info("used_memory")
        - client.info("mem_total_replication_buffers").saturating_sub(MB);
    client.run(format!("CONFIG SET approx.maxmemory {}", data + MB / 2));
    let (evicted, keys) = (client.info("approx_evicted_keys"), db_size(&mut client));
    replica.signal("STOP");
    let names = client.keys("k:*");
    let value = "w".repeat(400);
    // The kernel's socket buffers take in the first of it, up to tens of megabytes.
    wait_until("the replica's buffer is large", || {
        client.run_all(names.iter().map(|name| ["SET", name, &value]));
        client.info("mem_total_replication_buffers") > 30 * MB
    });
    assert_no_more_evictions(&mut client, evicted);

    client.run(format!("CONFIG SET approx.maxmemory {}", data / 2));
    wait_until("it evicts", || db_size(&mut client) < keys * 6 / 10);
    wait_until_settled(&mut client);
    assert!(db_size(&mut client) > keys * 4 / 10);
}

fn a_rehash_evicts_nothing(flavor: Flavor) {
    // Without active rehashing, both tables stay for as long as the test looks.
    let (_server, mut client) =
        start(flavor, "activerehashing no\napprox.tracking no\napprox.policy random");
    let mut keys = 250_000;
    client.fill("k:", 0..keys, 10);
    // Fills up to the step at which the table doubles, to learn what that takes.
    let (before, after) = loop {
        let before = client.info("used_memory");
        client.fill("k:", keys..keys + 500, 10);
        keys += 500;
        if client.info("used_memory") > before + 2 * MB {
            break (before, client.info("used_memory"));
        }
    };
    // The old table is half the size of the new one, and will go.
    let (growth, one_percent) = (after - before, after / 100);
    client.run(format!("CONFIG SET approx.maxmemory {}", before + growth * 6 / 10 + one_percent));
    assert_no_more_evictions(&mut client, 0);
}

fn lazy_freeing_evicts_nothing_more(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let members: Vec<_> = (0..30_000).map(|n| format!("member-{n}")).collect();
    for n in 0..40 {
        client.run([vec!["SADD".into(), format!("set:{n}")], members.clone()].concat());
    }
    let used = limit_to(&mut client, MB);
    client.run(format!("CONFIG SET approx.maxmemory {}", used / 2));
    wait_until("half has gone", || client.info("used_memory") <= used / 2);
    wait_until_settled(&mut client);
    assert!((18..=20).contains(&db_size(&mut client)), "{} sets are left", db_size(&mut client));

    let evicted = client.info("approx_evicted_keys");
    let value = "v".repeat(400);
    let writes = (0..5000).map(|n| format!("SET k:{n} {value}"));
    client.run_all(["FLUSHALL ASYNC".into()].into_iter().chain(writes));
    assert_no_more_evictions(&mut client, evicted);
}

fn volatile_only_spares_lasting_keys(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.volatile-only yes\napprox.maxmemory 8mb");
    client.fill("lasting:", 0..5000, 400);
    client.run("SELECT 4");
    let value = "v".repeat(400);
    client.run_all((0..50_000).map(|n| format!("SET k:{n} {value} EX 1000")));
    wait_until("memory is held", || client.info("used_memory") < 8 * MB + MB / 10);
    client.run("CONFIG SET approx.maxmemory 1mb");
    wait_until("it is stuck", || client.info_text("approx_overall.state") == "no_candidates");
    assert_eq!(client.run("APPROX.SIZE DB ALL SAMPLES ALL").count("keys"), 5000);
    client.run_all(["SELECT 0", "EXPIRE lasting:1 1000"]);
    wait_until("the one candidate has gone", || db_size(&mut client) == 4999);
}

fn a_volatile_policy_spares_lasting_keys(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "maxmemory 8mb\napprox.maxmemory 90%");
    client.fill("lasting:", 0..5000, 400);
    let value = "v".repeat(400);
    for policy in ["volatile-lru", "volatile-lfu", "volatile-ttl", "volatile-random", "allkeys-lru"]
    {
        client.run(["CONFIG", "SET", "maxmemory-policy", policy]);
        client.run_all((0..20_000).map(|n| format!("SET {policy}:{n} {value} EX 1000")));
        client.run(["SET", "large", &value.repeat(2000), "EX", "1000"]);
        assert_eq!(client.keys("lasting:*").len() == 5000, policy != "allkeys-lru", "{policy}");
    }
}

fn a_native_policy_is_warned_about(flavor: Flavor) {
    let (server, mut client) = start(flavor, "approx.maxmemory 90%\napprox.protect s:*");
    assert_eq!(client.info("approx_warning_percentage_without_maxmemory"), 1);
    client.run("CONFIG SET maxmemory 100mb");
    assert_eq!((client.info("approx_warnings"), client.info("approx_maxmemory")), (0, 90 * MB));
    client.run("CONFIG SET maxmemory-policy allkeys-lru");
    assert_eq!(client.info("approx_warning_native_policy_can_evict_protected_keys"), 1);
    assert_has(&server.log(), "can evict protected keys");
}
