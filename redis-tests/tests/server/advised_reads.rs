//! Which reads the advisor counts, and what it charges to the curve.

use approx_harness::{Client, Flavor, Reply, wait_until};

use crate::site::Site;
use crate::support::{MB, assert_near, lone_node, start, wait_for_cluster};

on_every_server!(
    refused_reads_are_not_counted,
    redirected_reads_are_not_counted,
    a_transaction_counts_the_reads_that_it_runs,
    an_unlisted_command_goes_by_the_servers_description,
    every_key_of_a_long_command_is_found_and_nothing_leaks,
    keys_with_no_traffic_are_charged_if_they_must_stay,
    one_large_key_is_found_among_many,
);

const ADVISED: &str = "approx.advisor yes";

fn reads_and_misses(client: &mut Client) -> (u64, u64) {
    let curve = client.run("APPROX.CURVE");
    let reads = curve.count("reads");
    (reads, (curve.field("miss_ratio").float() * reads as f64).round() as u64)
}

fn family_reads(client: &mut Client) -> Vec<(String, u64)> {
    let read = |family: Reply| (family.field("pattern").text(), family.count("reads"));
    client.run("APPROX.FAMILIES").items().into_iter().map(read).filter(|own| own.1 > 0).collect()
}

fn refused_reads_are_not_counted(flavor: Flavor) {
    let (server, mut client) = start(flavor, ADVISED);
    client.fill("secret:", 0..100, 10);
    client.run("ACL SETUSER limited on nopass ~page:* +@all");
    let mut limited = server.client();
    limited.run("AUTH limited any");
    client.run("CONFIG SET requirepass pw");
    let refused = |n| format!("MGET secret:{} secret:0", n % 100);
    assert!(server.client().try_all(20, (0..300).map(refused)).iter().all(Result::is_err));
    assert!(client.try_all(20, ["GET", "GET secret:1 more"]).iter().all(Result::is_err));
    assert_eq!(reads_and_misses(&mut client), (0, 0));
    limited.try_all(20, (0..300).flat_map(|n| [format!("GET page:{n}"), format!("GET other:{n}")]));
    assert_eq!(reads_and_misses(&mut client), (300, 300));
    // Families count a sample of the reads.
    let [(pattern, reads)] = &family_reads(&mut client)[..] else { panic!("one family") };
    assert_eq!(pattern, "page:*");
    assert_near(*reads, 300, 0.15);
}

fn redirected_reads_are_not_counted(flavor: Flavor) {
    let (_server, mut client) =
        lone_node(flavor, "0 8000", &format!("{ADVISED}\ncluster-require-full-coverage no"));
    wait_for_cluster(&mut client, "ok");
    client.fill("{b}:", 0..100, 10);
    let replies = client
        .try_all(20, (0..200).flat_map(|n| [format!("GET {{b}}:{n}"), format!("GET {{a}}:{n}")]));
    assert_eq!(replies.iter().filter(|reply| reply.is_err()).count(), 200);
    assert_eq!(reads_and_misses(&mut client), (200, 100));
    assert_eq!(family_reads(&mut client), [("{b}:*".into(), 200)]);
}

fn a_transaction_counts_the_reads_that_it_runs(flavor: Flavor) {
    let (server, mut client) = start(flavor, ADVISED);
    client.run_all([
        "SET here v",
        "MULTI",
        "GET here",
        "GET none",
        "EXISTS lock",
        "TTL none",
        "EXEC",
    ]);
    assert_eq!(reads_and_misses(&mut client), (2, 1));
    client.run_all(["MULTI", "GET here", "GET none", "DISCARD"]);
    assert_eq!(reads_and_misses(&mut client), (2, 1));
    client.run_all(["MULTI", "HGET none field"]);
    server.client().run_all(["GET other", "EXISTS none"]);
    client.run("EXEC");
    assert_eq!(reads_and_misses(&mut client), (4, 3));
}

