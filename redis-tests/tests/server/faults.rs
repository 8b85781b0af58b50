//! A panic inside the module, and inputs that could stall it.

use approx_harness::{Flavor, Launch, module_path, wait_until};

use crate::support::{assert_has, db_size, start, wait_for_cron};

on_every_server!(
    a_panic_stops_eviction_and_not_the_server,
    a_panic_frees_waiting_clients,
    very_long_names_are_left_alone
);

fn a_panic_stops_eviction_and_not_the_server(flavor: Flavor) {
    for site in ["command", "scan", "delete", "filter", "notification"] {
        let server = Launch::bare(flavor.binary())
            .module(&format!("inject-panic {site} budgets \"b 10kb\""))
            .start();
        let mut client = server.client();
        let _ = client.try_run("APPROX.HELP");
        client.fill("k:", 0..1000, 100);
        wait_until("it has halted", || client.info("approx_halted") == 1);
        assert_has(&client.info_text("approx_halt_cause"), "injected panic");
        assert_has(&client.refusal("APPROX.EVICT KEYS 1"), "injected panic");
        assert_eq!(server.log().matches("injected panic").count(), 1);
        client.fill("more:", 0..1000, 100);
        wait_for_cron(&mut client);
        assert_eq!(db_size(&mut client), 2000, "{site}");
        assert_eq!(client.config("approx.budgets"), "b 10240 DB 0");

        client.run("MODULE UNLOAD approx");
        client.run(["MODULE", "LOAD", module_path().to_str().unwrap()]);
        assert_eq!(client.run("APPROX.EVICT KEYS 1").count("keys"), 1);
    }
}

fn a_panic_frees_waiting_clients(flavor: Flavor) {
    let server = Launch::bare(flavor.binary()).module("inject-panic delete").start();
    let mut client = server.client();
    client.fill("k:", 0..50_000, 10);
    let mut other = server.client();
    other.send("APPROX.EVICT KEYS 1");
    assert_has(&client.refusal("APPROX.EVICT KEYS 1"), "internal error");
    assert_has(&other.receive().unwrap_err(), "internal error");
    assert_eq!(db_size(&mut client), 50_000);
}

fn very_long_names_are_left_alone(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.budgets \"b 1\"");
    let [long, too_long] = [65_536, 65_537].map(|len| "a".repeat(len));
    client.run(["MSET", &long, "v", &too_long, "v"]);
    wait_until("the shorter has gone", || db_size(&mut client) == 1);
    assert_eq!(client.run("APPROX.EVICT KEYS 1").count("keys"), 0);
    assert_eq!(client.run(["EXISTS", &too_long]).int(), 1);
}
