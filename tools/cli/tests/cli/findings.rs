//! What `check` finds.

use approx_harness::{Flavor, Launch, Server, replica_of, wait_until};

use crate::{assert_has, follow_remedies, tool, url};

#[test]
fn each_danger_comes_with_a_remedy_that_ends_it() {
    for flavor in Flavor::under_test() {
        let server = Launch::new(flavor).config("maxmemory 64mb\napprox.maxmemory 99%").start();
        let (check, mut client) = (format!("check {}", url(&server)), server.client());
        client.fill(":1:page:", 0..2000, 10);
        client.run_all([
            "RPUSH celery job",
            "SET shop$(x)[:1:django.contrib.sessions.cacheabc v",
            "SELECT 3",
            "HSET rq:job:1 a b",
        ]);
        let printed = tool(&check).unwrap_err();
        assert_has(
            &printed,
            &["too little headroom", "Celery queues", "Django sessions", "RQ queues", "4 problems"],
        );
        assert_has(
            &tool(&format!("{check} --scan-keys 1")).unwrap_err(),
            &["Celery queues", "--scan-keys reads more"],
        );
        follow_remedies(&printed);
        tool(&check).unwrap();

        client.run("APPROX.BUDGET SET jobs 1 MATCH rq:*");
        wait_until("the budget is stuck", || client.info("approx_budget_jobs.stuck") == 1);
        client.run("CONFIG SET maxmemory-policy allkeys-lru");
        assert_has(
            &tool(&check).unwrap_err(),
            &["budget jobs", "Protected keys fill it", "maxmemory-policy noeviction"],
        );
    }
}

#[test]
fn a_key_without_a_ttl_is_safe_where_only_volatile_keys_go() {
    let server = Launch::new(Flavor::Redis7)
        .config("approx.maxmemory 1gb\napprox.volatile-only yes")
        .start();
    server.client().run("RPUSH queue:default job");
    tool(&format!("check {}", url(&server))).unwrap();
    server.client().run("SET session:1 v EX 600");
    assert_has(&tool(&format!("check {}", url(&server))).unwrap_err(), &["session:*", "1 problem"]);
}

#[test]
fn a_queue_that_a_binding_names_is_found_while_it_is_empty() {
    let server = Launch::new(Flavor::Redis8).config("approx.maxmemory 1gb").start();
    server.client().run(["SADD", "_kombu.binding.tasks", "bill\x06\x16\x06\x16invoices"]);
    follow_remedies(&tool(&format!("check {}", url(&server))).unwrap_err());
    let client = &mut server.client();
    for (name, is_protected) in [("invoices", 1), ("invoices\x06\x163", 1), ("invoices:1", 0)] {
        client.run(["RPUSH", name, "job"]);
        assert_eq!(client.run(["APPROX.INSPECT", name]).count("protected"), is_protected);
    }
}

#[test]
fn a_halted_module_is_found() {
    let server = Launch::bare(Flavor::Redis7.binary()).module("inject-panic command").start();
    server.client().refusal("APPROX.SIZE");
    assert_has(&tool(&format!("check {}", url(&server))).unwrap_err(), &["has halted", "Restart"]);
}

#[test]
fn a_server_that_is_about_to_refuse_writes_is_found() {
    for config in ["", "maxmemory-policy volatile-lru", "approx.maxmemory 95%\napprox.protect k:*"]
    {
        let server = Launch::new(Flavor::Redis8).config("maxmemory 16mb").config(config).start();
        let (check, mut client) = (format!("check {}", url(&server)), server.client());
        client.fill("k:", 0..9000, 950);
        tool(&check).unwrap();
        client.fill("k:", 9000..13_300, 950);
        assert_has(&tool(&check).unwrap_err(), &["is about to refuse writes"]);
    }
}

#[test]
fn a_backlog_too_large_for_the_headroom_is_found() {
    let config = "maxmemory 64mb\napprox.maxmemory 90%\nrepl-backlog-size 8mb";
    let launch = Launch::new(Flavor::Redis7).config(config);
    let primary = launch.clone().tcp().start();
    let check = format!("check {}", url(&primary));
    tool(&check).unwrap();
    let _replica = replica_of(&primary, launch);
    let printed = tool(&check).unwrap_err();
    assert_has(&printed, &["twice its replication backlog"]);
    follow_remedies(&printed);
    tool(&check).unwrap();
}

#[test]
fn resident_memory_far_above_maxmemory_is_found() {
    let server = Launch::new(Flavor::Redis7).config("maxmemory-policy allkeys-random").start();
    let mut client = server.client();
    client.fill("k:", 0..400_000, 200);
    // A few keys stay on every page.
    client.run_all((0..400_000).filter(|n| n % 16 > 0).map(|n| format!("DEL k:{n}")));
    client.run("CONFIG SET maxmemory 16mb");
    assert_has(
        &tool(&format!("check {}", url(&server))).unwrap_err(),
        &["resident memory", "activedefrag"],
    );
}

