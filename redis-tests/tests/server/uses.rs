//! Uses are counted as the server counts them.

use approx_harness::{Client, Flavor, pause_ms};

use crate::site::{MIXED, PAGE, Site};
use crate::support::{look_aside, plant_in_order, start};

on_every_server!(
    a_renewed_expiry_is_a_use,
    a_namesake_in_another_database_keeps_no_key_alive,
    a_refused_read_leaves_a_key_old,
    a_restored_key_is_new_without_idle_times,
    each_database_has_its_own_history,
    no_touch_and_refused_commands_are_no_use,
    a_user_who_is_limited_to_one_database_is_tracked,
);

const COUNTING: &str = "approx.tracking yes\napprox.lfu-log-factor 0\nmaxmemory-policy allkeys-lfu";

fn hits(client: &mut Client, key: &str) -> u64 {
    client.run(["APPROX.INSPECT", key]).count("estimated_hits")
}

fn a_renewed_expiry_is_a_use(flavor: Flavor) {
    let (_server, mut client) = start(flavor, COUNTING);
    client.run_all(["SET k v", "EXPIRE k 100", "PEXPIREAT k 9000000000000", "PERSIST k", "TTL k"]);
    assert_eq!(hits(&mut client, "k"), 3);
}

fn a_namesake_in_another_database_keeps_no_key_alive(flavor: Flavor) {
    let mut site = Site::empty(flavor, MIXED);
    site.client.run("SELECT 1");
    site.client.fill("page:", 0..3000, PAGE);
    site.client.run("SELECT 0");
    // Redis 7.0 can tell them apart only by the server's clock.
    pause_ms(1200);
    for _ in 0..10 {
        look_aside(&mut site.client, (0..4500).map(|n| format!("page:{}", n * 7 % 4500)), PAGE);
    }
    let kept = site.present("page:", 4500);
    assert!(kept > 4400, "{kept}");
}

fn a_refused_read_leaves_a_key_old(flavor: Flavor) {
    let (server, mut admin) = start(flavor, "approx.tracking yes");
    plant_in_order(&mut admin, "k:", 100);
    admin.run("ACL SETUSER guest on nopass ~other +@all");
    let mut guest = server.client();
    guest.run("AUTH guest any");
    guest.refusal("GET k:0");
    admin.run_all(["MULTI", "GET k:1", "DISCARD"]);
    let mut victims = admin.run("APPROX.EVICT KEYS 2 WITHKEYS").field("victims").texts();
    victims.sort();
    assert_eq!(victims, ["k:0", "k:1"]);
}

fn a_restored_key_is_new_without_idle_times(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, "maxmemory-policy allkeys-lfu\napprox.budgets \"b 1gb\"");
    client.fill("old:", 0..1000, 10);
    let dump = client.run("DUMP old:0");
    client.run([b"RESTORE", &b"new"[..], b"0", dump.bytes()]);
    client.run("APPROX.EVICT KEYS 500");
    assert_eq!(client.run("EXISTS new").int(), 1);
}

fn each_database_has_its_own_history(flavor: Flavor) {
    // Before 7.2, the command filter is not told whose command it sees.
    if !flavor.has_redis(7, 2) {
        return;
    }
    let (server, mut first) = start(flavor, COUNTING);
    let mut second = server.client();
    second.run_all(["SELECT 1", "SET k v"]);
    first.run_all(["SET k v", "GET k"]);
    first.refusal("SELECT 99");
    first.run_all(["GET k", "MULTI", "SELECT 1", "GET k", "SELECT 0", "GET k", "EXEC"]);
    first.run_all(["MULTI", "SELECT 1", "DISCARD", "GET k"]);
    first.run([
        "EVAL",
        "redis.call('GET', 'k') redis.call('SELECT', 1) redis.call('GET', 'k')",
        "0",
    ]);
    first.run(["EVAL", "redis.call('GET', 'k')", "0"]);
    assert_eq!((hits(&mut first, "k"), hits(&mut second, "k")), (6, 2));
    first.run("SWAPDB 0 1");
    second.run_all(["RESET", "GET k"]);
    assert_eq!(hits(&mut first, "k"), 3);
}

fn no_touch_and_refused_commands_are_no_use(flavor: Flavor) {
    // Before 7.2, the command filter is not told whose command it sees.
    if !flavor.has_redis(7, 2) {
        return;
    }
    let (server, mut admin) = start(flavor, COUNTING);
    admin.run_all(["SET k v", "ACL SETUSER guest on nopass ~k +@all -strlen -client"]);
    let (mut quiet, mut guest) = (server.client(), server.client());
    quiet.run_all(["CLIENT NO-TOUCH on", "GET k", "MGET k k", "EXPIRE k 100"]);
    quiet.run(["EVAL", "redis.call('GET', 'k')", "0"]);
    guest.run("AUTH guest any");
    for refused in ["STRLEN k", "MGET k other", "GET k k", "CLIENT NO-TOUCH on"] {
        guest.refusal(refused);
    }
    assert_eq!(hits(&mut admin, "k"), 0);
    quiet.run_all(["TOUCH k", "CLIENT NO-TOUCH off", "GET k"]);
    guest.run("GET k");
    assert_eq!(hits(&mut admin, "k"), 3);
}

fn a_user_who_is_limited_to_one_database_is_tracked(flavor: Flavor) {
    if !flavor.has_valkey(9, 1) {
        return;
    }
    let (server, mut admin) = start(flavor, COUNTING);
    admin.run_all(["ACL SETUSER tenant on nopass ~* +@all db=1", "SELECT 1", "SET k v"]);
    server.client().run_all(["AUTH tenant any", "SELECT 1", "GET k", "GET k"]);
    assert_eq!(hits(&mut admin, "k"), 2);
}
