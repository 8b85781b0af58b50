//! `APPROX.SIZE NAMES` and `APPROX.EVICT NAMES`.

use approx_harness::{Client, Flavor, Launch, Reply, Sizing, ValueType, plan, plant, replica_of};

use crate::support::{assert_same_data, db_size, start};

on_every_server!(
    the_facts_are_the_servers_own,
    only_keys_that_meet_the_conditions_go,
    a_user_reaches_only_its_own_keys,
    bad_arguments_change_nothing,
);

/// Sends the rest of the names again until each has its reply.
fn ask(client: &mut Client, command: &str, mut names: &[&str], options: &str) -> Vec<Reply> {
    let mut replies = Vec::new();
    while !names.is_empty() {
        let line = format!("{command} NAMES {} {} {options}", names.len(), names.join(" "));
        let some = client.run(line).items();
        names = &names[some.len()..];
        replies.extend(some);
    }
    replies
}

fn the_facts_are_the_servers_own(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.protect k:1");
    let mut keys = plan("k:", 600, Sizing::Independent, ValueType::ALL, 1);
    plant(&mut client, &mut keys);
    let mut names: Vec<_> = keys.iter().map(|key| key.name.as_str()).collect();
    names.push("absent");
    for _ in 0..2 {
        let replies = ask(&mut client, "APPROX.SIZE", &names, "");
        assert!(replies[600].is_nil());
        for (key, reply) in keys.iter().zip(replies) {
            let facts = reply.items();
            assert_eq!(facts[0].text(), client.run(["TYPE", &key.name]).text());
            assert!(facts[1].int().abs_diff(key.bytes) <= key.bytes / 8, "{key:?} {facts:?}");
            assert!((facts[3].int() / 1000).abs_diff(key.idle_seconds) < 60, "{key:?} {facts:?}");
            assert_eq!([facts[2].int(), facts[5].int()], [0, u64::from(key.name == "k:1")]);
        }
    }
}

fn only_keys_that_meet_the_conditions_go(flavor: Flavor) {
    let primary = Launch::new(flavor).tcp().config("approx.protect kept").start();
    let replica = replica_of(&primary, Launch::new(flavor));
    let client = &mut primary.client();
    client.run_all(["SELECT 2", "SET mould value"]);
    let dump = client.run("DUMP mould").bytes().to_vec();
    let names = ["old", "kept", "young", "lasting"];
    for (name, (ttl, idle)) in
        names.iter().zip([(90_000, 900), (90_000, 900), (90_000, 5), (0, 900)])
    {
        let [ttl, idle] = [ttl, idle].map(|number: u32| number.to_string().into_bytes());
        client.run([b"RESTORE", name.as_bytes(), &ttl, &dump, b"IDLETIME", &idle]);
    }
    let replies = ask(client, "APPROX.EVICT", &names, "IDLE 10m VOLATILE WITHDUMPS");
    assert!((1..=90_000).contains(&replies[0].items()[0].int()));
    assert_eq!(replies[0].items()[1].bytes(), dump);
    assert!(replies[1..].iter().all(|reply| reply.int() == 0));
    assert_eq!(ask(client, "APPROX.EVICT", &["young"], "FREQ 255")[0].int(), 0);
    assert_eq!(ask(client, "APPROX.EVICT", &["lasting"], "")[0].int(), 1);
    assert_eq!((db_size(client), client.info("approx_evicted_keys")), (3, 2));
    assert_same_data(client, &mut replica.client());
    assert!(replica.client().refusal("APPROX.EVICT NAMES 1 young").starts_with("READONLY"));
}

fn a_user_reaches_only_its_own_keys(flavor: Flavor) {
    let (server, mut admin) = start(flavor, "user app on nopass ~own:* +approx.size +approx.evict");
    admin.run("MSET own:1 a other a");
    let mut user = server.client();
    user.run("AUTH app any");
    let hidden = ask(&mut user, "APPROX.SIZE", &["other", "absent"], "");
    assert!(hidden.iter().all(|reply| reply.text() == "NOPERM"));
    assert!(user.refusal("APPROX.EVICT NAMES 1 own:1 WITHDUMPS").contains("DUMP"));
    ask(&mut user, "APPROX.EVICT", &["other", "own:1"], "");
    assert_eq!(admin.keys("*"), ["other"]);
}

fn bad_arguments_change_nothing(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.run("SET k v");
    for (words, cause) in [
        ("NAMES", "count"),
        ("NAMES 2 k", "2 names"),
        ("NAMES 1025 k", "1024"),
        ("NAMES 1 k MATCH other", "unknown option"),
        ("NAMES 1 k DRYRUN", "unknown option"),
        ("NAMES 1 k FREQ 256", "255"),
    ] {
        assert!(client.refusal(format!("APPROX.EVICT {words}")).contains(cause), "{words}");
    }
    assert_eq!(db_size(&mut client), 1);
}
