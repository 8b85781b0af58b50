//! Named budgets.

use approx_harness::{Client, Flavor, pause_ms, wait_until};
use rand::prelude::*;

use crate::support::{
    MB, assert_has, assert_no_more_evictions, db_size, start, wait_for_budget, wait_for_cron,
    wait_until_settled,
};

on_every_server!(
    growing_collections_stay_near_the_limit,
    keys_that_were_just_read_outlast_the_rest,
    a_tenant_settles_and_its_neighbours_are_safe,
    a_sparse_tenant_settles,
    a_hundred_budgets_settle,
    the_size_corrects_itself,
    growth_in_place_is_caught,
    one_huge_deletion_makes_room,
    a_volatile_budget_follows_expiries,
    overlapping_budgets_all_hold,
    a_stuck_budget_rests_and_says_why,
    the_rate_limit_holds,
    info_is_plain_whatever_the_name,
);

fn a_tenant_settles_and_its_neighbours_are_safe(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("other:", 0..20_000, 400);
    client.fill("t:keep:", 0..1000, 400);
    client.run_all([
        "SELECT 1",
        "SET t:elsewhere v",
        "SELECT 0",
        "APPROX.PROTECT ADD t:keep:*",
        "APPROX.BUDGET SET t 8mb MATCH t:*",
    ]);
    client.fill("t:", 0..180_000, 400);
    wait_for_budget(&mut client, "t:*", 8 * MB);
    assert_eq!((client.keys("other:*").len(), client.keys("t:keep:*").len()), (20_000, 1000));
    assert_eq!(client.run("APPROX.SIZE DB 1").count("keys"), 1);
    // A count that ran during the flood can be a little off, until the next one.
    wait_until("the size is within 2%", || {
        let listed = &client.run("APPROX.BUDGET LIST").items()[0];
        assert_eq!(listed.field("policy").text(), "adaptive");
        listed.count("bytes").abs_diff(client.usage("t:*")) <= 8 * MB / 50
    });

    wait_until_settled(&mut client);
    let sampled = client.info("approx_sampled_keys");
    wait_for_cron(&mut client);
    assert_eq!(client.info("approx_sampled_keys"), sampled, "a settled evictor still samples");
}

fn a_sparse_tenant_settles(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("DEBUG POPULATE 450000");
    client.run("APPROX.BUDGET SET t 2mb MATCH t:* POLICY lru");
    client.fill("t:", 0..45_000, 400);
    wait_for_budget(&mut client, "t:*", 2 * MB);
    assert_eq!(db_size(&mut client) - client.keys("t:*").len() as u64, 450_000);
}

fn a_hundred_budgets_settle(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let policies = ["lru", "lfu", "2q", "adaptive", "random", "first"];
    client.run_all(
        (0..100).map(|n| {
            format!("APPROX.BUDGET SET b{n} 100kb MATCH t{n}:* POLICY {}", policies[n % 6])
        }),
    );
    let value = "v".repeat(400);
    client.run_all((0..200_000).map(|n| format!("SET t{}:{n} {value}", n % 100)));
    (0..100).for_each(|n| wait_for_budget(&mut client, &format!("t{n}:*"), 102_400));
}

fn the_size_corrects_itself(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("APPROX.BUDGET SET t 1mb MATCH t:*");
    type Disturb = fn(&mut Client, Vec<String>);
    let disturbances: [Disturb; 7] = [
        |client, keys| drop(client.run_all(keys.iter().skip(200).map(|key| format!("DEL {key}")))),
        |client, keys| {
            drop(client.run_all(keys.iter().skip(200).map(|key| format!("PEXPIRE {key} 1"))))
        },
        |client, keys| {
            // A budget near its level may rightly take a key after KEYS has listed it.
            let renames = keys.iter().skip(200).map(|key| format!("RENAME {key} out:{key}"));
            let gone = client.try_all(64, renames).into_iter().filter(Result::is_err).count();
            assert!(gone < keys.len() / 10, "{gone} of {} had gone", keys.len());
        },
        |client, keys| drop(client.run_all(keys.iter().map(|key| format!("SET {key} v")))),
        |client, keys| {
            drop(client.run_all(keys.iter().skip(200).map(|key| format!("MOVE {key} 2"))))
        },
        |client, _| drop(client.run("FLUSHDB")),
        |client, _| drop(client.run("SWAPDB 0 1")),
    ];
    for (round, disturb) in disturbances.into_iter().enumerate() {
        client.fill(&format!("t:{round}:"), 0..10_000, 400);
        wait_for_budget(&mut client, "t:*", MB);
        wait_until_settled(&mut client);
        let keys = client.keys("t:*");
        disturb(&mut client, keys);
        wait_until("the size is right again", || {
            client.info("approx_budget_t.used").abs_diff(client.usage("t:*")) < 10_000
        });
        let evicted = client.info("approx_evicted_keys");
        client.fill(&format!("t:room{round}:"), 0..1200, 400);
        assert_no_more_evictions(&mut client, evicted);
    }

    client.run("SELECT 3");
    client.fill("t:swapped:", 0..10_000, 400);
    client.run_all(["SWAPDB 0 3", "SELECT 0"]);
    wait_for_budget(&mut client, "t:*", MB);
    client.fill("out:", 0..5000, 400);
    client.run_all((0..5000).map(|n| format!("RENAME out:{n} t:renamed:{n}")));
    wait_for_budget(&mut client, "t:*", MB);
}

