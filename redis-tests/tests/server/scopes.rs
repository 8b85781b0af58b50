//! EXCEPT in every scope, and FRACTION as a goal of APPROX.EVICT.

use approx_harness::{Client, Flavor, Reply, wait_until};

use crate::support::{
    assert_has, assert_near, db_size, plant_in_order, plant_strings, start, wait_for_budget,
};

on_every_server!(
    a_fraction_is_of_the_scopes_unprotected_bytes,
    a_bad_fraction_changes_nothing,
    jobs_leave_out_every_exception,
    a_budget_leaves_out_its_exceptions,
    a_limit_for_each_prefix_leaves_out_its_exceptions,
    exceptions_outlast_a_restart,
    a_scope_has_at_most_64_exceptions,
);

const EXCEPTIONS: &str = "EXCEPT page:vip:* EXCEPT page:*:draft";

fn a_fraction_is_of_the_scopes_unprotected_bytes(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.protect page:kept:*");
    let pages = plant_strings(&mut client, "page:plain:", 3000);
    plant_strings(&mut client, "page:kept:", 2000);
    plant_strings(&mut client, "other:", 2000);
    let bytes: u64 = pages.iter().map(|page| page.bytes).sum();

    let cutoff = client.run("APPROX.CUTOFF FRACTION 0.25 MATCH page:* SAMPLES ALL");
    let preview = client.run("APPROX.EVICT FRACTION 0.25 MATCH page:* DRYRUN");
    assert_near(preview.count("bytes"), cutoff.count("bytes"), 0.05);
    assert_eq!(db_size(&mut client), 7000);

    let job = client.run("APPROX.EVICT FRACTION 0.25 MATCH page:*");
    assert_eq!(job.field("stop").text(), "reached");
    assert_near(job.count("bytes"), bytes / 4, 0.05);
    assert_near(client.usage("page:plain:*"), bytes * 3 / 4, 0.02);

    client.run("APPROX.EVICT FRACTION 1 MATCH page:*");
    assert_eq!((client.keys("page:plain:*").len(), db_size(&mut client)), (0, 4000));
}

fn a_bad_fraction_changes_nothing(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_in_order(&mut client, "page:", 50);
    for goal in ["FRACTION", "FRACTION 1.5", "FRACTION -0.1", "FRACTION nan", "FRACTION half"] {
        assert_has(&client.refusal(format!("APPROX.EVICT {goal}")), "FRACTION");
    }
    client.refusal("APPROX.EVICT FRACTION 0.5 KEYS 1");
    assert_eq!(db_size(&mut client), 50);
}

/// The keys that `EXCEPTIONS` leaves out are the oldest. Returns the bytes of the others.
fn plant_pages(client: &mut Client) -> u64 {
    plant_in_order(client, "page:vip:", 1500);
    client.run_all((0..100).map(|n| format!("RENAME page:vip:{n} page:{n}:draft")));
    plant_in_order(client, "page:plain:", 1000).iter().map(|page| page.bytes).sum()
}

#[track_caller]
fn assert_exceptions_are_whole(client: &mut Client) {
    assert_eq!((client.keys("page:vip:*").len(), client.keys("*:draft").len()), (1400, 100));
}

fn jobs_leave_out_every_exception(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let bytes = plant_pages(&mut client);
    let scope = format!("MATCH page:* {EXCEPTIONS}");

    let size = client.run(format!("APPROX.SIZE {scope} SAMPLES ALL"));
    assert_eq!(size.count("keys"), 1000);
    assert_near(size.count("bytes"), bytes, 0.01);
    // Options come in any order, and an exception needs no MATCH.
    let cutoff = client.run(format!("APPROX.CUTOFF {EXCEPTIONS} SAMPLES ALL FRACTION 0.5"));
    assert_eq!(cutoff.count("total_keys"), 1000);
    assert_near(cutoff.count("idle_ms"), 500 * 60_000, 0.03);

    for method in ["pool", "cutoff"] {
        let job = client.run(format!("APPROX.EVICT KEYS 100 METHOD {method} {scope}"));
        assert_eq!(job.count("keys"), 100);
    }
    assert_near(client.run(format!("APPROX.EVICT FRACTION 0.5 {scope}")).count("keys"), 400, 0.03);
    client.run(format!("APPROX.EVICT IDLE 1s {scope}"));
    assert_eq!(client.keys("page:plain:*").len(), 0);
    assert_exceptions_are_whole(&mut client);
}

