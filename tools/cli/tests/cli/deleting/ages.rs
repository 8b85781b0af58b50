//! Idle times that are longer than the truth.

use approx_harness::{Server, WallClock, replica_of, wait_for_sync};

use super::*;

fn evict(server: &Server, words: &str) -> Result<String, String> {
    tool(&format!("evict {} {words} --apply", url(server)))
}

/// How many of the first half of the keys are left, and of the second.
fn halves(server: &Server, names: &[String]) -> [usize; 2] {
    let (first, second) = names.split_at(names.len() / 2);
    [first, second].map(|half| present(&mut server.client(), half))
}

fn wait_for_a_link_of(seconds: u64, replica: &Server) {
    wait_until("the replica's load is in the past", || {
        let list = replica.client().run("CLIENT LIST TYPE master").text();
        list.split(' ')
            .filter_map(|word| word.strip_prefix("age="))
            .any(|age| age.parse() == Ok(seconds))
    });
}

#[test]
fn a_key_that_is_read_on_a_replica_stays() {
    let try_one = |launch: Launch| {
        let primary = launch.clone().tcp().start();
        let pages = idle_strings(&mut primary.client(), "page:", 600, 30 * DAY);
        // Its load makes every key look new there.
        let replica = replica_of(&primary, launch);
        wait_for_a_link_of(3, &replica);
        read(&mut replica.client(), &pages[..300]);
        evict(&primary, "KEYS 100").unwrap();
        assert_eq!(halves(&primary, &pages), [300, 200]);
        evict(&primary, "IDLE 7d").unwrap();
        assert_eq!(halves(&primary, &pages), [300, 0]);
    };
    std::thread::scope(|scope| {
        for launch in every_way() {
            scope.spawn(|| try_one(launch));
        }
    });
}

#[test]
fn a_replica_that_cannot_be_asked_is_named() {
    let bare = Launch::bare(Flavor::Redis7.binary());
    let primary = bare.clone().tcp().start();
    let replica = replica_of(&primary, bare.config("rename-command OBJECT \"\""));
    let pages = idle_strings(&mut primary.client(), "page:", 10, 30 * DAY);
    wait_for_sync(&mut primary.client(), &mut replica.client());
    let preview = format!("evict {} IDLE 7d", url(&primary));
    assert!(!tool(&preview).unwrap().contains("Warning"));
    read(&mut replica.client(), &pages);
    assert_has(&tool(&preview).unwrap(), &["Warning: the replica", "refuses OBJECT"]);
    replica.client().run("CONFIG SET requirepass other");
    assert_has(&tool(&preview).unwrap(), &["Warning: the replica", "password"]);
}

#[test]
fn reads_before_a_failover_count_or_stop_the_run() {
    for launch in [both_ways(Flavor::Redis7), both_ways(Flavor::Valkey9)].concat() {
        let mut old = launch.clone().tcp().start();
        let new = replica_of(&old, launch);
        let pages = idle_strings(&mut old.client(), "page:", 600, 30 * DAY);
        read(&mut old.client(), &pages[..300]);
        wait_for_sync(&mut old.client(), &mut new.client());
        old.client().run("FAILOVER");
        wait_until("it has taken over", || new.client().info_text("role") == "master");
        wait_for_sync(&mut new.client(), &mut old.client());
        evict(&new, "IDLE 7d").unwrap();
        assert_eq!(halves(&new, &pages), [300, 0]);

        old.kill();
        for goal in ["IDLE 7d", "FRACTION 0.5"] {
            assert_has(&evict(&new, goal).unwrap_err(), &["was a replica", "--trust-idle-times"]);
        }
        assert_eq!(halves(&new, &pages), [300, 0]);
        evict(&new, "IDLE 7d --trust-idle-times").unwrap();
        assert_eq!(halves(&new, &pages), [0, 0]);
    }
}

#[test]
fn a_snapshot_stops_the_run_with_the_module_too() {
    let server = Launch::new(Flavor::Redis8).config("rdb-key-save-delay 1000000").start();
    let pages = idle_strings(&mut server.client(), "page:", 100, 2 * DAY);
    server.client().run("BGSAVE");
    assert_has(&evict(&server, "IDLE 1d").unwrap_err(), &["snapshot", "Nothing was evicted"]);
    assert_has(
        &tool(&format!("evict {} IDLE 1d", url(&server))).unwrap(),
        &["Warning", "snapshot"],
    );
    assert_eq!(halves(&server, &pages), [50, 50]);
    server.client().run("FLUSHALL");
}

#[test]
fn a_step_of_the_clock_makes_no_key_old() {
    for flavor in Flavor::under_test() {
        for step in [-30, 3 * DAY as i64] {
            let clock = WallClock::new(flavor);
            let server = clock.launch().start();
            let client = &mut server.client();
            let pages = idle_strings(client, "page:", 200, 30 * DAY);
            read(client, &pages[..100]);
            clock.set_offset(step, client);
            wait_until("the step shows", || client.run("OBJECT IDLETIME page:0").int() > DAY);
            assert_has(&evict(&server, "IDLE 1d").unwrap(), &["Warning", "clock"]);
            assert_eq!(halves(&server, &pages), [100, 0]);
        }
    }
}

#[test]
fn a_step_during_the_run_stops_it() {
    let clock = WallClock::new(Flavor::Redis8);
    let server = clock.launch().start();
    let client = &mut server.client();
    idle_strings(client, "old:", 1500, 30 * DAY);
    let recent = idle_strings(client, "recent:", 1500, 60);
    let child = crate::no_module::start_evicting(&server, "IDLE 1d --rate 100");
    clock.set_offset(3 * DAY as i64, client);
    let (succeeded, printed) = crate::no_module::finish(child);
    assert!(!succeeded && printed.contains("has stepped"), "{printed}");
    assert_eq!(present(client, &recent), 1500);
}

#[test]
fn under_lfu_an_amount_takes_the_least_frequent_keys() {
    for launch in every_way() {
        let server = launch.config("maxmemory-policy allkeys-lfu\nlfu-log-factor 0").start();
        let client = &mut server.client();
        client.fill("page:", 0..1000, 100);
        let pages = names("page:", 1000);
        (0..5).for_each(|_| read(client, &pages[..500]));
        assert_has(&evict(&server, "KEYS 400").unwrap(), &["LFU counter of"]);
        assert_eq!(halves(&server, &pages), [500, 100]);
        assert_has(&evict(&server, "IDLE 1s").unwrap_err(), &["no idle times", "least frequently"]);
    }
}

#[test]
fn under_lfu_the_modules_own_record_gives_idle_times() {
    let config = "maxmemory-policy allkeys-lfu\napprox.tracking yes";
    let server = Launch::new(Flavor::Redis8).config(config).start();
    let client = &mut server.client();
    client.fill("page:", 0..100, 100);
    let pages = names("page:", 100);
    wait_until("they are idle", || client.run("APPROX.INSPECT page:99").count("idle_ms") > 4500);
    read(client, &pages[..50]);
    evict(&server, "IDLE 2s").unwrap();
    assert_eq!(halves(&server, &pages), [50, 0]);
}
