//! An operator does all that the tool says, on each kind of deployment: `report`, `enable`, the
//! advised `maxmemory`, a restart and `disable`. A twin takes the same traffic under the old policy.

use std::fs;
use std::io::Write;

use approx_harness::{
    Client, Flavor, Launch, Server, cluster, module_path, replica_of, sentinel, wait_for_sync,
    wait_until,
};
use serde_json::Value;

use crate::traffic::Site;
use crate::{assert_has, json, tool, url};

/// Redis 8.8's own eviction refuses a write if one sample finds only empty buckets. With the usual
/// five keys a sample, that happens in a table that is a quarter full, as it is after `disable`.
const WATCHED: &str = "maxmemory 16mb\nmaxmemory-samples 10\napprox.advisor yes\n\
                       latency-tracking no\nrepl-backlog-size 64kb";
const TTL: &[&str] = &["EX", "3600"];
/// Its misses write over ten times the memory.
const LONG_RUN: usize = 330_000;
const WARM_UP: usize = 200_000;
const MEASURED: usize = 50_000;

fn watched(flavor: Flavor, policy: &str) -> Launch {
    Launch::new(flavor).config(WATCHED).config(&format!("maxmemory-policy {policy}"))
}

struct Journey {
    /// The primaries come first, one for each site.
    servers: Vec<Server>,
    sites: Vec<Site>,
    /// Of the first primary.
    twin: (Server, Site),
    url: String,
    /// For `report` and `enable`.
    choices: &'static str,
    /// The last server takes the reads.
    reads_on_replica: bool,
    /// On the first primary: a pattern, and how many of its keys must stay.
    safe_keys: Vec<(&'static str, usize)>,
}

impl Journey {
    fn new(
        servers: Vec<Server>,
        twin: Server,
        prefixes: &[&str],
        options: &'static [&'static str],
    ) -> Self {
        let site = |prefix: &&str| {
            let mut site = Site::new(prefix, options);
            site.has_visitors = true;
            site
        };
        Self {
            url: url(servers.last().unwrap()),
            servers,
            sites: prefixes.iter().map(site).collect(),
            twin: (twin, site(&prefixes[0])),
            choices: "",
            reads_on_replica: false,
            safe_keys: Vec::new(),
        }
    }

