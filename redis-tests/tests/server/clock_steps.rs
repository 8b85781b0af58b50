//! A step of the wall clock stops no eviction, and makes no key look older than it is.

use approx_harness::{Client, Flavor, Server, WallClock, wait_until};

use crate::support::{MB, db_size, plant_in_order, wait_for_budget, wait_for_cluster};

on_every_server!(
    a_cluster_node_goes_on_evicting,
    a_large_write_gets_room_after_a_step,
    a_step_back_makes_no_key_idle,
    a_step_forward_makes_no_tracked_key_idle,
    minidle_holds_across_a_step_back,
);

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
const FULL: &str = "maxmemory 10mb\napprox.maxmemory 90%\nlatency-tracking no";

fn start(clock: &WallClock, config: &str) -> (Server, Client) {
    let server = clock.launch().module("").tcp().config(config).start();
    let client = server.client();
    (server, client)
}

/// The server takes its idle clock from the wall clock at each cron.
fn step(clock: &WallClock, offset_seconds: i64, client: &mut Client) {
    clock.set_offset(offset_seconds, client);
    wait_until("the idle clock has followed", || {
        let info = client.info_section("server");
        let number = |name: &str| info[name].parse::<u64>().unwrap();
        (number("server_time_usec") / 1_000_000 - number("lru_clock")) % (1 << 24) <= 1
    });
}

fn a_cluster_node_goes_on_evicting(flavor: Flavor) {
    let clock = WallClock::new(flavor);
    let (_server, mut client) = start(&clock, &format!("{FULL}\ncluster-enabled yes"));
    client.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_for_cluster(&mut client, "ok");
    // After a load the module lets the node settle, which must not start again at a step back.
    client.run_all(["SET key v", "DEBUG RELOAD"]);
    let value = "v".repeat(1000);
    wait_until("the node evicts", || {
        client.try_all(64, (0..10_000).map(|n| format!("SET first:{n} {value}")));
        client.info("approx_evicted_keys") > 0
    });
    for offset in [-60, DAY, -DAY] {
        step(&clock, offset, &mut client);
        let writes = (0..10_000).map(|n| format!("SET at:{offset}:{n} {value}"));
        let refused = client.try_all(64, writes).iter().filter(|reply| reply.is_err()).count();
        assert_eq!(refused, 0, "writes were refused with the clock {offset} s off");
    }
}

fn a_large_write_gets_room_after_a_step(flavor: Flavor) {
    let clock = WallClock::new(flavor);
    let (server, mut client) = start(&clock, FULL);
    for offset in [HOUR, -HOUR, 0] {
        client.fill("page:", 0..10_000, 1000);
        step(&clock, offset, &mut client);
        let written = server.client().try_run(["SET", "large", &"v".repeat(3 * MB as usize / 2)]);
        assert!(written.is_ok(), "with the clock {offset} s off: {written:?}");
        client.run("DEL large");
    }
}

/// The server's idle time for a key that was used "in the future" wraps around to 194 days.
fn a_step_back_makes_no_key_idle(flavor: Flavor) {
    for tracking in ["yes", "no"] {
        let clock = WallClock::new(flavor);
        let (_server, mut client) = start(&clock, &format!("approx.tracking {tracking}"));
        client.fill("hot:", 0..500, 100);
        client.run_all((0..500).map(|n| format!("GET hot:{n}")));
        for offset in [-30, -HOUR] {
            step(&clock, offset, &mut client);
            let taken = client.run("APPROX.EVICT IDLE 30d").count("keys");
            assert_eq!(taken, 0, "with tracking {tracking} and the clock {offset} s off");
        }
        // Keys that really are idle still go.
        plant_in_order(&mut client, "old:", 200);
        client.run("APPROX.EVICT IDLE 150m");
        assert_eq!(client.keys("hot:*").len(), 500);
        assert!(client.keys("old:*").len() < 200, "with tracking {tracking}");
    }
}

fn a_step_forward_makes_no_tracked_key_idle(flavor: Flavor) {
    let clock = WallClock::new(flavor);
    let (_server, mut client) = start(&clock, "approx.tracking yes");
    client.fill("hot:", 0..500, 100);
    client.run_all((0..500).map(|n| format!("GET hot:{n}")));
    step(&clock, 40 * DAY, &mut client);
    assert_eq!(client.run("APPROX.EVICT IDLE 30d").count("keys"), 0);
}

fn minidle_holds_across_a_step_back(flavor: Flavor) {
    for tracking in ["yes", "no"] {
        let clock = WallClock::new(flavor);
        let (_server, mut client) = start(&clock, &format!("approx.tracking {tracking}"));
        client.fill("hot:", 0..2000, 500);
        step(&clock, -60, &mut client);
        let taken = client.run("APPROX.EVICT KEYS 100 MINIDLE 1h").count("keys");
        assert_eq!(taken, 0, "with tracking {tracking}");

        client.run("APPROX.BUDGET SET b 500kb POLICY lru MINIDLE 1h");
        wait_until("the budget has evicted or given up", || {
            client.info("approx_budget_b.stuck") + client.info("approx_evicted_keys") > 0
        });
        assert_eq!(db_size(&mut client), 2000, "with tracking {tracking}");
        client.run("APPROX.BUDGET SET b 500kb POLICY lru");
        wait_for_budget(&mut client, "*", 500 << 10);
    }
}
