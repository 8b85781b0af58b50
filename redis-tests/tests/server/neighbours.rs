//! Other modules, and servers newer than those at hand, by way of stand-ins.

use approx_harness::{Flavor, Launch, module_path, wait_until};

use crate::caching_client::CachingClient;
use crate::room::{LIMIT, full};
use crate::site::set;
use crate::stand_in::{FUTURE, load_other};
use crate::support::{
    assert_has, assert_same_data, db_size, replica_of, start, wait_until_settled,
};

on_every_server!(
    room_is_made_beside_another_module,
    no_key_goes_while_another_module_has_one_open,
    a_module_that_reacts_to_evictions_loses_no_push,
    blessed_keys_stay,
    a_later_release_works_unlisted,
    an_unknown_cursor_gets_the_fallback,
);

const LARGE: usize = LIMIT as usize / 6;

fn room_is_made_beside_another_module(flavor: Flavor) {
    let mut site = full(flavor, &load_other(""));
    // Redis 7.0 does not tell that module's commands from a client's.
    let refused = usize::from(!flavor.has_redis(7, 2));
    assert_eq!(site.refusals(1, [set("large", LARGE)]), refused);
}

fn no_key_goes_while_another_module_has_one_open(flavor: Flavor) {
    let mut site = full(flavor, &format!("{}\nbusy-reply-threshold 1", load_other("")));
    site.client.run("OTHER.HOLD k:69999 100 50000");
    wait_until("memory is back at the level", || {
        site.client.info("used_memory") < LIMIT * 92 / 100
    });
    let mut writer = site.server.client();
    site.client.send("OTHER.YIELD k:69999 5000");
    wait_until("the command yields", || writer.try_run("PING").is_err());
    writer.refusal(set("large", LARGE));
    site.client.receive().expect("no key went");
    assert_eq!(site.client.info("approx_evicted_ahead_keys"), 0);
}

fn a_module_that_reacts_to_evictions_loses_no_push(flavor: Flavor) {
    for behaviour in ["react-now", "react-later"].into_iter().filter(|_| flavor.has_redis(7, 2)) {
        let config = format!(
            "maxmemory {LIMIT}\napprox.maxmemory 90%\nrepl-backlog-size 64kb\n{}",
            load_other(behaviour)
        );
        let server =
            Launch::new(flavor).tcp().config(&config).config("approx.protect evictions").start();
        let (replica, mut plain) = (replica_of(&server, Launch::new(flavor)), server.client());
        plain.fill("k:", 0..70_000, 300);
        let mut tracking = CachingClient::connect(&server, &["HELLO 3", "CLIENT TRACKING on"]);
        tracking.read_and_cache("evictions");
        assert_has(tracking.run(&set("large", LARGE)).error().unwrap(), "OOM");
        plain.run_all([vec!["MULTI".into()], set("large", LARGE).into(), vec!["EXEC".into()]]);
        tracking.catch_up();
        assert!(tracking.cache.is_empty(), "{behaviour}");
        assert_same_data(&mut plain, &mut replica.client());
    }
    if !flavor.has_redis(7, 2) {
        let mut site =
            full(flavor, &format!("{}\napprox.protect evictions", load_other("react-now")));
        wait_until("it has heard of each eviction", || {
            site.client.run("GET evictions").text() == site.client.info_text("approx_evicted_keys")
        });
    }
}

fn blessed_keys_stay(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, &format!("approx.maxmemory 6mb\n{}", load_other("bless")));
    client.fill("kept:", 0..1000, 900);
    client.run_all((0..1000).map(|n| format!("BLESS SET kept:{n} NO-EVICT")));
    client.fill("k:", 0..30_000, 900);
    assert_eq!(client.run("APPROX.INSPECT kept:1").count("protected"), 1);
    client.run("APPROX.BUDGET SET small 10kb MATCH kept:*");
    wait_until("the budget is stuck", || {
        client.info_text("approx_budget_small.state") == "only_protected_keys"
    });
    client.run("CONFIG SET approx.maxmemory 0");
    wait_until_settled(&mut client);
    let others = db_size(&mut client) - 1000;
    assert_eq!(client.run("APPROX.EVICT KEYS 100000 DRYRUN").count("keys"), others);
    client.run("APPROX.EVICT KEYS 100000");
    assert_eq!((db_size(&mut client), client.keys("kept:*").len()), (1000, 1000));
}

/// Holds a budget on a server that says it is release 42. Returns the keys that a sample read, and
/// how often the log spoke of a fallback.
fn run_on_a_later_release(flavor: Flavor, cursors: &str) -> (u64, usize) {
    let load = format!("loadmodule {:?} {cursors} {:?}", *FUTURE, module_path());
    let server = Launch::bare(flavor.binary()).config(&load).start();
    let mut client = server.client();
    client.fill("k:", 0..20_000, 100);
    client.run("APPROX.SIZE SAMPLES 100");
    let scanned = client.run("APPROX.SIZE SAMPLES 100").count("scanned");
    client.run("APPROX.BUDGET SET half 1mb");
    wait_until("the budget holds", || db_size(&mut client) < 10_000);
    (scanned, server.log().matches("42.0.0 is unknown to the module").count())
}

fn a_later_release_works_unlisted(flavor: Flavor) {
    let (scanned, warnings) = run_on_a_later_release(flavor, "plain");
    assert!(scanned < 200 && warnings == 0, "{scanned} keys and {warnings} warnings");
}

fn an_unknown_cursor_gets_the_fallback(flavor: Flavor) {
    assert_eq!(run_on_a_later_release(flavor, "wrapped"), (20_000, 1));
}