    fn of(launch: Launch, options: &'static [&'static str]) -> Self {
        Self::new(vec![launch.start()], launch.start(), &["page:"], options)
    }

    fn without_visitors(mut self) -> Self {
        self.sites.iter_mut().chain([&mut self.twin.1]).for_each(|site| site.has_visitors = false);
        self
    }

    fn keeping(mut self, pattern: &'static str, fill: impl Fn(&mut Client)) -> Self {
        let mut client = self.servers[0].client();
        fill(&mut client);
        fill(&mut self.twin.0.client());
        self.safe_keys.push((pattern, client.keys(pattern).len()));
        self
    }

    fn serve(&mut self, requests: usize) -> f64 {
        let mut reader = self.servers.last().filter(|_| self.reads_on_replica).map(Server::client);
        let sites = self.sites.iter_mut().zip(&self.servers);
        let ratios =
            sites.map(|(site, server)| site.serve(&mut server.client(), reader.as_mut(), requests));
        ratios.sum::<f64>() / self.sites.len() as f64
    }

    fn settled_misses(&mut self) -> f64 {
        self.serve(WARM_UP);
        self.serve(MEASURED)
    }

    #[track_caller]
    fn assert_no_harm(&self) {
        for refused in self.sites.iter().map(|site| &site.refused_writes) {
            assert_eq!(refused.first(), None, "{} writes were refused", refused.len());
        }
        for &(pattern, count) in &self.safe_keys {
            assert_eq!(self.servers[0].client().keys(pattern).len(), count, "{pattern}");
        }
    }

    /// A queue that is first used after `enable`, and then left alone.
    fn late_queue(&self) -> Option<String> {
        self.sites[0].has_visitors.then(|| self.sites[0].key("queue", "late"))
    }

    #[track_caller]
    fn assert_visitors_are_kept(&self) {
        let client = &mut self.servers[0].client();
        assert!(self.late_queue().is_none_or(|queue| client.run(["LLEN", &queue]).int() == 1));
        assert!(self.sites[0].has_kept_its_visitors(client));
    }

    /// Returns the misses, which must be as `report` foretold. So must their bytes, over the twin's.
    fn run_on(&mut self, report: &Value) -> f64 {
        if let Some(queue) = self.late_queue() {
            self.servers[0].client().run(["RPUSH", &queue, "job"]);
        }
        self.serve(LONG_RUN);
        assert!(
            self.sites[0].missed_bytes as u64 > 10 * self.servers[0].client().info("maxmemory")
        );
        let misses = self.serve(MEASURED);
        let (twin, site) = &mut self.twin;
        for requests in [WARM_UP / 2, MEASURED] {
            site.serve(&mut twin.client(), None, requests);
        }
        let bytes_ratio = self.sites[0].missed_bytes as f64 / site.missed_bytes as f64;
        for (field, truth, tolerance) in [
            ("predicted_miss_ratio", misses, 0.1),
            ("predicted_missed_bytes_ratio", bytes_ratio, 0.15),
        ] {
            let predicted = report[field].as_f64();
            println!("{field} was {predicted:.3?}, and the truth is {truth:.3}");
            assert_eq!(predicted.is_some(), report["predicted_miss_ratio"].is_f64());
            assert!(predicted.is_none_or(|figure| (truth / figure - 1.0).abs() < tolerance));
        }
        self.assert_visitors_are_kept();
        misses
    }

    /// Runs every command that `check` and `report` print.
    fn follow_all_remedies(&self) {
        for command in ["check", "report"] {
            let (Ok(printed) | Err(printed)) = tool(&format!("{command} {}", self.url));
            let lines =
                printed.lines().filter_map(|line| line.trim().strip_prefix("approx-evict "));
            lines.for_each(|line| drop(tool(line).unwrap()));
        }
    }

    /// Runs a command that changes every node, and does what it says of the nodes that it could not save.
    fn change(&self, command: &str, rest: &str) {
        let printed = tool(&format!("{command} {} {rest}", self.url)).unwrap_or_else(|printed| {
            assert_has(&printed, &["the change is in force, but not saved"]);
            printed
        });
        assert!(!printed.contains("Problem"), "{printed}");
        let pasted = printed
            .lines()
            .filter_map(|line| line.strip_prefix("    "))
            .filter(|line| !line.starts_with(' '));
        for line in pasted {
            let file = if line.starts_with("--") { "redis.conf.arguments" } else { "redis.conf" };
            let file =
                fs::File::options().append(true).create(true).open(self.servers[0].path(file));
            writeln!(file.unwrap(), "{line}").unwrap();
        }
    }

    fn restart(&mut self) {
        let configs = |server: &Server| {
            [
                "maxmemory",
                "maxmemory-policy",
                "approx.maxmemory",
                "approx.protect",
                "approx.volatile-only",
            ]
            .map(|name| server.client().config(name))
        };
        for server in &mut self.servers {
            let before = configs(server);
            server.client().run("SAVE");
            server.restart();
            assert_eq!(configs(server), before);
        }
        wait_until("the deployment is whole again", || {
            tool(&format!("check {}", self.url)).is_ok()
        });
        for server in &self.servers {
            wait_until("the node serves keys", || {
                let mut client = server.client();
                let is_linked = client
                    .info_section("replication")
                    .get("master_link_status")
                    .is_none_or(|link| link == "up");
                is_linked
                    && client
                        .try_run("CLUSTER INFO")
                        .map_or(true, |info| info.text().contains("state:ok"))
            });
        }
    }

    /// Returns the first report.
    fn follow_advice(&mut self, verdict: &str) -> Value {
        let before = self.settled_misses();
        let report = json(&format!("report {} {}", self.url, self.choices));
        assert_eq!(report["verdict"], verdict, "{report:#}");
        let is_dear = report["predicted_missed_bytes_ratio"].as_f64() > Some(1.05);
        let reason = report["reason"].as_str().unwrap();
        assert!(
            !reason.contains("misses would fall") || reason.contains("objective bytes") == is_dear
        );
        self.sites.iter_mut().for_each(|site| site.refused_writes.clear());

        let preview = tool(&format!("enable {} {}", self.url, self.choices)).unwrap();
        assert_has(&preview, &["CONFIG SET approx.maxmemory", "Nothing was changed"]);
        assert!(self.servers.iter().all(|server| server.client().info("approx_maxmemory") == 0));
        self.change("enable", &format!("{} --apply", self.choices));
        assert!(self.servers.iter().all(|server| server.client().info("approx_maxmemory") > 0));
        assert!(self.run_on(&report) < before * 1.1);
        let later = json(&format!("report {}", self.url));
        assert_eq!(later["verdict"], "enabled");
        let remembered = later["miss_ratio_before"].as_f64();
        assert!(self.reads_on_replica || (remembered.unwrap() / before - 1.0).abs() < 0.15);

        if let Some(enough) = report["enough_maxmemory"].as_u64() {
            self.change("apply", &format!("maxmemory {enough}"));
            assert_eq!(self.servers[0].client().info("maxmemory"), enough);
            let smaller = self.settled_misses();
            println!("and {smaller:.3} in {enough} bytes");
            assert!(smaller < before * 1.1);
        }
        self.restart();
        self.follow_all_remedies();
        self.serve(MEASURED);
        self.assert_no_harm();
        self.assert_visitors_are_kept();
        report
    }

    fn roll_back(&mut self, policy: &str) {
        self.change("disable", "--apply");
        for mut client in self.servers.iter().map(Server::client) {
            assert_eq!(
                (client.config("maxmemory-policy").as_str(), client.info("approx_maxmemory")),
                (policy, 0)
            );
        }
        self.serve(MEASURED);
        self.assert_no_harm();
        assert_has(&tool(&format!("check {}", self.url)).unwrap(), &["No problems found"]);
    }
}

