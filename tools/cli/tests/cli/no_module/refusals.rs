//! Each server here also lacks CONFIG.

use approx_harness::{Server, lru_precision};

use super::evicting::assert_used_keys_stay;
use super::*;
use crate::{assert_has, json, tool, url};

const GOALS: [&str; 2] = ["FRACTION 0.5", "IDLE 1s"];

/// A server that has no such command, and one whose user may not run it.
fn lacking(command: &str) -> impl Iterator<Item = (Flavor, Server, String)> {
    let user = format!("user tool on nopass ~* +@all -{command}");
    let ways = [(format!("rename-command {command} \"\""), ""), (user, " --user tool")];
    Flavor::under_test().into_iter().flat_map(move |flavor| {
        ways.clone().map(|(config, login)| {
            let server = managed(flavor).config(&config).start();
            let arguments = url(&server) + login;
            (flavor, server, arguments)
        })
    })
}

/// Unlike `strings`, it needs no MEMORY USAGE.
fn restored(server: &Server) -> Vec<Planted> {
    let keys = plan("k:", 400, Sizing::Independent, &[ValueType::String], 1);
    approx_harness::restore(&mut server.client(), &keys);
    keys
}

fn assert_no_idle_times(server: &Server, arguments: &str, goals: &[&str], cause: &str) {
    let report = json(&format!("report {arguments}"));
    assert_has(&report["missing"].to_string(), &["no idle times", cause]);
    let own = family(&report, "k:*");
    assert!(own["median_idle_ms"].is_null() && number(&own["bytes"]) > 0.0);
    for goal in goals {
        let (Ok(printed) | Err(printed)) = tool(&format!("evict {arguments} {goal} --apply"));
        assert_has(&printed, &[cause]);
        assert_eq!(db_size(&mut server.client()), 400, "{printed}");
    }
}

#[test]
fn without_object_there_are_sizes_and_no_deletions() {
    for (_, server, arguments) in lacking("OBJECT") {
        restored(&server);
        assert_no_idle_times(&server, &arguments, &GOALS, "refuses OBJECT");
    }
}

#[test]
fn an_lfu_policy_gives_no_ages_while_it_runs_or_after() {
    for flavor in Flavor::under_test() {
        let server = Launch::bare(flavor.binary()).config("maxmemory-policy allkeys-lfu").start();
        server.client().fill("k:", 0..400, 100);
        assert_no_idle_times(&server, &url(&server), &["IDLE 1s"], "LFU");
        assert!(tool(&format!("evict {} IDLE 1s", url(&server))).is_err());
        server.client().run("CONFIG SET maxmemory-policy allkeys-lru");
        assert_no_idle_times(&server, &url(&server), &GOALS, "LFU");
    }
}

#[test]
fn without_memory_usage_goals_are_in_keys_or_in_time() {
    for (flavor, server, arguments) in lacking("MEMORY") {
        let (keys, client) = (restored(&server), &mut server.client());
        let report = json(&format!("report {arguments}"));
        assert_has(&report["missing"].to_string(), &["refuses MEMORY USAGE"]);
        let own = family(&report, "k:*");
        // Redis 7.0 has no CLIENT NO-TOUCH.
        assert_eq!((&own["keys"], own["bytes"].is_null()), (&400.into(), !flavor.has_redis(7, 2)));
        assert_untouched(client, &keys);

        assert_has(
            &tool(&format!("evict {arguments} BYTES 1kb --apply")).unwrap_err(),
            &["MEMORY USAGE", "IDLE"],
        );
        assert_eq!(db_size(client), 400);
        tool(&format!("evict {arguments} IDLE 1d --apply")).unwrap();
        let left = keys.iter().filter(|key| key.idle_seconds < 86_400).count() as u64;
        assert!((left - 1..=left).contains(&db_size(client)));
        assert_has(
            &tool(&format!("evict {arguments} FRACTION 0.5 --apply")).unwrap(),
            &["of the keys"],
        );
        assert!(db_size(client).abs_diff(left / 2) <= 3);
    }
}

#[test]
fn without_eval_a_key_is_checked_just_before_it_goes() {
    for (_, server, arguments) in lacking("EVAL") {
        let mut keys = strings(&mut server.client(), "k:", 2000);
        let done = json(&format!("evict {arguments} BYTES 300000 --apply"));
        assert_has(&done.to_string(), &["refuses EVAL", r#""atomic":false"#]);
        let (gone, precision) = lru_precision(&mut server.client(), &mut keys);
        assert_near(bytes_of(&gone), 300_000.0, 0.03);
        assert!(precision >= 0.98);
    }
    assert_used_keys_stay(&managed(Flavor::Redis8).config("rename-command EVAL \"\"").start());
}

#[test]
fn a_command_that_cannot_be_done_without_is_named() {
    for (command, action) in
        [("SCAN", "report {}"), ("PTTL", "report {}"), ("UNLINK", "evict {} IDLE 1s --apply")]
    {
        for (_, server, arguments) in lacking(command) {
            restored(&server);
            assert_has(&tool(&action.replace("{}", &arguments)).unwrap_err(), &[command]);
            assert_eq!(db_size(&mut server.client()), 400);
        }
    }
}

#[test]
fn the_manuals_user_does_every_job_within_its_key_patterns() {
    const RELEASED: &str =
        "+info +cluster|nodes +scan +select +pttl +memory|usage +object +eval +unlink";
    let rules = format!("{RELEASED} +type +dump +restore +readonly +client|list");
    assert!(include_str!("../../../../../docs/without-the-module.md").contains(&rules));
    for flavor in Flavor::under_test() {
        let users =
            format!("user tool on nopass ~k:* {rules}\nuser released on nopass ~k:* {RELEASED}");
        let server = managed(flavor).config(&users).start();
        let client = &mut server.client();
        restored(&server);
        strings(client, "other:", 30);
        let arguments = format!("{} --user tool", url(&server));
        assert_has(
            &tool(&format!("report {arguments}")).unwrap(),
            &["k:*", "30 keys of", "may not read them"],
        );
        let file = server.path("undo").display().to_string();
        assert_eq!(
            json(&format!("evict {arguments} IDLE 1s --backup {file} --apply"))["atomic"],
            true
        );
        assert_eq!(db_size(client), 30);
        tool(&format!("restore {arguments} {file} --apply")).unwrap();
        assert_eq!(db_size(client), 430);

        // Without TYPE, the encoding of a list gives it away or leaves it in doubt.
        planted(client, "k:jobs", 1, &[ValueType::List]);
        tool(&format!("evict {} --user released IDLE 1s MATCH ?:* --apply", url(&server))).unwrap();
        assert_eq!(client.keys("k:*"), ["k:jobs0"]);
    }
}