fn one_huge_deletion_makes_room(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"t 8mb\"");
    client.fill("t:", 0..200_000, 10);
    wait_for_budget(&mut client, "*", 8 * MB);
    let (keys, evicted) = (client.keys("*"), client.info("approx_evicted_keys"));
    assert!(keys.len() > 70_000, "more than the module's queue of changes holds");
    client.run([vec!["DEL".into()], keys].concat());
    client.fill("new:", 0..13_000, 400);
    assert_no_more_evictions(&mut client, evicted);
}

fn growth_in_place_is_caught(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("APPROX.BUDGET SET t 2mb MATCH t:*");
    client.run_all((0..2000).map(|n| format!("RPUSH t:{n} v")));
    wait_until("the scope is counted", || client.info("approx_budget_t.keys") == 2000);
    let value = "v".repeat(1000);
    client.run_all((0..20_000).map(|n| format!("RPUSHX t:{} {value}", n % 2000)));
    wait_for_budget(&mut client, "t:*", 2 * MB);
}

fn a_volatile_budget_follows_expiries(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("APPROX.BUDGET SET v 500kb VOLATILE DB ALL POLICY ttl");
    client.fill("lasting:", 0..5000, 400);
    client.fill("t:", 0..5000, 400);
    assert_no_more_evictions(&mut client, 0);
    client.run_all((0..5000).map(|n| format!("EXPIRE t:{n} {}", 1000 + n)));
    wait_for_budget(&mut client, "t:*", 512_000);
    assert_eq!(client.keys("lasting:*").len(), 5000);
}

fn overlapping_budgets_all_hold(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run_all([
        "APPROX.BUDGET SET outer 2mb MATCH t:*",
        "APPROX.BUDGET SET inner 500kb MATCH t:in:*",
    ]);
    client.fill("t:in:", 0..10_000, 400);
    wait_for_budget(&mut client, "t:in:*", 512_000);
    let inspected = client.keys("t:in:*").remove(0);
    assert_eq!(
        client.run(["APPROX.INSPECT", &inspected]).field("budgets").texts(),
        ["outer", "inner"]
    );
    client.fill("t:out:", 0..10_000, 400);
    wait_for_budget(&mut client, "t:*", 2 * MB);
    assert!(client.usage("t:in:*") <= 512_000);

    assert_eq!([0, 1].map(|_| client.run("APPROX.BUDGET DEL outer").int()), [1, 0]);
    let evicted = client.info("approx_evicted_keys");
    client.fill("t:more:", 0..10_000, 400);
    assert_no_more_evictions(&mut client, evicted);
}

fn a_stuck_budget_rests_and_says_why(flavor: Flavor) {
    let (server, mut client) = start(flavor, "approx.protect t:*");
    client.fill("t:", 0..50_000, 100);
    client.run_all(["APPROX.BUDGET SET t 1mb", "CONFIG SET approx.maxmemory 2mb"]);
    let states = ["approx_budget_t.state", "approx_overall.state"];
    wait_until("both are stuck", || {
        states.iter().all(|state| client.info_text(state) == "only_protected_keys")
    });
    let sampled = client.info("approx_sampled_keys");
    for n in 0..100 {
        client.fill("loose:", n * 20..(n + 1) * 20, 100);
        pause_ms(10);
    }
    // Evictions call for a recount, at 2% of the time. Without the rest it would be millions.
    assert!(client.info("approx_sampled_keys") - sampled < 400_000, "it keeps scanning");
    wait_until("what is not protected has gone", || db_size(&mut client) == 50_000);
    assert_eq!(
        server.log().matches("only protected keys are left").count(),
        2,
        "one line for each"
    );

    client.run_all(["CONFIG SET approx.maxmemory 0", "APPROX.PROTECT DEL t:*"]);
    wait_for_budget(&mut client, "*", MB);
}

