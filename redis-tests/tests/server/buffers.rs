//! Whatever buffers do, eviction takes no more than writes added.

use approx_harness::{Client, Flavor, Server, pause_ms, wait_until};

use crate::site::{Site, set};
use crate::support::{MB, assert_no_more_evictions, db_size, start};

on_every_server!(
    a_slow_subscriber_in_a_crowd_evicts_nothing,
    overwriting_a_large_value_evicts_nothing_with_threads,
    unlisted_clients_do_not_stop_eviction,
    a_slow_reader_of_large_strings_causes_no_oom,
);

/// 20,000 keys, and a limit 2 MB above them.
fn nearly_full(client: &mut Client) {
    client.run("CONFIG SET approx.tracking yes");
    client.fill("k:", 0..20_000, 900);
    // The server adds up its clients' memory once a second.
    pause_ms(1200);
    let data = client.info("used_memory") - client.info("mem_clients_normal");
    client.run(format!("CONFIG SET approx.maxmemory {}", data + 2 * MB));
}

fn crowd(server: &Server, clients: usize) -> Vec<Client> {
    let mut crowd: Vec<_> = (0..clients).map(|_| server.client()).collect();
    crowd.iter_mut().for_each(|client| drop(client.run("PING")));
    crowd
}

fn a_slow_subscriber_in_a_crowd_evicts_nothing(flavor: Flavor) {
    // With CLIENT renamed away, as with too many clients to list, there is only a lagging total.
    for config in ["", "rename-command CLIENT \"\""] {
        let (server, mut client) =
            start(flavor, &format!("client-output-buffer-limit pubsub 0 0 0\n{config}"));
        let mut crowd = crowd(&server, 300);
        crowd[0].run("SUBSCRIBE news");
        nearly_full(&mut client);
        let message = "m".repeat(10_000);
        for n in 0..3000 {
            client.run(["PUBLISH", "news", &message]);
            client.run(set(format!("k:{n}"), 900));
            pause_ms(n % 2);
        }
        assert_no_more_evictions(&mut client, 0);
    }
}

fn overwriting_a_large_value_evicts_nothing_with_threads(flavor: Flavor) {
    let (server, mut client) = start(flavor, "io-threads 2\napprox.protect large");
    client.run(set("large", 4_000_000));
    nearly_full(&mut client);
    std::thread::scope(|threads| {
        for mut writer in crowd(&server, 3) {
            threads.spawn(move || (0..60).for_each(|_| drop(writer.run(set("large", 4_000_000)))));
        }
    });
    assert_no_more_evictions(&mut client, 0);
}

fn unlisted_clients_do_not_stop_eviction(flavor: Flavor) {
    let mut site =
        Site::empty(flavor, "rename-command CLIENT \"\"\nmaxmemory 16mb\napprox.maxmemory 90%");
    site.client.fill("k:", 0..60_000, 900);
    for round in 0..100 {
        let writes = (0..100).map(|n| format!("SET t:{round}:{n} {}", "v".repeat(900)));
        site.client.run_all(["MULTI".into()].into_iter().chain(writes).chain(["EXEC".into()]));
    }
    let keys = db_size(&mut site.client);
    site.client.run("SETRANGE sparse 1200000 x");
    wait_until("the small command's large value is paid for", || {
        db_size(&mut site.client) < keys - 600
    });
    assert!(db_size(&mut site.client) > 9000);
}

/// Valkey counts such replies as its clients' memory, though it holds them by reference.
fn a_slow_reader_of_large_strings_causes_no_oom(flavor: Flavor) {
    let mut site =
        Site::empty(flavor, "maxmemory 24mb\napprox.maxmemory 90%\napprox.protect large");
    site.client.run(set("large", 100_000));
    let mut reader = site.server.client();
    (0..if flavor.is_valkey() { 100 } else { 10 }).for_each(|_| reader.send("GET large"));
    assert_eq!(site.refusals(20, (0..50_000).map(|n| set(format!("k:{n}"), 1000))), 0);
    assert_eq!(site.client.info("maxmemory"), 24 * MB);
}