fn a_budget_leaves_out_its_exceptions(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_pages(&mut client);
    client.run(format!("APPROX.BUDGET SET pages 300kb MATCH page:* {EXCEPTIONS}"));
    client.fill("page:plain:", 0..3000, 500);
    // Writes to them neither count nor make them candidates.
    client.fill("page:vip:", 100..1500, 500);
    wait_for_budget(&mut client, "page:plain:*", 300 << 10);
    assert_exceptions_are_whole(&mut client);
    assert!(client.run("APPROX.INSPECT page:vip:100").field("budgets").items().is_empty());
}

fn a_limit_for_each_prefix_leaves_out_its_exceptions(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("APPROX.BUDGET SET tenants 200kb EXCEPT big:* EACH : EXCEPT *:pinned:*");
    for prefix in ["big:", "one:pinned:", "one:page:", "two:page:"] {
        client.fill(prefix, 0..1000, 500);
    }
    for pages in ["one:page:*", "two:page:*"] {
        wait_for_budget(&mut client, pages, 200 << 10);
    }
    assert_eq!((client.keys("big:*").len(), client.keys("one:pinned:*").len()), (1000, 1000));
}

/// Of each budget. They are the last field of its row.
fn listed_exceptions(client: &mut Client) -> Vec<Vec<String>> {
    let of_row = |row: &Reply| {
        let [.., name, patterns] = &row.items()[..] else { panic!("an empty row") };
        assert_eq!(name.text(), "except");
        patterns.texts()
    };
    client.run("APPROX.BUDGET LIST").items().iter().map(of_row).collect()
}

fn exceptions_outlast_a_restart(flavor: Flavor) {
    let (mut server, mut client) = start(flavor, "");
    let awkward = ["with space:*", "quote\"d;%41,*", "EXCEPT"];
    let mut words = vec!["APPROX.BUDGET", "SET", "a", "100kb"];
    words.extend(awkward.iter().flat_map(|pattern| ["EXCEPT", pattern]));
    client.run(words);
    client.run("APPROX.BUDGET SET b 1gb EACH : EXCEPT big:*");
    client.run("APPROX.BUDGET SET c 1gb");
    let listed = [awkward.to_vec(), vec!["big:*"], vec![]];
    assert_eq!(listed_exceptions(&mut client), listed);

    client.run("CONFIG REWRITE");
    server.restart();
    let mut client = server.client();
    assert_eq!(listed_exceptions(&mut client), listed);
    client.fill("with space:", 0..500, 500);
    client.fill("plain:", 0..500, 500);
    wait_until("the budget evicts", || client.keys("plain:*").len() < 200);
    assert_eq!(client.keys("with space:*").len(), 500);
}

fn a_scope_has_at_most_64_exceptions(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_in_order(&mut client, "page:", 70);
    let exceptions = |count| (0..count).map(|n| format!(" EXCEPT page:{n}")).collect::<String>();
    for command in ["EVICT KEYS 70", "CUTOFF FRACTION 0.5", "SIZE", "BUDGET SET b 1gb"] {
        for bad in [exceptions(65), " EXCEPT".into()] {
            assert_has(&client.refusal(format!("APPROX.{command}{bad}")), "EXCEPT");
        }
        client.run(format!("APPROX.{command}{}", exceptions(64)));
    }
    assert_eq!(db_size(&mut client), 64);
    assert_eq!(listed_exceptions(&mut client)[0].len(), 64);
}