#[test]
fn a_node_that_has_lost_its_settings_is_mended_and_not_copied() {
    let config = "maxmemory 32mb\napprox.maxmemory 80%\napprox.protect q:*\nrepl-backlog-size 64kb";
    for replicas in 0..3 {
        let launch = Launch::new(Flavor::Redis8).config(config).tcp();
        let mut nodes = vec![launch.start()];
        for _ in 0..replicas {
            nodes.push(replica_of(&nodes[0], launch.clone()));
        }
        nodes[0].client().run(["CONFIG", "SET", "approx.maxmemory", "0", "approx.protect", ""]);
        let printed = tool(&format!("check {}", url(&nodes[0]))).unwrap_err();
        assert!(replicas == 0 || printed.find("approx.protect") < printed.find("approx.maxmemory"));
        follow_remedies(&printed);
        for mut client in nodes.iter().map(|node| node.client()) {
            let settings = ["approx.maxmemory", "approx.protect"].map(|name| client.config(name));
            assert_eq!(settings, ["80%", "q:*"], "{printed}");
        }
    }
}

#[test]
fn no_remedy_takes_away_what_keeps_a_primarys_keys() {
    let launch = Launch::new(Flavor::Redis8).config("maxmemory 32mb\napprox.maxmemory 80%").tcp();
    let launch = launch.config("repl-backlog-size 64kb");
    let primary = launch.clone().config("approx.volatile-only yes").start();
    let replicas = [(); 2].map(|()| replica_of(&primary, launch.clone()));
    let check = |server: &Server| tool(&format!("check {}", url(server))).unwrap_err();
    follow_remedies(&check(&primary));
    assert_eq!(replicas[1].client().config("approx.volatile-only"), "yes");

    let healthy = launch.start();
    let drifted = replica_of(&healthy, launch.clone());
    drifted.client().run(["CONFIG", "SET", "approx.budgets", "all 100kb"]);
    follow_remedies(&check(&healthy));
    assert_eq!([&healthy, &drifted].map(|node| node.client().info("approx_budgets")), [0, 0]);

    let alone = launch.config("approx.protect old:*").start();
    alone.client().run("CONFIG SET approx.maxmemory 0 approx.protect job:*");
    follow_remedies(&check(&alone));
    assert_eq!(alone.client().config("approx.protect"), "job:* old:*");
}

#[test]
fn a_budget_inside_a_tighter_one_is_left_out_of_it() {
    let server = Launch::new(Flavor::Valkey9).start();
    let (check, client) = (format!("check {}", url(&server)), &mut server.client());
    let apply = |words: &str| tool(&format!("apply {} BUDGET SET {words}", url(&server))).unwrap();
    apply("tenants 2mb MATCH tenant:* EACH : DEPTH 2");
    apply("trials 9mb MATCH tenant:trial*");
    apply("small 1mb MATCH tenant:small:*");
    tool(&check).unwrap();
    apply("vip 9mb MATCH tenant:acme:*");
    client.run("CONFIG SET maxmemory 8mb");
    assert!(!tool(&check).unwrap_err().contains("BUDGET SET"));
    client.run("CONFIG SET maxmemory 0");
    follow_remedies(&tool(&check).unwrap_err());
    assert_has(
        &client.config("approx.budgets"),
        &["MATCH tenant:* EXCEPT tenant:acme:* DB 0 EACH"],
    );
    tool(&check).unwrap();
}

#[test]
fn reads_on_replicas_are_those_of_now() {
    let launch = Launch::new(Flavor::Redis8).config("maxmemory 64mb\nmaxmemory-policy allkeys-lru");
    let primary = launch.clone().tcp().start();
    let replica = replica_of(&primary, launch);
    let read = |server: &Server| drop(server.client().run_all((0..2000).map(|_| "GET k")));
    let warns_while = |reader: Option<&Server>| {
        std::thread::scope(|scope| {
            let plan = scope.spawn(|| tool(&format!("enable {}", url(&primary))).unwrap());
            while let Some(reader) = reader.filter(|_| !plan.is_finished()) {
                read(reader);
            }
            plan.join().unwrap().contains("replicas serve")
        })
    };
    read(&replica);
    assert!(warns_while(None) && !warns_while(Some(&primary)) && warns_while(Some(&replica)));
    replica.client().run("CONFIG RESETSTAT");
    primary.client().run("FAILOVER");
    wait_until("it has stepped down", || {
        primary
            .client()
            .info_section("replication")
            .get("master_link_status")
            .is_some_and(|link| link == "up")
    });
    assert!(!warns_while(None));
}
