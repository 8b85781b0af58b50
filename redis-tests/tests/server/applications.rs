//! What works under the server's own eviction works under the module's.

use approx_harness::{Flavor, pause_ms, wait_until};

use crate::site::{MIXED, PAGE, PURE_CACHE, Site, set};
use crate::support::{MB, db_size, look_aside, wait_for_budget, wait_until_settled};

on_every_server!(
    a_write_of_any_size_can_be_read_back,
    the_latest_writes_of_a_flood_survive,
    a_small_tenant_of_a_large_server_keeps_its_latest_writes,
    keep_recent_sets_the_share,
    min_idle_holds_for_maxmemory,
    renewed_and_growing_keys_stay,
    a_large_value_in_steady_use_stays,
    a_hot_set_outlasts_a_crawl,
    expired_keys_go_first,
    a_value_larger_than_its_budget_goes_alone,
    it_goes_alone_when_a_flood_has_used_up_the_time_for_audits,
    queues_and_sessions_outlast_any_flood,
);

fn a_write_of_any_size_can_be_read_back(flavor: Flavor) {
    for config in [MIXED, PURE_CACHE] {
        let mut site = Site::warm(flavor, config);
        for (n, size) in [10, 4000, 20_000, 200_000, 600_000].repeat(8).into_iter().enumerate() {
            site.client.run(set(format!("fresh:{n}"), size));
            site.serve(300);
            assert_eq!(site.client.run(format!("STRLEN fresh:{n}")).int(), size as u64);
        }
        // On a busy machine a slice can end early, and the server then evicts a few keys for a read.
        let [native, ours] =
            ["evicted_keys", "approx_evicted_keys"].map(|name| site.client.info(name));
        assert!(native * 100 <= ours, "the server's own policy took {native} keys");
    }
}

fn the_latest_writes_of_a_flood_survive(flavor: Flavor) {
    let mut site = Site::warm(flavor, MIXED);
    for round in 0..10 {
        site.client.fill(&format!("flood{round}:"), 0..5000, 300);
        // A large key, and then nearly a tenth of the limit in others.
        site.client.fill(&format!("large{round}:"), 0..1, 30_000);
        site.client.fill(&format!("last{round}:"), 0..500, PAGE);
        assert_eq!(
            site.present(&format!("large{round}:"), 1)
                + site.present(&format!("last{round}:"), 500),
            501
        );
    }
}

/// The tenant turns over many times within one tick of the history.
fn a_small_tenant_of_a_large_server_keeps_its_latest_writes(flavor: Flavor) {
    let mut site = Site::empty(flavor, "");
    site.client.run_all(["DEBUG POPULATE 300000", "SELECT 1", "APPROX.BUDGET SET t 200kb"]);
    for round in 0..10 {
        site.client.fill(&format!("flood{round}:"), 0..700, 400);
        site.client.fill(&format!("last{round}:"), 0..15, 1000);
        wait_for_budget(&mut site.client, "*", 200 << 10);
        assert_eq!(site.present(&format!("last{round}:"), 15), 15);
    }
}

fn keep_recent_sets_the_share(flavor: Flavor) {
    let kept = ["0", "40"].map(|percent| {
        let mut site = Site::warm(flavor, MIXED);
        site.client.run(["CONFIG", "SET", "approx.keep-recent", percent]);
        site.client.fill("large:", 0..50, 20_000);
        site.client.fill("after:", 0..1200, PAGE);
        site.present("large:", 50)
    });
    assert!(kept[0] < 25 && kept[1] == 50, "{kept:?}");
}

fn min_idle_holds_for_maxmemory(flavor: Flavor) {
    let mut site = Site::empty(flavor, "approx.maxmemory 4mb\napprox.min-idle 600000");
    site.client.fill("k:", 0..6000, PAGE);
    wait_until("it is stuck", || {
        site.client.info_text("approx_overall.state") == "only_young_keys"
    });
    assert_eq!(db_size(&mut site.client), 6000);
    site.client.run("CONFIG SET approx.min-idle 1");
    wait_until("it evicts", || db_size(&mut site.client) < 4000);
}

fn renewed_and_growing_keys_stay(flavor: Flavor) {
    for config in [MIXED, PURE_CACHE] {
        let mut site = Site::warm(flavor, config);
        site.client.fill("lease:", 0..100, 2000);
        let job = "j".repeat(500);
        for round in 0..100 {
            site.client.run_all((0..100).map(|n| format!("PEXPIRE lease:{n} 600000")));
            site.client.run_all([
                format!("RPUSH jobs {job}"),
                format!("SADD tag {job}{round}"),
                format!("XADD events * job {job}"),
            ]);
            site.serve(300);
        }
        let lengths = site.client.run_all(["LLEN jobs", "SCARD tag", "XLEN events"]);
        assert!(lengths.iter().all(|length| length.int() == 100), "{lengths:?}");
        assert_eq!(site.present("lease:", 100), 100);
    }
}

