//! A client's database and its transaction are its own, whatever the module hears.

use approx_harness::{Client, Flavor, Server, wait_until};

use crate::support::{MB, db_size, start};

on_every_server!(
    a_client_stays_in_its_database,
    a_script_that_is_put_off_stays_in_its_database,
    a_failed_copy_does_not_mislead_the_next,
    a_dropped_transaction_asks_for_no_room,
    a_reset_transaction_asks_for_no_room,
    a_killed_transaction_asks_for_no_room,
    an_open_transaction_asks_for_no_room_in_another,
);

/// Each makes the module subscribe to other events.
const SETUPS: [&str; 4] = [
    "approx.advisor yes",
    "approx.maxmemory 100mb",
    "approx.budgets \"b 10mb DB ALL\"",
    "approx.budgets \"b 10mb DB 1 EACH :\"\napprox.tracking yes",
];

/// Valkey 9.0 and 9.1.0 select an event's database on the client that caused it, and leave it so.
fn a_client_stays_in_its_database(flavor: Flavor) {
    let commands = ["MOVE key 1", "COPY key copy DB 1", "COPY key taken DB 1 REPLACE"];
    for setup in SETUPS {
        let (_server, mut client) = start(flavor, setup);
        for command in commands {
            let quoted = command.replace(' ', "', '");
            let script = format!("redis.call('{quoted}') return redis.call('GET', 'here')");
            let context = format!("{command} with {setup}");

            plant_in_two_databases(&mut client);
            assert_eq!(client.run(command).int(), 1);
            assert_eq!(client.run("GET here").text(), "2", "{context}");

            plant_in_two_databases(&mut client);
            let replies = client.run_all(["MULTI", command, "GET here", "EXEC", "GET here"]);
            assert_eq!(replies[3].items()[1].text(), "2", "{context}, within MULTI");
            assert_eq!(replies[4].text(), "2", "{context}, after EXEC");

            plant_in_two_databases(&mut client);
            assert_eq!(client.run(["EVAL", &script, "0"]).text(), "2", "{context}, in a script");
            assert_eq!(client.run("GET here").text(), "2", "{context}, after a script");
        }
    }
}

const COPY_AND_READ: &str =
    "redis.call('COPY', 'key', 'copy', 'DB', 1) return redis.call('GET', 'here')";

fn a_script_that_is_put_off_stays_in_its_database(flavor: Flavor) {
    let (server, mut client) = start(flavor, "approx.advisor yes");
    plant_in_two_databases(&mut client);
    client.run("MULTI");
    client.run(["EVAL", "redis.call('SELECT', 5)", "0"]);
    client.run(["EVAL", COPY_AND_READ, "0"]);
    assert_eq!(client.run("EXEC").items()[1].text(), "2");

    plant_in_two_databases(&mut client);
    let mut admin = server.client();
    admin.run("CLIENT PAUSE 60000 WRITE");
    let script = std::thread::spawn(move || client.run(["EVAL", COPY_AND_READ, "0"]));
    wait_until("the script is held", || admin.info("blocked_clients") == 1);
    admin.run("CLIENT UNPAUSE");
    assert_eq!(script.join().unwrap().text(), "2");
}

fn a_failed_copy_does_not_mislead_the_next(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.advisor yes");
    plant_in_two_databases(&mut client);
    client.run_all(["MULTI", "COPY taken copy DB 1", "SELECT 1", "COPY taken copy", "EXEC"]);
    assert_eq!(client.run("GET here").text(), "1");
}

/// In each, `here` holds the number of the database. The client ends in the second.
fn plant_in_two_databases(client: &mut Client) {
    client.run_all(["FLUSHALL", "SELECT 1", "MSET here 1 taken v"]);
    client.run_all(["SELECT 2", "MSET here 2 key v"]);
}

fn a_dropped_transaction_asks_for_no_room(flavor: Flavor) {
    assert_later_transaction_is_free(flavor, |leaver, _| {
        drop(leaver);
        None
    });
}

fn a_reset_transaction_asks_for_no_room(flavor: Flavor) {
    assert_later_transaction_is_free(flavor, |mut leaver, _| {
        leaver.run("RESET");
        Some(leaver)
    });
}

fn a_killed_transaction_asks_for_no_room(flavor: Flavor) {
    assert_later_transaction_is_free(flavor, |leaver, admin| {
        assert_eq!(admin.run("CLIENT KILL USER leaver").int(), 1);
        Some(leaver)
    });
}

fn an_open_transaction_asks_for_no_room_in_another(flavor: Flavor) {
    assert_later_transaction_is_free(flavor, |leaver, _| Some(leaver));
}

/// An EXEC that may wake a worker gets room for twice what it has queued. Here it has queued next
/// to nothing, but 4 MB have been written since another client began a transaction. `leave` gets
/// that client, and returns it if it stays connected.
fn assert_later_transaction_is_free(
    flavor: Flavor,
    leave: impl FnOnce(Client, &mut Client) -> Option<Client>,
) {
    let (server, mut client) = full_server(flavor);
    let mut worker = server.client();
    worker.send("BRPOP jobs 0");
    wait_until("the worker is blocked", || client.info("blocked_clients") == 1);
    let mut leaver = server.client();
    leaver.run_all(["AUTH leaver any", "MULTI", "RPUSH jobs never"]);
    let _leaver = leave(leaver, &mut client);

    let value = "v".repeat(1000);
    client.run_all((0..4 * MB / 1000).map(|n| format!("HSET stats {} {value}", n % 10)));
    let before = db_size(&mut client);
    client.run_all(["MULTI", "INCR counter", "EXEC"]);
    let after = db_size(&mut client);
    assert!(after >= before - before / 50, "the transaction left {after} of {before} keys");
}

fn full_server(flavor: Flavor) -> (Server, Client) {
    let config = "maxmemory 16mb\napprox.maxmemory 90%\nlatency-tracking no
user leaver on nopass ~* +@all";
    let (server, mut client) = start(flavor, config);
    client.fill("page:", 0..16_000, 1000);
    assert!(client.info("approx_evicted_keys") > 0);
    (server, client)
}
