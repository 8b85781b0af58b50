use std::collections::HashSet;
use std::process::{Child, Command, Stdio};

use approx_harness::{
    SLOTS, Server, cluster_of, lru_precision, pause_ms, replica_of, wait_for_sync, wait_until,
};

use super::*;
use crate::{TOOL, assert_has, json, tool, url};

pub fn start_evicting(server: &Server, arguments: &str) -> Child {
    start_evicting_in(server, 0, arguments)
}

/// Returns once it has deleted a key of this database.
pub fn start_evicting_in(server: &Server, db: u32, arguments: &str) -> Child {
    let client = &mut server.client();
    client.run(format!("SELECT {db}"));
    let before = db_size(client);
    let mut command = Command::new(TOOL);
    command.args(["evict", &url(server), "--apply"]).args(shlex::split(arguments).unwrap());
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the first keys have gone", || db_size(client) < before);
    child
}

pub fn finish(child: Child) -> (bool, String) {
    let output = child.wait_with_output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn each_goal_is_met_with_the_oldest_keys_in_scope() {
    for flavor in Flavor::under_test() {
        let server = managed(flavor).tcp().start();
        let replica = replica_of(&server, managed(flavor));
        let client = &mut server.client();
        let (mut keys, others) =
            (planted(client, "page:", 6000, ValueType::ALL), strings(client, "other:", 500));
        let evict = |goal: &str| format!("evict {} {goal} MATCH page:*", url(&server));

        let preview = json(&evict("FRACTION 0.25"));
        // The key that crosses the goal counts whole, and can be one of the largest.
        assert_near(number(&preview["goal_bytes"]), bytes_of(&keys) / 4.0, 0.01);
        assert_has(&tool(&evict("IDLE 1d")).unwrap(), &["would free", "Nothing was evicted"]);
        assert_eq!(db_size(client), 6500);

        let idle = keys.iter().filter(|key| key.idle_seconds >= 200_000).count();
        tool(&evict("IDLE 200000s --apply")).unwrap();
        assert!((idle..=idle + 1).contains(&lru_precision(client, &mut keys).0.len()));
        tool(&evict("KEYS 500 --apply")).unwrap();
        assert!((495..=500).contains(&lru_precision(client, &mut keys).0.len()));
        for word in ["BYTES", "FRACTION", "TARGET"] {
            let total = bytes_of(&keys);
            let amount = match word {
                "BYTES" => (total * 0.3).round(),
                "TARGET" => (total * 0.7).round(),
                _ => 0.3,
            };
            let done = json(&evict(&format!("{word} {amount} --apply")));
            let (gone, precision) = lru_precision(client, &mut keys);
            assert_near(bytes_of(&gone), total * 0.3, 0.03);
            assert!(precision >= 0.98, "{word}: {precision}");
            assert_eq!(
                (number(&done["nodes"][0]["bytes"]), &done["atomic"]),
                (bytes_of(&gone), &true.into())
            );
        }
        assert_untouched(client, &[keys, others].concat());
        wait_for_sync(client, &mut replica.client());
        assert_eq!(client.run("DEBUG DIGEST").text(), replica.client().run("DEBUG DIGEST").text());
    }
}

#[test]
fn close_and_equal_ages_keep_the_order_and_the_goal() {
    for spread in [600, 1] {
        let server = managed(Flavor::Redis7).start();
        let client = &mut server.client();
        let mut keys = plan("k:", 6000, Sizing::Independent, &[ValueType::String], 1);
        (0..).zip(&mut keys).for_each(|(n, key)| key.idle_seconds = 2_000_000 + n % spread);
        plant(client, &mut keys);
        let total = bytes_of(&keys);
        tool(&format!("evict {} FRACTION 0.4 --apply", url(&server))).unwrap();
        let (gone, precision) = lru_precision(client, &mut keys);
        assert_near(bytes_of(&gone), total * 0.4, 0.03);
        assert!(precision >= 0.97, "{precision}");
    }
}

#[test]
fn a_cluster_has_one_cutoff() {
    for flavor in Flavor::under_test() {
        let (nodes, mut clients) = cluster_of(managed(flavor));
        let mut all = Vec::new();
        for (shard, (client, (first, last))) in (0..).zip(clients.iter_mut().zip(SLOTS)) {
            let mut keys = plan("k:", 9000, Sizing::Independent, &[ValueType::String], 5);
            let mut slots = client
                .run_all(keys.iter().map(|key| ["CLUSTER", "KEYSLOT", &key.name]))
                .into_iter();
            keys.retain(|_| (first..=last).contains(&slots.next().unwrap().int()));
            keys.iter_mut().for_each(|key| key.idle_seconds /= 1 + 3 * shard);
            plant(client, &mut keys);
            all.extend(keys);
        }
        tool(&format!("evict {} FRACTION 0.3 --apply", url(&nodes[3]))).unwrap();
        let left: HashSet<_> =
            clients[..3].iter_mut().flat_map(|client| client.keys("*")).collect();
        all.sort_by_key(|key| std::cmp::Reverse(key.idle_seconds));
        let gone = |keys: &[Planted]| {
            Vec::from_iter(keys.iter().filter(|key| !left.contains(&key.name)).cloned())
        };
        assert_near(bytes_of(&gone(&all)), bytes_of(&all) * 0.3, 0.03);
        let victims = 9000 - left.len();
        assert!(gone(&all[..victims]).len() * 100 >= victims * 98);
    }
}

/// The keys are used after the tool has chosen them, in the second between its first two deletions.
pub fn assert_used_keys_stay(server: &Server) {
    let client = &mut server.client();
    let keys = strings(client, "k:", 50);
    client.run_all(keys.iter().map(|key| ["EXPIRE", &key.name, "9999"]));
    pause_ms(2200);
    let child = start_evicting(server, "IDLE 1s VOLATILE RATE 1");
    let used = client.run_all(keys[..48].iter().map(|key| ["TOUCH", &key.name]));
    let (succeeded, printed) = finish(child);
    assert!(succeeded, "{printed}");
    assert_eq!(db_size(client), used.iter().map(|reply| reply.int()).sum::<u64>(), "{printed}");
    assert!(db_size(client) > 0);
}

#[test]
fn a_key_that_is_used_during_the_run_stays() {
    std::thread::scope(|scope| {
        for flavor in Flavor::under_test() {
            scope.spawn(move || assert_used_keys_stay(&managed(flavor).start()));
        }
    });
}

#[test]
fn protected_keys_queues_and_sessions_stay_unless_named() {
    let server = managed(Flavor::Valkey9).start();
    let client = &mut server.client();
    for prefix in ["page:", "view:", "cart:", "session:", "queue:"] {
        strings(client, prefix, 20);
    }
    client.run("SELECT 1");
    strings(client, "page:", 20);
    let mut left_after = |arguments: &str| {
        let printed = tool(&format!("evict {} IDLE 1s --apply {arguments}", url(&server))).unwrap();
        (client.info("db0.keys"), printed)
    };
    assert_eq!(left_after("VOLATILE").0, 100);
    assert_eq!(left_after("MATCH page:* MATCH view:* MATCH s*").0, 60);
    let (left, printed) = left_after("--protect cart:*");
    assert_has(
        &printed,
        &["Kept: protected, 20 keys", "Kept: sessions, 20 keys", "Sidekiq queues"],
    );
    assert_eq!(left, 60);
    assert_eq!(left_after("MATCH session:*").0, 40);
    assert_eq!(left_after("--no-auto-protect --protect cart:*").0, 20);
    assert_eq!(db_size(client), 20);
    tool(&format!("evict {} IDLE 1s DB ALL --apply", url(&server))).unwrap();
    assert_eq!(db_size(client), 0);
}

#[test]
fn a_full_server_that_refuses_writes_can_be_freed() {
    for flavor in Flavor::under_test() {
        let server = Launch::bare(flavor.binary()).start();
        let client = &mut server.client();
        strings(client, "k:", 1000);
        client.run("CONFIG SET maxmemory 1");
        assert_eq!(json(&format!("evict {} KEYS 400 --apply", url(&server)))["atomic"], true);
        assert!((600..=604).contains(&db_size(client)));
    }
}

#[test]
fn an_interrupted_run_says_how_to_finish() {
    let server = managed(Flavor::Redis8).start();
    let client = &mut server.client();
    let mut keys = strings(client, "k:", 3000);
    let child = start_evicting(&server, "BYTES 500000 --rate 50");
    assert!(
        Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap().success()
    );
    let (succeeded, printed) = finish(child);
    assert!(!succeeded && db_size(client) > 2000, "{printed}");
    let rest = printed
        .lines()
        .find_map(|line| line.strip_prefix("To finish, run it again with the goal "));
    tool(&format!("evict {} {} --apply", url(&server), rest.expect(&printed))).unwrap();
    let (gone, precision) = lru_precision(client, &mut keys);
    assert_near(bytes_of(&gone), 500_000.0, 0.03);
    assert!(precision >= 0.98);
}

#[test]
fn nothing_goes_while_a_snapshot_hides_reads() {
    let server = Launch::bare(Flavor::Redis7.binary()).config("rdb-key-save-delay 8000").start();
    let client = &mut server.client();
    strings(client, "k:", 500);
    let evict = format!("evict {} IDLE 5s --apply", url(&server));
    client.run_all(["CONFIG SET rdb-key-save-delay 100000", "BGSAVE"]);
    assert_has(&tool(&evict).unwrap_err(), &["snapshot", "--wait-for-snapshots"]);
    assert_eq!(db_size(client), 500);
    client.run_all(["CONFIG SET rdb-key-save-delay 8000", "FLUSHALL"]);
    wait_until("the snapshot has ended", || client.info("rdb_bgsave_in_progress") == 0);
    strings(client, "k:", 500);
    client.run("BGSAVE");
    assert_has(
        &tool(&format!("{evict} --wait-for-snapshots")).unwrap(),
        &["read only then may have gone"],
    );
    assert_eq!((db_size(client), client.info("rdb_bgsave_in_progress")), (0, 0));
}

#[test]
fn a_small_number_does_not_go_by_the_clock_that_it_shares() {
    // Later servers share no numbers among keys.
    if Flavor::Redis7.has_redis(8, 2) || Flavor::Redis7.is_valkey() {
        return;
    }
    let server = managed(Flavor::Redis7).start();
    let client = &mut server.client();
    wait_until("the shared clock is old", || client.info("uptime_in_seconds") > 3);
    client.run("SET lock 7");
    assert!(client.run("OBJECT IDLETIME lock").int() >= 2);
    assert_has(
        &tool(&format!("evict {} IDLE 1s --apply", url(&server))).unwrap(),
        &["small numbers"],
    );
    assert_eq!(db_size(client), 1);
}

#[test]
fn the_module_on_some_nodes_only_is_refused() {
    let (with, without) = (Launch::new(Flavor::Redis7), Launch::bare(Flavor::Redis7.binary()));
    for (first, second) in [(&with, &without), (&without, &with)] {
        let primary = first.clone().tcp().start();
        let _replica = replica_of(&primary, second.clone());
        strings(&mut primary.client(), "k:", 100);
        assert_has(
            &tool(&format!("evict {} FRACTION 1 --apply", url(&primary))).unwrap_err(),
            &["only some nodes"],
        );
        assert_eq!(db_size(&mut primary.client()), 100);
    }
}

#[test]
fn with_the_module_the_new_goals_and_options_keep_its_protections() {
    let server = Launch::new(Flavor::Redis8).config("approx.protect keep:*").start();
    let client = &mut server.client();
    let mut keys = strings(client, "k:", 1000);
    for prefix in ["keep:", "cart:"] {
        strings(client, prefix, 50);
    }
    let evict =
        |arguments: &str| tool(&format!("evict {} {arguments} --apply", url(&server))).unwrap();
    let idle = keys.iter().filter(|key| key.idle_seconds >= 86_400).count();
    evict("IDLE 1d MATCH k:* RATE 100000");
    assert!((idle..=idle + 1).contains(&lru_precision(client, &mut keys).0.len()));
    evict("KEYS 100 MATCH k:*");
    assert_eq!(client.info("approx_evicted_keys"), 1000 - keys.len() as u64 + 100);
    evict("FRACTION 1 --protect cart:*");
    assert_eq!((db_size(client), client.keys("k:*").len()), (100, 0));
}
