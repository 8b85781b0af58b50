//! What `report` concludes, and what it shows.

use std::fs;

use approx_harness::{Flavor, Launch, Server, pause_ms};
use rand::prelude::*;

use crate::traffic::Site;
use crate::{assert_has, json, tool, url};

fn watched(config: &str) -> Server {
    let base = "maxmemory 12mb\nmaxmemory-policy allkeys-lfu\napprox.advisor yes";
    Launch::new(Flavor::Redis8).config(base).config(config).start()
}

#[track_caller]
fn assert_no_advice(server: &Server, verdict: &str, reason: &str) {
    let report = json(&format!("report {}", url(server)));
    assert!(report["verdict"] == verdict && report["enough_maxmemory"].is_null(), "{report:#}");
    assert!(report["config"].as_array().unwrap().is_empty());
    assert_has(report["reason"].as_str().unwrap(), &[reason]);
}

#[test]
fn a_server_that_was_never_full_has_nothing_to_gain() {
    let server = watched("maxmemory 1gb");
    for _ in 0..3 {
        Site::new("page:", &["PX", "50"]).serve(&mut server.client(), None, 10_000);
        pause_ms(60);
    }
    assert_no_advice(&server, "nothing_to_gain", "never been full");
}

#[test]
fn a_server_that_is_not_read_has_nothing_to_gain() {
    let server = watched("");
    server.client().fill("log:", 0..40_000, 900);
    assert_no_advice(&server, "nothing_to_gain", "hardly read");
}

#[test]
fn tiny_keys_have_nothing_to_gain() {
    let (server, mut rng) = (watched("maxmemory 8mb"), SmallRng::seed_from_u64(1));
    let mut client = server.client();
    for _ in 0..5000 {
        let names: Vec<_> =
            (0..200).map(|_| format!("u:{}", rng.random_range(0..200_000))).collect();
        let found = client.run([vec!["MGET".into()], names.clone()].concat()).items();
        let missed = names.into_iter().zip(found).filter(|(_, value)| value.is_nil());
        client.run_all(missed.map(|(name, _)| ["SET".into(), name, "abcdefgh".into()]));
    }
    assert_no_advice(&server, "nothing_to_gain", "so small");
}

#[test]
fn a_young_advisor_needs_more_traffic() {
    let (server, mut site) = (watched("approx.advisor no"), Site::new("page:", &[]));
    site.serve(&mut server.client(), None, 30_000);
    assert_no_advice(&server, "needs_more_traffic", "approx.advisor yes");
    server.client().run("CONFIG SET approx.advisor yes");
    site.serve(&mut server.client(), None, 12_000);
    assert_no_advice(&server, "needs_more_traffic", "too little");
}

#[test]
fn the_family_that_pays_for_the_gain_is_named() {
    let (server, mut rng) =
        (watched("maxmemory-policy allkeys-random"), SmallRng::seed_from_u64(1));
    let mut client = server.client();
    for _ in 0..4000 {
        let mut key = |n| match n {
            0..4 => (format!("photo:{}", rng.random_range(0..2000)), 8000),
            _ => (format!("row:{}", rng.random_range(0..20_000)), 400),
        };
        let keys: Vec<_> = (0..44).map(&mut key).collect();
        let found = client.run_all(keys.iter().map(|key| ["STRLEN", &key.0]));
        let missed = keys.into_iter().zip(found).filter(|(_, length)| length.int() == 0);
        client.run_all(missed.map(|((name, size), _)| ["SET".into(), name, "v".repeat(size)]));
    }
    let report = json(&format!("report {}", url(&server)));
    assert!(
        report["verdict"] == "enable"
            && report["would_miss_more"] == serde_json::json!(["photo:*"]),
        "{report:#}"
    );
    let printed = tool(&format!("report {}", url(&server))).unwrap();
    assert_has(&printed, &["They would fetch", "Bytes fetched"]);
    assert!(printed.starts_with("Verdict: Switch on\n"), "{printed}");
    assert_has(
        &printed,
        &["approx-evict enable", "would miss no more than now", "Families that would miss more"],
    );
}

#[test]
fn no_output_holds_a_secret_or_markup() {
    let (server, mut rng) = (watched("maxmemory 1gb"), SmallRng::seed_from_u64(1));
    let (mut client, mut secrets) = (server.client(), Vec::new());
    for (prefix, count, len, size) in [
        ("sess:", 3, 26, 900_000),
        ("invite:", 30, 8, 10),
        ("t_", 5000, 16, 10),
        ("", 2, 32, 500_000),
    ] {
        for _ in 0..count {
            let secret: String = (0..len).map(|_| rng.random_range('a'..='z')).collect();
            client.run(["SET", &format!("{prefix}{secret}"), &"v".repeat(size)]);
            secrets.push(secret);
        }
    }
    client.run(["SET", "jobs:export", &"v".repeat(2_000_000)]);
    client.run(["APPROX.BUDGET", "SET", "<script>\x1b[2J", "1gb", "MATCH", "</td><img src=x>"]);
    let (report, page) = (format!("report {}", url(&server)), server.path("report.html"));
    let printed = tool(&format!("{report} --html {}", page.display())).unwrap();
    let page = fs::read_to_string(page).unwrap();
    assert!(!printed.contains('\x1b') && !page.contains("<script") && !page.contains("<img"));
    assert_has(&page, &["&lt;script&gt;", "jobs:export", "Redis 8.", " UTC"]);
    let fields = json(&report);
    assert_eq!([0, 1].map(|at| &fields["largest_keys"][at]["key"]), ["jobs:export", "sess:*"]);
    let all = format!("{printed}{page}{fields}");
    assert_eq!(secrets.iter().find(|secret| all.contains(&secret[..7])), None);
    assert_has(&tool(&format!("{report} --show-keys")).unwrap(), &[&secrets[0]]);
}