fn the_rate_limit_holds(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.rate-limit 1000");
    client.fill("t:", 0..20_000, 100);
    let started = std::time::Instant::now();
    client.run("APPROX.BUDGET SET t 1kb");
    wait_until("it evicts", || client.info("approx_evicted_keys") >= 500);
    assert!(client.info("approx_evicted_keys") <= 1 + started.elapsed().as_millis() as u64);
}

fn info_is_plain_whatever_the_name(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    crate::support::plant_in_order(&mut client, "k:", 3000);
    client.run(["APPROX.BUDGET", "SET", "a:b,c=d\r\n# x", "100kb", "POLICY", "lru"]);
    wait_for_budget(&mut client, "*", 102_400);
    let name = "approx_budget_a%3Ab%2Cc%3Dd%0D%0A%23%20x";
    assert!(client.info(&format!("{name}.evicted_keys")) > 2000);
    let ages = ["p10", "p50", "p99"]
        .map(|quantile| client.info(&format!("{name}.victim_idle_ms_{quantile}")));
    assert!(ages.is_sorted() && ages[0] > 60_000 && ages[2] < 200_000_000, "{ages:?}");
    let info = client.run("INFO approx").text();
    assert_has(&info, "approx_sample_latency_us:p10=");
    for line in info.lines().skip(1).filter(|line| !line.is_empty()) {
        let (name, value) = line.split_once(':').unwrap();
        assert!(
            name.starts_with("approx_") && !line.contains(' ') && !value.contains(':'),
            "{line}"
        );
    }
}

fn growing_collections_stay_near_the_limit(flavor: Flavor) {
    std::thread::scope(|threads| {
        for verb in ["RPUSH g:#", "HSET g:# @", "XADD g:# * f", "ZADD g:# @", "APPEND g:#"] {
            threads.spawn(move || grow_under_a_budget(flavor, verb));
        }
    });
}

/// Writes four times the limit into fifty keys. In `verb`, `#` is a key's number and `@` a write's.
fn grow_under_a_budget(flavor: Flavor, verb: &str) {
    const LIMIT: u64 = 3 * MB;
    let (_server, mut client) = start(flavor, "approx.budgets \"g 3mb MATCH g:*\"");
    let mut rng = SmallRng::seed_from_u64(1);
    client.fill("other:", 0..20_000, 100);
    let usage = |client: &mut Client| -> u64 {
        let sizes = client.run_all((0..50).map(|n| format!("MEMORY USAGE g:{n} SAMPLES 0")));
        sizes.iter().filter(|size| !size.is_nil()).map(|size| size.int()).sum()
    };
    let mut peak = 0;
    for burst in 0..4 {
        for first in (burst * 7500..(burst + 1) * 7500).step_by(100) {
            client.run_all((first..first + 100).map(|n: u64| {
                let key = rng.random_range(0..50).to_string();
                format!("{} {n:0400}", verb.replace('#', &key).replace('@', &n.to_string()))
            }));
            peak = peak.max(usage(&mut client));
        }
        wait_until_settled(&mut client);
        let held = usage(&mut client);
        assert!((LIMIT * 85 / 100..=LIMIT).contains(&held), "{verb}: {held} bytes at rest");
    }
    // Growth in place is known only from a recount. One that waited for the end of a burst would
    // let the keys reach twice the limit.
    assert!(peak < LIMIT * 7 / 4, "{verb}: {peak} bytes during a burst");
}

fn keys_that_were_just_read_outlast_the_rest(flavor: Flavor) {
    let (mut read, mut lost) = (0, 0);
    for _ in 0..4 {
        let (_server, mut client) = start(flavor, "approx.maxmemory 11mb\napprox.policy lru");
        client.fill("k:", 0..10_500, 900);
        let replies = client.run_all((0..3500).map(|n| format!("STRLEN k:{n}")));
        let present = (0..).zip(replies).filter(|(_, length)| length.int() > 0);
        let exists: Vec<_> = present.map(|(n, _)| format!("EXISTS k:{n}")).collect();
        client.fill("new:", 0..1000, 900);
        read += exists.len();
        lost += client.run_all(exists).iter().filter(|reply| reply.int() == 0).count();
    }
    assert!(read > 4000 && lost <= 3, "{lost} of {read}");
}
