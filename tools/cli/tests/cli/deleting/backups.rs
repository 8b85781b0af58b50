//! `--backup` and `restore`.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use approx_harness::{Server, Sizing, ValueType, plan, project_root, restore};

use super::*;
use crate::{TOOL, outcome};

fn file_of(server: &Server) -> String {
    server.path("undo").display().to_string()
}

fn plant_every_type(client: &mut Client) {
    for db in [5, 0] {
        client.run(format!("SELECT {db}"));
        restore(client, &plan("page:", 600, Sizing::Independent, ValueType::ALL, db));
        client.run_all(["XADD page:events * a b", "XGROUP CREATE page:events billing 0"]);
        client.run([&b"SET"[..], b"page:\xff\r\n", b"\0"]);
        backdate(client, &[&b"page:events"[..], b"page:\xff\r\n"], DAY, 9 * DAY);
    }
}

#[test]
fn all_that_went_comes_back() {
    let without_scripts = Launch::bare(Flavor::Redis8.binary()).config("rename-command EVAL \"\"");
    for launch in every_way().into_iter().chain([without_scripts]) {
        let server = launch.start();
        let (client, file) = (&mut server.client(), file_of(&server));
        plant_every_type(client);
        let before = digest(client);
        let evict = format!("evict {} IDLE 5s MATCH page:* DB ALL --backup {file}", url(&server));
        tool(&evict).unwrap();
        assert!(!server.path("undo").exists());
        let printed = tool(&format!("{evict} --apply")).unwrap();
        assert_eq!(client.run("DBSIZE").int(), 0);
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        assert_has(&tool(&format!("{evict} --apply")).unwrap_err(), &["exists"]);

        let restore = format!("restore {} {file}", url(&server));
        assert_has(&tool(&restore).unwrap(), &["Would restore 1,204 keys", "page:*"]);
        assert_eq!(client.run("DBSIZE").int(), 0);
        crate::follow_remedies(&printed);
        assert_eq!(digest(client), before);
        assert!(client.run("OBJECT IDLETIME page:events").int().abs_diff(DAY) < 60);
        assert!(client.run("TTL page:events").int().abs_diff(9 * DAY) < 60);

        client.run_all(["SET page:0 newer", "DEL page:1"]);
        let again = json(&format!("{restore} --apply"));
        assert_eq!([&again["restored_keys"], &again["existing_keys"]], [1, 1203]);
        assert_eq!(client.run("GET page:0").text(), "newer");

        client.run("FLUSHALL");
        let mut pipe = Command::new(Flavor::Redis8.cli());
        pipe.arg("-s").arg(server.path("socket")).arg("--pipe").stdin(File::open(&file).unwrap());
        outcome(&mut pipe).unwrap();
        assert_eq!(digest(client), before);
    }
}

#[test]
fn a_file_that_cannot_grow_stops_the_run_and_loses_nothing() {
    for launch in every_way() {
        let server = launch.start();
        let (client, file) = (&mut server.client(), file_of(&server));
        idle_strings(client, "page:", 5000, DAY);
        let before = digest(client);
        // Keys must go back even into a server that refuses writes.
        client.run("CONFIG SET maxmemory 1");
        let mut limited = Command::new("sh");
        limited.args(["-c", "ulimit -f 100 && exec \"$@\"", "sh", TOOL, "evict", &url(&server)]);
        let printed =
            outcome(limited.args(["IDLE", "1h", "--backup", &file, "--apply"])).unwrap_err();
        assert_has(&printed, &["cannot write", "were put back"]);
        assert!((1000..5000).contains(&client.run("DBSIZE").int()));

        let restore = format!("restore {} {file} --apply", url(&server));
        assert_has(&tool(&restore).unwrap_err(), &["OOM", "Raise maxmemory"]);
        client.run("CONFIG SET maxmemory 0");
        tool(&restore).unwrap();
        assert_eq!(digest(client), before);
    }
}

#[test]
fn a_kill_loses_one_round_trip_at_most() {
    let server = Launch::bare(Flavor::Redis7.binary()).start();
    let (client, file) = (&mut server.client(), file_of(&server));
    let pages = idle_strings(client, "page:", 20_000, DAY);
    let words = format!("IDLE 1h --rate 5000 --backup {file}");
    let mut child = crate::no_module::start_evicting(&server, &words);
    approx_harness::wait_until("many have gone", || client.run("DBSIZE").int() < 19_000);
    child.kill().unwrap();
    child.wait().unwrap();
    assert_has(
        &tool(&format!("restore {} {file} --apply", url(&server))).unwrap(),
        &["no end mark"],
    );
    assert!(present(client, &pages) >= 20_000 - 32);
}