fn an_unlisted_command_goes_by_the_servers_description(flavor: Flavor) {
    let (_server, mut client) = start(flavor, &format!("{ADVISED}\napprox.tracking yes"));
    // The first use of each only makes the module ask.
    for command in ["HSTRLEN none field", "SUNIONSTORE none none", "MSETEX 1 none v PX 1"] {
        let _ = client.try_run(command);
    }
    client.run_all([
        "HSET hash field v",
        "HSTRLEN hash field",
        "HSTRLEN other field",
        "SADD set a",
    ]);
    assert_eq!(reads_and_misses(&mut client), (2, 1));
    for _ in 0..8 {
        client.fill("filler:", 0..300, 1);
        client.run("SUNIONSTORE copy set");
    }
    assert_eq!(reads_and_misses(&mut client), (2, 1));
    if client.try_run("MSETEX 2 a v b v EX 100").is_ok() {
        assert_eq!(client.run("APPROX.INSPECT b").count("tracked"), 1);
    }
}

fn every_key_of_a_long_command_is_found_and_nothing_leaks(flavor: Flavor) {
    let (_server, mut client) = start(flavor, &format!("{ADVISED}\napprox.tracking yes"));
    let (keys, ids): (String, String) = (0..300).map(|n| (format!(" k:{n}"), " 0")).unzip();
    let commands = [
        format!("SUNION{keys}"),
        format!("ZUNION 300{keys} WITHSCORES"),
        format!("XREAD COUNT 1 STREAMS{keys}{ids}"),
        format!("MGET{keys}"),
    ];
    let mut memory_after = |rounds| {
        (0..rounds).for_each(|_| drop(client.run_all(commands.clone())));
        client.info("used_memory") - client.info("approx_memory_bytes")
    };
    let (before, after) = (memory_after(10), memory_after(200));
    assert!(after < before + 200_000, "from {before} to {after}");
    let (reads, _) = reads_and_misses(&mut client);
    client.run_all(commands);
    assert_eq!(reads_and_misses(&mut client).0 - reads, 1200);
}

fn keys_with_no_traffic_are_charged_if_they_must_stay(flavor: Flavor) {
    let mut site =
        Site::empty(flavor, "maxmemory 16mb\napprox.maxmemory 90%\napprox.protect order:*");
    site.client.fill("order:", 0..7500, 1000);
    site.client.run("CONFIG SET approx.advisor yes");
    wait_until("they are measured", || {
        site.client.run("APPROX.CURVE").count("unevictable_bytes") > 7 * MB
    });
    site.serve(100_000);
    let curve = site.client.run("APPROX.CURVE");
    assert_near(curve.count("unevictable_bytes"), site.client.usage("order:*"), 0.1);
    let points = curve.field("points").items();
    let error =
        points[4].field("warm_adaptive").float() / curve.field("warm_miss_ratio").float() - 1.0;
    assert!(error.abs() < 0.12, "{error}");
    let at_half = points[2].field("adaptive").float();
    // The truth is 1, and the correction for the sample takes off up to 0.12.
    assert!(at_half > 0.8, "half the limit leaves no room for pages: {at_half}");
    assert!(points[8].count("reliable") == 0 && points[8].field("warm_adaptive").is_nil());
}

fn one_large_key_is_found_among_many(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("DEBUG POPULATE 400000 item");
    client.run_all((0..3).map(|n| format!("HSET jobs:export {n} {}", "v".repeat(4_000_000))));
    client.run_all((0..20_000).map(|n| format!("EXPIRE item:{} 600", n * 20)));
    client.run("CONFIG SET approx.advisor yes");
    let [items, jobs] = &client.run("APPROX.FAMILIES WITHKEYS").items()[..] else {
        panic!("two families")
    };
    assert_near(items.count("volatile_keys"), 20_000, 0.2);
    let largest = &jobs.field("largest_keys").items()[0];
    assert_eq!(largest.field("key").text(), "jobs:export");
    assert!((12_000_000..13_000_000).contains(&largest.count("bytes")) && jobs.count("keys") == 1);
}
