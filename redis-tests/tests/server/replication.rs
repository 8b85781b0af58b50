//! A deletion reaches replicas, the AOF, watchers and listeners.

use std::fs;

use approx_harness::{Flavor, Launch, Sizing, ValueType, plan, plant, wait_until};

use crate::support::{
    assert_has, assert_near, assert_same_data, db_size, digest, plant_strings, replica_of, start,
};

on_every_server!(
    replica_and_aof_match_the_primary,
    a_replica_reads_but_does_not_evict,
    watchers_and_listeners_hear_of_it,
    the_aof_loads_after_a_kill_in_mid_eviction,
    a_renamed_del_still_replicates,
);

fn replica_and_aof_match_the_primary(flavor: Flavor) {
    let mut primary = Launch::new(flavor).tcp().config("appendonly yes").start();
    let replica = replica_of(&primary, Launch::bare(flavor.binary()));
    let mut client = primary.client();
    for db in [2, 0] {
        client.run(format!("SELECT {db}"));
        plant(&mut client, &mut plan("k:", 10_000, Sizing::Independent, ValueType::ALL, db));
    }
    client.run("APPROX.EVICT KEYS 5000 DB ALL");
    client.run_all([
        "MULTI",
        "SET a 1",
        "APPROX.EVICT KEYS 20 DB 2 POLICY first",
        "SET b 2",
        "EXEC",
    ]);
    client.run(["EVAL", "redis.call('APPROX.EVICT', 'KEYS', 20, 'DB', 2, 'POLICY', 'first') return redis.call('SET', 'c', 3)", "0"]);
    assert!(client.info("approx_evicted_keys") > 5000);
    assert_same_data(&mut client, &mut replica.client());
    let before = digest(&mut client);
    primary.restart();
    assert_eq!(digest(&mut primary.client()), before);
}

fn a_replica_reads_but_does_not_evict(flavor: Flavor) {
    let primary = Launch::new(flavor).tcp().start();
    primary.client().fill("k:", 0..1000, 100);
    let replica = replica_of(&primary, Launch::new(flavor));
    let mut client = replica.client();
    for read_only in ["yes", "no"] {
        client.run(["CONFIG", "SET", "replica-read-only", read_only]);
        assert_has(&client.refusal("APPROX.EVICT KEYS 1"), "READONLY");
    }
    assert_near(client.run("APPROX.SIZE").count("bytes"), client.usage("*"), 0.01);
    assert_eq!(client.run("APPROX.CUTOFF FRACTION 0.5").count("total_keys"), 1000);
}

fn watchers_and_listeners_hear_of_it(flavor: Flavor) {
    let (server, mut client) = start(flavor, "notify-keyspace-events Ee");
    client.run("SET k v");
    let [mut watcher, mut listener, mut cacher, mut invalidations] =
        [(); 4].map(|()| server.client());
    watcher.run("WATCH k");
    listener.run("SUBSCRIBE __keyevent@0__:evicted");
    let id = invalidations.run("CLIENT ID").int();
    invalidations.run("SUBSCRIBE __redis__:invalidate");
    cacher.run_all([format!("CLIENT TRACKING on REDIRECT {id}"), "GET k".into()]);

    client.run("APPROX.EVICT KEYS 1");
    assert!(watcher.run_all(["MULTI", "PING", "EXEC"])[2].is_nil());
    assert_eq!(listener.receive().unwrap().items()[2].text(), "k");
    assert_eq!(invalidations.receive().unwrap().items()[2].texts(), ["k"]);
}

fn the_aof_loads_after_a_kill_in_mid_eviction(flavor: Flavor) {
    let (mut server, mut client) = start(flavor, "appendonly yes\napprox.protect keep:*");
    client.fill("keep:", 0..100, 10);
    plant_strings(&mut client, "k:", 60_000);
    let mut caller = server.client();
    caller.send("APPROX.EVICT KEYS 59000 RATE 20000");
    wait_until("the job is under way", || client.info("approx_evicted_keys") > 1000);
    server.restart();
    let mut client = server.client();
    assert!((1101..59_100).contains(&db_size(&mut client)));
    assert_eq!(client.keys("keep:*").len(), 100);

    let (with_module, config) =
        (digest(&mut client), fs::read_to_string(server.path("redis.conf")).unwrap());
    let lines = config
        .lines()
        .filter(|line| !line.starts_with("loadmodule") && !line.starts_with("approx."));
    fs::write(server.path("redis.conf"), lines.collect::<Vec<_>>().join("\n")).unwrap();
    server.restart();
    assert_has(&server.client().refusal("APPROX.SIZE"), "unknown command");
    assert_eq!(digest(&mut server.client()), with_module);
}

fn a_renamed_del_still_replicates(flavor: Flavor) {
    let primary = Launch::new(flavor).tcp().config("rename-command DEL \"\"").start();
    let replica = replica_of(&primary, Launch::bare(flavor.binary()));
    let mut client = primary.client();
    client.fill("k:", 0..100, 10);
    assert_eq!(client.run("APPROX.EVICT KEYS 50").count("keys"), 50);
    assert_same_data(&mut client, &mut replica.client());
}