#[test]
fn a_pure_cache_keeps_its_policy_and_gives_little_to_headroom() {
    let mut journey = Journey::of(watched(Flavor::Redis7, "allkeys-lfu"), &[]).without_visitors();
    let report = journey.follow_advice("enable");
    assert!(
        report["enough_maxmemory"].as_u64().unwrap() < 14 << 20
            && report["predicted_miss_ratio"].is_f64()
    );
    let config = report["config"].as_array().unwrap();
    assert!(config.len() == 1 && config[0][1].as_str().unwrap() >= "96%", "{config:?}");
    journey.roll_back("allkeys-lfu");
}

#[test]
fn lasting_data_under_a_volatile_policy_stays() {
    let mut journey = Journey::of(watched(Flavor::Redis8, "volatile-lru"), TTL)
        .keeping("order:*", |client| client.fill("order:", 0..4000, 900));
    let report = journey.follow_advice("enable");
    assert!(
        report["newly_evictable"].as_array().unwrap().is_empty()
            && report["enough_maxmemory"].is_u64()
    );
    journey.roll_back("volatile-lru");
}

#[test]
fn growing_sessions_get_a_share_and_are_charged() {
    let mut journey = Journey::of(watched(Flavor::Valkey9, "allkeys-lfu"), TTL);
    journey.follow_advice("enable");
    let client = &mut journey.servers[0].client();
    assert_eq!(client.config("maxmemory-policy"), "noeviction");
    assert_has(&client.config("approx.budgets"), &["MATCH session:* DB ALL POLICY lru RESERVE"]);
    assert!(client.keys("session:*").len() < 5000);
    journey.roll_back("allkeys-lfu");
}

