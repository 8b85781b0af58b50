//! A reserve is a floor under a scope.

use approx_harness::{Flavor, wait_until};

use crate::site::{MIXED, PAGE, Site};
use crate::support::{MB, assert_has, assert_near, start};

on_every_server!(
    no_other_budget_goes_below_a_reserve,
    a_tenant_at_its_reserve_gives_up_its_old_keys_for_new_ones,
    reserves_that_cannot_hold_are_warned_about,
    a_reserve_is_checked_listed_and_saved,
);

fn no_other_budget_goes_below_a_reserve(flavor: Flavor) {
    for wider in
        [&format!("{MIXED}\napprox.policy lru"), "approx.budgets \"all 6mb DB ALL POLICY lru\""]
    {
        let mut site = Site::empty(flavor, wider);
        site.client.run_all([
            "APPROX.BUDGET SET quiet 3mb MATCH quiet:* RESERVE 1mb",
            "APPROX.BUDGET SET other 1gb DB 1 RESERVE 2mb",
            "SELECT 1",
        ]);
        site.client.fill("k:", 0..1000, PAGE);
        site.client.run("SELECT 0");
        site.client.fill("quiet:", 0..2500, PAGE);
        site.client.fill("noisy:", 0..40_000, PAGE);
        let kept = site.client.usage("quiet:*");
        assert!((MB * 99 / 100..MB * 105 / 100).contains(&kept), "{kept}");
        site.client.run("SELECT 1");
        assert_eq!((site.present("k:", 1000), site.client.info("approx_warnings")), (1000, 0));
    }
}

fn a_tenant_at_its_reserve_gives_up_its_old_keys_for_new_ones(flavor: Flavor) {
    let mut site = Site::empty(flavor, "approx.budgets \"t 4mb MATCH t:* RESERVE 2mb; all 1mb\"");
    site.client.fill("t:", 0..3000, PAGE);
    wait_until("it is stuck", || {
        site.client.info_text("approx_budget_all.state") == "only_reserved_keys"
    });
    site.client.fill("t:new:", 0..50, PAGE);
    wait_until("it is back at its reserve", || site.client.usage("t:*") < 2 * MB + 2 * MB / 100);
    assert_near(site.client.usage("t:*"), 2 * MB, 0.01);
    assert_eq!(site.present("t:new:", 50), 50);
}

fn reserves_that_cannot_hold_are_warned_about(flavor: Flavor) {
    let (server, mut client) = start(flavor, "approx.maxmemory 100mb");
    for (budgets, warnings) in [
        ("a 1gb MATCH a:* RESERVE 40mb; b 1gb MATCH b:* RESERVE 40mb", 0),
        ("a 1gb MATCH a:* RESERVE 60mb; b 1gb MATCH b:* RESERVE 60mb", 1),
        ("a 1gb MATCH a:* RESERVE 60mb; inner 1gb MATCH a:b:* RESERVE 50mb", 0),
        ("a 10mb MATCH a:*; x 9mb MATCH a:x* RESERVE 6mb; y 9mb MATCH a:y* RESERVE 6mb", 1),
        ("a 10mb MATCH a:* DB 1; x 90mb MATCH a:x* RESERVE 60mb", 0),
    ] {
        client.run(["CONFIG", "SET", "approx.budgets", budgets]);
        assert_eq!(client.info("approx_warnings"), warnings, "{budgets}");
    }
    assert_eq!(server.log().matches("reserves cannot all hold").count(), 2);
    client.run("CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lru");
    assert_eq!(client.info("approx_warning_native_policy_can_evict_reserved_keys"), 1);
}

fn a_reserve_is_checked_listed_and_saved(flavor: Flavor) {
    let (mut server, mut client) =
        start(flavor, include_str!("../../../tests/fixtures/config-v2.conf"));
    assert_has(&client.refusal("APPROX.BUDGET SET t 1mb RESERVE 2mb"), "RESERVE accepts at most");
    assert_has(&client.refusal("APPROX.BUDGET SET t 1mb reserve much"), "RESERVE accepts");
    assert_has(&client.refusal("CONFIG SET approx.keep-recent 51"), "between 0 and 50");
    client.run_all(["APPROX.BUDGET SET second 1mb reserve 1kb", "CONFIG REWRITE"]);
    server.restart();
    let mut client = server.client();
    let reserves: Vec<_> = client
        .run("APPROX.BUDGET LIST")
        .items()
        .iter()
        .map(|budget| budget.count("reserve"))
        .collect();
    assert_eq!(reserves, [2 * MB, 1024]);
    let values = ["keep-recent", "min-idle", "save-history"]
        .map(|name| client.config(&format!("approx.{name}")));
    assert_eq!(values, ["25", "3000", "no"]);
}