fn a_large_value_in_steady_use_stays(flavor: Flavor) {
    let mut site = Site::warm(flavor, MIXED);
    site.client.run(set("report", 400_000));
    for _ in 0..50 {
        site.serve(400);
        assert!(!site.client.run("GET report").is_nil());
    }
}

fn a_hot_set_outlasts_a_crawl(flavor: Flavor) {
    let mut site = Site::warm(flavor, MIXED);
    look_aside(&mut site.client, (0..50_000).map(|n| format!("crawl:{n}")), PAGE);
    let kept = site.present("page:", 400);
    assert!(kept >= 380, "{kept}");
}

fn expired_keys_go_first(flavor: Flavor) {
    for budget in ["approx.maxmemory 8mb", "approx.budgets \"b 6500kb POLICY lru\""] {
        let mut site = Site::empty(flavor, &format!("appendonly yes\n{budget}"));
        site.client.run("DEBUG SET-ACTIVE-EXPIRE 0");
        site.client.fill("live:", 0..4500, PAGE);
        site.client.fill("dead:", 0..1000, PAGE);
        site.client.run_all((0..1000).map(|n| format!("PEXPIRE dead:{n} 200")));
        // Asking whether a key has expired would delete it.
        pause_ms(300);
        for round in 0.. {
            site.client.fill(&format!("new{round}:"), 0..20, PAGE);
            if site.client.info("expired_keys") + site.client.info("approx_evicted_keys") >= 700 {
                break;
            }
        }
        let evicted = site.client.info("approx_evicted_keys");
        assert!(evicted < 140, "{budget}: {evicted} live keys went");
    }
}

fn a_value_larger_than_its_budget_goes_alone(flavor: Flavor) {
    let giant = "g".repeat(6 * MB as usize);
    let writes: [&[&str]; 4] = [
        &["SET", "new", &giant],
        &["SET", "page:0", &giant],
        &["SETRANGE", "sparse", "6000000", "x"],
        &["HSET", "hash", "a", "1", "b", &giant],
    ];
    for budget in
        ["approx.maxmemory 5mb", "approx.budgets \"b 4mb\"", "approx.budgets \"b 4mb POLICY lfu\""]
    {
        let mut site = Site::warm(flavor, budget);
        for write in writes {
            site.serve(200);
            let before = db_size(&mut site.client);
            site.client.run(write.to_vec());
            wait_until("it has gone", || site.client.run(["EXISTS", write[1]]).int() == 0);
            wait_until_settled(&mut site.client);
            let after = db_size(&mut site.client);
            assert!(after > before * 95 / 100, "{budget}, {}: {before} to {after}", write[0]);
        }
    }
}

fn it_goes_alone_when_a_flood_has_used_up_the_time_for_audits(flavor: Flavor) {
    let giant = set("giant", 8 * MB as usize);
    for _ in 0..3 {
        let mut site = Site::empty(flavor, "approx.maxmemory 5mb");
        // Each of them makes an audit dearer.
        let mut idle: Vec<_> = (0..100).map(|_| site.server.client()).collect();
        idle.iter_mut().for_each(|client| drop(client.run("PING")));
        site.client.fill("page:", 0..8000, PAGE);
        let before = db_size(&mut site.client);
        site.client.run(giant.clone());
        wait_until("it has gone", || site.client.run("EXISTS giant").int() == 0);
        let after = db_size(&mut site.client);
        // The flood itself may still be paid for, by up to what the buffers held.
        assert!(after > before * 3 / 4, "{before} to {after}");
    }
}

fn queues_and_sessions_outlast_any_flood(flavor: Flavor) {
    for safeguard in ["approx.protect \"session:* queue:*\"", "approx.volatile-only yes"] {
        let mut site = Site::empty(flavor, &format!("{MIXED}\n{safeguard}"));
        site.client.fill("session:", 0..500, 2000);
        site.client.run_all((0..500).map(|n| format!("RPUSH queue:mail {n}")));
        let value = "v".repeat(PAGE);
        site.client.run_all((0..40_000).map(|n| format!("SET page:{n} {value} EX 3600")));
        assert_eq!(
            (site.present("session:", 500), site.client.run("LLEN queue:mail").int()),
            (500, 500)
        );
        assert_eq!(site.client.info("approx_warnings"), 0);
    }
}