#[test]
fn noeviction_with_queues_needs_a_decision_and_then_loses_no_job() {
    let mut journey = Journey::of(watched(Flavor::Valkey9, "noeviction"), TTL)
        .without_visitors()
        .keeping("resque:*", |client| {
            drop(client.run_all((0..2000).map(|n| format!("RPUSH resque:queue:{} job", n % 5))))
        });
    journey.serve(MEASURED);
    let report = json(&format!("report {}", journey.url));
    assert!(
        report["verdict"] == "needs_a_decision" && report["config"].as_array().unwrap().is_empty()
    );
    assert_eq!(report["newly_evictable"][0]["pattern"], "page:*");
    assert_has(report["problems"][0]["what"].as_str().unwrap(), &["refus"]);
    assert_has(
        &tool(&format!("enable {} --apply", journey.url)).unwrap_err(),
        &["nothing was changed", "--evict volatile"],
    );
    journey.choices = "--evict volatile";
    journey.follow_advice("enable");
    let printed = tool(&format!("disable {} --apply", journey.url)).unwrap();
    assert_has(&printed, &["writes fail once memory is full"]);
    assert_eq!(journey.servers[0].client().config("maxmemory-policy"), "noeviction");
    journey.assert_no_harm();
}

#[test]
fn reads_on_a_replica_withhold_the_saving() {
    let launch = watched(Flavor::Redis7, "allkeys-lru");
    let mut journey = Journey { reads_on_replica: true, ..Journey::of(launch.clone().tcp(), &[]) };
    journey.servers.push(replica_of(&journey.servers[0], launch));
    let report = journey.follow_advice("needs_a_decision");
    assert!(report["enough_maxmemory"].is_null() && report["predicted_miss_ratio"].is_null());
    journey.roll_back("allkeys-lru");
}

#[test]
fn a_cluster_is_switched_on_every_node() {
    let config = format!("{WATCHED}\nmaxmemory-policy allkeys-lru\nappendonly no");
    let (servers, _) = cluster(Flavor::Redis8, &config);
    // A tag for each shard.
    let tags = ["{b}:", "{c}:", "{a}:"];
    let twin = watched(Flavor::Redis8, "allkeys-lru").start();
    let mut journey = Journey::new(servers, twin, &tags, &[]);
    assert!(journey.follow_advice("enable")["enough_maxmemory"].is_u64());
    journey.roll_back("allkeys-lru");
}

#[test]
fn a_sentinel_leads_to_the_replica_too() {
    let launch = watched(Flavor::Valkey9, "volatile-lfu");
    let mut journey = Journey::of(launch.clone().tcp(), TTL)
        .keeping("order:*", |client| client.fill("order:", 0..1000, 900));
    journey.servers.push(replica_of(&journey.servers[0], launch));
    let watcher = sentinel(
        Flavor::Valkey9,
        &journey.servers[0],
        "sentinel down-after-milliseconds cache 60000",
    );
    journey.url = format!("{}/0", url(&watcher));
    journey.follow_advice("enable");
    journey.roll_back("volatile-lfu");
    let [mut primary, mut replica] = [0, 1].map(|at| journey.servers[at].client());
    wait_for_sync(&mut primary, &mut replica);
    assert_eq!(replica.keys("order:*").len(), 1000);
}

#[test]
fn a_server_with_no_config_file_is_given_arguments() {
    let launch = watched(Flavor::Redis8, "allkeys-lru").without_config_file();
    let mut journey = Journey::of(launch, &[]);
    journey.follow_advice("enable");
    journey.roll_back("allkeys-lru");
}

#[test]
fn a_module_from_the_command_line_is_not_written_to_the_file() {
    let launch = Launch::bare(Flavor::Redis7.binary())
        .config(WATCHED)
        .config("maxmemory-policy allkeys-lfu");
    let mut journey =
        Journey::of(launch.arguments(&["--loadmodule", module_path().to_str().unwrap()]), &[]);
    journey.follow_advice("enable");
    journey.roll_back("allkeys-lfu");
}
