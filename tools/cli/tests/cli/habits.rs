//! The command line as a redis-cli user types it, and messages that name their cause.

use std::io::{BufRead, BufReader, Write};

use approx_harness::{Flavor, Launch, free_port, replica_of};

use crate::{assert_has, json, tool, url};

#[test]
fn a_server_can_be_named_in_every_usual_way() {
    let server = Launch::new(Flavor::Redis7).tcp().start();
    let client = &mut server.client();
    client.run_all(["SELECT 3", "SET k v", "CONFIG SET requirepass secret"]);
    let (port, socket) = (server.port, server.path("socket").display().to_string());
    for arguments in [
        format!("127.0.0.1:{port}/3 -a secret"),
        format!("default:secret@localhost:{port} -n 3"),
        format!("{socket} --pass secret -n 3"),
        format!("-s {socket} -a secret --no-auth-warning -n 3"),
        format!("-h 127.0.0.1 -p {port} -a secret -n 3"),
        format!("-p {port} -a secret -n 3"),
        format!("-u redis://:secret@127.0.0.1:{port}/3"),
    ] {
        assert_eq!(json(&format!("evict {arguments} FRACTION 1"))["scope_keys"], 1, "{arguments}");
        assert_has(
            &tool(&format!("apply {arguments} approx.advisor yes --preview")).unwrap(),
            &["now has approx.advisor no"],
        );
    }
    assert_has(&tool(&format!("check {socket} -p {port}")).unwrap_err(), &["name the server once"]);
}

#[test]
fn a_health_check_that_reaches_no_server_fails() {
    let port = free_port();
    for arguments in [
        format!("check -h 127.0.0.1 -p {port}"),
        format!("check -h -p {port}"),
        format!("check -p {port} -h"),
        format!("check -h '' -p {port}"),
        format!("-h 127.0.0.1 -p {port} check"),
        "check".into(),
    ] {
        assert!(tool(&arguments).is_err(), "{arguments}");
        assert_has(&tool(&format!("{arguments} --json")).unwrap_err(), &["\"error\""]);
    }
    for arguments in ["-h", "--help", "check -h", "evict --help", "simulate trace.csv -h"] {
        assert_has(&tool(arguments).unwrap(), &["Usage:"]);
    }
}

#[test]
fn several_patterns_change_at_once_and_no_change_is_called_one() {
    let server = Launch::new(Flavor::Valkey9).start();
    let apply = |change: &str| tool(&format!("apply {} {change}", url(&server))).unwrap();
    assert_has(&apply("PROTECT ADD a:* b:* c:*"), &["changed and saved"]);
    assert_has(&apply("PROTECT DEL a:* b:* unknown"), &["changed and saved"]);
    assert_eq!(server.client().config("approx.protect"), "c:*");
    assert_has(&apply("BUDGET DEL one two"), &["not changed: it has no such budget"]);
}

#[test]
fn a_wrong_password_on_another_node_is_not_called_unreachable() {
    let primary = Launch::new(Flavor::Redis7).tcp().start();
    let replica = replica_of(&primary, Launch::new(Flavor::Redis7));
    replica.client().run("CONFIG SET requirepass other");
    for command in ["check {}", "enable {}", "apply {} approx.advisor yes"] {
        let printed = tool(&command.replace("{}", &url(&primary))).unwrap_err();
        assert!(printed.contains("needs a password") && !printed.contains("reach"), "{printed}");
    }
}

/// The address of a stand-in that answers every command with this INFO.
fn answering(info: String) -> std::net::SocketAddr {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let stream = listener.accept().unwrap().0;
        let commands = BufReader::new(&stream)
            .lines()
            .map_while(Result::ok)
            .filter(|line| line.starts_with('*'));
        commands.for_each(|_| drop(write!(&stream, "${}\r\n{info}\r\n", info.len())));
    });
    address
}

#[test]
fn a_field_that_info_lacks_is_an_error() {
    let real = Launch::new(Flavor::Redis7).start().client().run("INFO everything").text();
    let address = answering(real.replace("evicted_keys:", "renamed:"));
    assert_has(
        &tool(&format!("report {address}")).unwrap_err(),
        &["INFO lacks a number for evicted_keys"],
    );
}

/// No test server has these two features.
#[test]
fn blessed_keys_and_an_lrm_policy_stop_an_eviction_without_the_module() {
    let real = Launch::bare(Flavor::Redis8.binary()).start().client().run("INFO").text();
    for (info, cause) in [
        (real.clone() + "blessed_keys:3", "BLESS"),
        (real.replace("noeviction", "allkeys-lrm"), "leave out reads"),
    ] {
        assert_has(
            &tool(&format!("evict {} IDLE 1s --apply", answering(info))).unwrap_err(),
            &[cause],
        );
    }
}

#[test]
fn the_man_pages_and_completions_know_the_options() {
    let folder = tempfile::tempdir().unwrap();
    tool(&format!("man {}", folder.path().display())).unwrap();
    assert_has(
        &std::fs::read_to_string(folder.path().join("approx-evict-evict.1")).unwrap(),
        &["protect", "IDLE"],
    );
    for shell in ["bash", "zsh", "fish"] {
        assert_has(&tool(&format!("completions {shell}")).unwrap(), &["no-auto-protect"]);
    }
}
