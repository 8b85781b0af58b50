//! The history outlasts a restart, and its loss costs nothing else.

use std::fs;

use approx_harness::{Client, Flavor, wait_until};

use crate::site::{MIXED, PAGE, PURE_CACHE, Site};
use crate::support::{db_size, digest};

on_every_server!(
    every_kind_of_snapshot_keeps_the_hot_set,
    a_bad_file_costs_one_log_line,
    a_failed_save_costs_one_log_line,
    it_can_be_turned_off,
);

const FILE: &str = "approx-history.bin";

fn with_favourites(flavor: Flavor, config: &str) -> Site {
    let mut site = Site::empty(flavor, config);
    site.client.fill("k:", 0..4500, PAGE);
    site.client.run_all((0..10_000).map(|n| format!("GET k:{}", n % 1000)));
    site
}

fn restart(site: &mut Site) {
    site.server.restart();
    site.client = site.server.client();
}

fn in_background(client: &mut Client, command: &str) {
    client.run(command);
    wait_until("the child has ended", || {
        client.info("rdb_bgsave_in_progress") + client.info("aof_rewrite_in_progress") == 0
    });
}

fn every_kind_of_snapshot_keeps_the_hot_set(flavor: Flavor) {
    let with_aof = format!("{MIXED}\nappendonly yes");
    for (config, command) in [
        (MIXED, "SAVE"),
        (PURE_CACHE, "BGSAVE"),
        (&with_aof, "BGREWRITEAOF"),
        (&with_aof, "SHUTDOWN"),
    ] {
        let mut site = with_favourites(flavor, config);
        match command {
            "SHUTDOWN" => drop(site.client.refusal(command)),
            _ => in_background(&mut site.client, command),
        }
        restart(&mut site);
        site.client.fill("new:", 0..5000, PAGE);
        let kept = site.present("k:", 1000);
        assert!(kept >= 980 && db_size(&mut site.client) < 7500, "{command}: {kept}");
        assert_eq!(site.server.log().matches("history was restored").count(), 1, "{command}");
    }
}

fn a_bad_file_costs_one_log_line(flavor: Flavor) {
    let mut other = Site::empty(flavor, MIXED);
    other.client.fill("other:", 0..1000, 10);
    other.client.run("SAVE");
    let mut site = with_favourites(flavor, MIXED);
    site.client.run("SAVE");
    let (path, before) = (site.server.path(FILE), digest(&mut site.client));
    let good = fs::read(&path).unwrap();
    let changed = |at: usize| [&good[..at], &[good[at] ^ 1], &good[at + 1..]].concat();
    let files = [
        (Some(vec![]), "cut short"),
        (Some(good[..good.len() / 2].to_vec()), "cut short"),
        (Some(changed(good.len() - 100)), "wrong checksum"),
        (Some(changed(4)), "version 3 is unknown"),
        (Some(fs::read(other.server.path(FILE)).unwrap()), "other keys"),
        (None, "No such file"),
    ];
    for (restarts, (file, cause)) in (1..).zip(files) {
        file.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
        restart(&mut site);
        let log = site.server.log();
        let lines: Vec<_> = log.lines().filter(|line| line.contains("approx: ")).collect();
        assert!(lines.len() == restarts && lines[restarts - 1].contains(cause), "{lines:#?}");
        assert_eq!(
            (digest(&mut site.client), site.client.info("approx_tracking")),
            (before.clone(), 1)
        );
    }
}

fn a_failed_save_costs_one_log_line(flavor: Flavor) {
    let mut site = with_favourites(flavor, MIXED);
    fs::create_dir(site.server.path(FILE)).unwrap();
    site.client.run("SAVE");
    assert_eq!(site.server.log().matches("history was not saved").count(), 1);
    assert!(!site.server.path("temp-approx-history").exists());
}

fn it_can_be_turned_off(flavor: Flavor) {
    let mut site = with_favourites(flavor, &format!("{MIXED}\napprox.save-history no"));
    site.client.run("SAVE");
    restart(&mut site);
    assert!(!site.server.path(FILE).exists() && !site.server.log().contains("history"));
}