#[test]
fn nothing_goes_that_cannot_be_saved() {
    let server = Launch::new(Flavor::Redis8).config("user tool on nopass ~* +@all -dump").start();
    let (client, file) = (&mut server.client(), file_of(&server));
    idle_strings(client, "page:", 10, DAY);
    let evict = format!("evict {} IDLE 1h --apply", url(&server));
    assert_has(&tool(&format!("{evict} --user tool --backup {file}")).unwrap_err(), &["DUMP"]);
    assert_has(&tool(&format!("{evict} --backup {file}/below")).unwrap_err(), &["folder"]);
    assert_eq!(client.run("DBSIZE").int(), 10);

    client.run("SETRANGE export 70000000 v");
    backdate(client, &["export"], DAY, 0);
    assert_has(&tool(&format!("{evict} --backup {file}")).unwrap(), &["Kept: too large"]);
    assert_eq!(client.keys("*"), ["export"]);
}

#[test]
fn no_reply_passes_the_servers_limit_for_one() {
    for launch in both_ways(Flavor::Redis8) {
        let server = launch.config("rdbcompression no").start();
        let (client, file) = (&mut server.client(), file_of(&server));
        client.fill("page:", 0..200, 10_000);
        client.run("SETRANGE export 600000 v");
        backdate(client, &[names("page:", 200), vec!["export".into()]].concat(), DAY, 0);
        let before = digest(client);
        client.run(["CONFIG", "SET", "client-output-buffer-limit", "normal 200kb 0 0"]);
        let printed = tool(&format!("evict {} IDLE 1h --backup {file} --apply", url(&server)));
        assert_eq!(client.keys("*"), ["export"]);
        crate::follow_remedies(&printed.unwrap());
        assert_eq!(digest(client), before);
    }
}

#[test]
fn a_restore_stops_when_it_pushes_keys_out() {
    let server = Launch::bare(Flavor::Redis8.binary()).start();
    let (client, file) = (&mut server.client(), file_of(&server));
    idle_strings(client, "page:", 5000, DAY);
    tool(&format!("evict {} IDLE 1h --backup {file} --apply", url(&server))).unwrap();
    client.fill("live:", 0..5000, 200);
    let limit = client.info("used_memory") + 300_000;
    client.run(format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}"));
    let restore = format!("restore {} {file} --apply", url(&server));
    assert_has(&tool(&restore).unwrap_err(), &["it is full", "Raise maxmemory"]);
    assert!(client.info("evicted_keys") < 500);
}

#[test]
fn a_closed_terminal_loses_no_key() {
    let server = Launch::bare(Flavor::Redis7.binary()).start();
    let (client, file) = (&mut server.client(), file_of(&server));
    let pages = idle_strings(client, "page:", 20_000, DAY);
    let words = format!("IDLE 1h --rate 5000 --backup {file}");
    let child = crate::no_module::start_evicting(&server, &words);
    Command::new("kill").args(["-HUP", &child.id().to_string()]).status().unwrap();
    let (_, printed) = crate::no_module::finish(child);
    assert_has(&printed, &["interrupted"]);
    crate::follow_remedies(&printed);
    assert_eq!(present(client, &pages), 20_000);
}

#[test]
fn a_backup_of_version_1_opens() {
    let fixture = project_root().join("tests/fixtures/backup-v1.resp");
    for flavor in Flavor::under_test() {
        let server = Launch::bare(flavor.binary()).start();
        let restored = json(&format!("restore {} {} --apply", url(&server), fixture.display()));
        assert_eq!([&restored["restored_keys"], &restored["expired_keys"]], [3, 1]);
        let client = &mut server.client();
        assert!(client.run("OBJECT IDLETIME page:1").int() >= DAY);
        assert_eq!(client.run("GET page:1").text(), "one");
        assert_eq!(client.run("EXPIRETIME page:2").int(), 32_503_680_000);
        client.run("SELECT 5");
        assert_eq!(client.run("HGET cart:1 apples").text(), "3");
    }
}

#[test]
fn a_damaged_backup_gives_what_comes_before_the_damage() {
    let server = Launch::bare(Flavor::Redis8.binary()).start();
    let (client, file) = (&mut server.client(), file_of(&server));
    let pages = idle_strings(client, "page:", 1000, DAY);
    tool(&format!("evict {} IDLE 1h --backup {file} --apply", url(&server))).unwrap();
    let mut bytes = fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 200].fill(b'x');
    fs::write(&file, bytes).unwrap();
    let restore = format!("restore {} {file} --apply", url(&server));
    assert_has(&tool(&restore).unwrap_err(), &["damaged at byte"]);
    assert!((450..=510).contains(&present(client, &pages)));
    fs::write(&file, "FLUSHALL\r\n").unwrap();
    assert_has(&tool(&restore).unwrap_err(), &["not a backup"]);
}
