//! Debian's redis_exporter and Prometheus, on real servers.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use approx_harness::{Flavor, Launch, Server, free_port, project_root, replica_of, wait_until};
use c_tests::run;
use serde_json::Value;

use crate::{browse, from_debian};

struct Daemon {
    process: Child,
    address: String,
}

impl Daemon {
    fn start(program: &str, arguments: &[String]) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let mut command = Command::new(from_debian(program));
        command.args(arguments).arg(format!("--web.listen-address={address}"));
        Self {
            process: command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
            address,
        }
    }

    /// The series that a query gives; none while Prometheus is starting.
    fn query(&self, expression: &str) -> Vec<Value> {
        let mut promtool = promtool();
        promtool.args([
            "query",
            "instant",
            "--format=json",
            &format!("http://{}", self.address),
            expression,
        ]);
        serde_json::from_slice(&promtool.output().unwrap().stdout).unwrap_or_default()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn promtool() -> Command {
    Command::new(from_debian("usr/bin/promtool"))
}

fn shipped(name: &str) -> PathBuf {
    project_root().join("monitoring").join(name)
}

fn exporter(server: &Server) -> Daemon {
    let arguments = [
        format!("--redis.addr=redis://127.0.0.1:{}", server.port),
        format!("--script={}", shipped("exporter.lua").display()),
    ];
    Daemon::start("usr/bin/prometheus-redis-exporter", &arguments)
}

fn prometheus(server: &Server, exporters: &[Daemon]) -> Daemon {
    let targets: Vec<_> = exporters.iter().map(|exporter| &exporter.address).collect();
    let config = format!(
        "global: {{ scrape_interval: 1s, evaluation_interval: 1s }}\nrule_files: [{:?}]\n\
         scrape_configs: [{{ job_name: cache, static_configs: [{{ targets: {targets:?} }}] }}]\n",
        shipped("alerts.yml")
    );
    fs::write(server.path("prometheus.yml"), config).unwrap();
    let paths = [("config.file", "prometheus.yml"), ("storage.tsdb.path", "series")];
    Daemon::start(
        "usr/bin/prometheus",
        &paths.map(|(option, name)| format!("--{option}={}", server.path(name).display())),
    )
}

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value =
        serde_json::from_slice(&fs::read(shipped("dashboard.json")).unwrap()).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let variables =
        dashboard["templating"]["list"].as_array().unwrap().iter().filter_map(|variable| {
            Some(variable["query"].as_str()?.strip_prefix("label_values(")?.rsplit_once(',')?.0)
        });
    let queries = targets.map(|target| target["expr"].as_str().unwrap()).chain(variables);
    queries
        .map(|query| {
            query
                .replace("$instance", ".+")
                .replace("$job", "cache")
                .replace("$__rate_interval", "1m")
        })
        .collect()
}

fn every_query_has_data_and_drift_raises_an_alert(flavor: Flavor) {
    let config = "maxmemory 16mb\napprox.maxmemory 80%\napprox.advisor yes\napprox.budgets \"'a b:c' 4mb MATCH page:*\"";
    let primary = Launch::new(flavor).config(config).tcp().start();
    let replica = replica_of(&primary, Launch::new(flavor).config(config));
    let exporters = [exporter(&primary), exporter(&replica)];
    let (prometheus, mut client) = (prometheus(&primary, &exporters), primary.client());
    browse(&mut client, 0..500);
    wait_until("both nodes are scraped", || {
        prometheus.query("redis_script_values{key='approx_digest'}").len() == 2
    });
    let queries = dashboard_queries();
    assert!(queries.len() > 15);
    for query in queries {
        wait_until(&query, || {
            browse(&mut client, 0..5);
            !prometheus.query(&query).is_empty()
        });
    }
    wait_until("the evictions are exported", || {
        let exported = prometheus
            .query("sum(redis_script_values{key='approx_budget_evicted_keys:a%20b%3Ac'}) > 0");
        let line = client.info_text("approx_budget_a%20b%3Ac");
        exported
            .first()
            .and_then(|series| series["value"][1].as_str())
            .is_some_and(|keys| line.contains(&format!("evicted_keys={keys},")))
    });
    assert_eq!(prometheus.query("ALERTS"), Vec::<Value>::new());

    let drift = "ALERTS{alertname='ApproxSettingsDiffer'}";
    client.run("APPROX.PROTECT ADD session:*");
    wait_until("the difference raises an alert", || !prometheus.query(drift).is_empty());
    replica.client().run("APPROX.PROTECT ADD session:*");
    wait_until("the alert has ended", || prometheus.query("ALERTS").is_empty());

    client.run("CONFIG SET approx.maxmemory 0 maxmemory 1mb");
    client.refusal("SET refused v");
    wait_until("a refused write raises an alert", || {
        !prometheus.query("ALERTS{alertname='ApproxWritesRefused'}").is_empty()
    });
}

#[test]
fn on_every_server() {
    std::thread::scope(|threads| {
        for flavor in Flavor::under_test() {
            threads.spawn(move || every_query_has_data_and_drift_raises_an_alert(flavor));
        }
    });
}

#[test]
fn promtool_tests_each_alert() {
    let cases = project_root().join("redis-tests/ops/alerts.test.yml");
    run(promtool().args(["test", "rules"]).arg(&cases));
    let names = |file: PathBuf, mark: &str| -> Vec<String> {
        fs::read_to_string(file)
            .unwrap()
            .lines()
            .filter_map(|line| Some(line.split_once(mark)?.1.into()))
            .collect()
    };
    assert_eq!(names(cases, "- alertname: "), names(shipped("alerts.yml"), "- alert: "));
}
