//! The configs: by CONFIG SET, by file and by load argument, and across a rewrite.

use approx_harness::{Flavor, Launch, Reply};

use crate::support::{assert_has, db_size, replica_of, start, wait_for_budget};

on_every_server!(
    odd_patterns_survive_a_rewrite,
    a_bad_value_is_refused_whole,
    load_arguments_are_defaults,
    a_pattern_may_be_the_name_of_a_setting,
    a_bad_line_stops_the_load,
    counts_are_limited,
    the_first_config_format_still_loads,
    typed_amounts_are_saved_in_the_third_format,
    the_notes_of_enable_load_and_are_saved,
    a_change_on_a_primary_draws_a_warning,
    commands_tell_cluster_clients_where_to_go,
);

fn definitions(budgets: &Reply) -> Vec<Vec<Reply>> {
    budgets.items().iter().map(|budget| budget.items()[..14].to_vec()).collect()
}

fn odd_patterns_survive_a_rewrite(flavor: Flavor) {
    let (mut server, mut client) = start(flavor, "appendonly yes");
    let odd: &[u8] = b"a b\"c';\\*\0\xff\r\n*";
    let protected: &[u8] = b"a b\"c';*\0\xff\r\nkey";
    client.run_all([vec![&b"SET"[..], protected, b"v"]]);
    client.fill("k:", 0..5000, 400);
    client.run([b"APPROX.PROTECT", &b"ADD"[..], odd]);
    client.run(["APPROX.PROTECT", "ADD", ""]);
    client.run([
        &b"APPROX.BUDGET"[..],
        b"SET",
        odd,
        b"1",
        b"MATCH",
        odd,
        b"DB",
        b"ALL",
        b"POLICY",
        b"lru",
    ]);
    client.run("APPROX.BUDGET SET second 1GB DB 3 VOLATILE MINIDLE 5");
    client.run("CONFIG SET approx.policy 2q approx.samples 9 approx.volatile-only yes approx.maxmemory 75%");
    let state = |client: &mut approx_harness::Client| {
        let mut configs: Vec<_> =
            client.run("CONFIG GET approx.*").texts().chunks(2).map(<[_]>::to_vec).collect();
        configs.sort();
        (configs, definitions(&client.run("APPROX.BUDGET LIST")), client.run("APPROX.PROTECT LIST"))
    };
    let before = state(&mut client);
    assert_eq!(before.2.items()[0].bytes(), odd);
    for _ in 0..2 {
        client.run("CONFIG REWRITE");
        server.restart();
        client = server.client();
        assert_eq!(state(&mut client), before);
    }
    approx_harness::wait_until("the budget has looked", || {
        client.run("APPROX.BUDGET LIST").items()[0].field("state").text() == "only_protected_keys"
    });
    assert_eq!(db_size(&mut client), 5001);
}

fn a_bad_value_is_refused_whole(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, "approx.budgets \"a 1gb MATCH a:*\"\napprox.protect x");
    client.fill("k:", 0..1000, 10);
    for (name, value, wanted) in [
        ("budgets", "good 1; bad 1 POLICY none", "budget 'bad': POLICY accepts"),
        ("budgets", "twin 1; twin 2", "given twice"),
        ("budgets", "b 1 MATCH \"open", "never closed"),
        ("budgets", "b", "a name and a number"),
        ("protect", "good \"bad\\xZZ\"", "two hex digits"),
        ("maxmemory", "101%", "0% to 100%"),
        ("maxmemory", "-1", "accepts bytes"),
        ("policy", "mru", "one of lru"),
        ("tracking", "maybe", "auto, yes, no"),
        ("costs", "a:* 5 b:*", "pairs of a pattern"),
        ("objective", "speed", "misses, bytes, time"),
        ("min-idle", "1.5", "such as 30s"),
        ("samples", "0", "between 1 and 1024"),
    ] {
        let name = format!("approx.{name}");
        let before = client.config(&name);
        assert_has(&client.refusal(["CONFIG", "SET", &name, value]), wanted);
        assert_eq!(client.config(&name), before);
    }
    client.refusal("CONFIG SET approx.maxmemory 1 approx.policy mru");
    crate::support::assert_no_more_evictions(&mut client, 0);
}

fn load_arguments_are_defaults(flavor: Flavor) {
    let launch = Launch::bare(flavor.binary())
        .module("budgets \"t 100kb MATCH t:* policy 2q\" SLICE-US 300 protect p:* '\"a b\"' approx.samples 5");
    let mut server = launch.config("approx.slice-us 200").start();
    let mut client = server.client();
    client.fill("t:", 0..2000, 400);
    wait_for_budget(&mut client, "t:*", 102_400);
    client.run_all(["APPROX.PROTECT DEL p:*", "CONFIG REWRITE"]);
    server.restart();
    let values = ["budgets", "policy", "slice-us", "samples", "protect"]
        .map(|name| server.client().config(&format!("approx.{name}")));
    assert_eq!(values, ["t 102400 MATCH t:* DB 0 POLICY 2q", "adaptive", "200", "5", "\"a b\""]);
}

fn a_pattern_may_be_the_name_of_a_setting(flavor: Flavor) {
    let arguments = "budgets \"t 1mb EXCEPT tracking EXCEPT b\"";
    let mut server = Launch::bare(flavor.binary()).module(arguments).start();
    let budgets = server.client().config("approx.budgets");
    server.client().run("CONFIG REWRITE");
    server.restart();
    assert_eq!(server.client().config("approx.budgets"), budgets);
}

fn a_bad_line_stops_the_load(flavor: Flavor) {
    for (launch, wanted) in [
        (Launch::new(flavor).config("approx.protect \"'open\""), "never closed"),
        (Launch::bare(flavor.binary()).module("polcy lru"), "no setting 'polcy'"),
        (Launch::bare(flavor.binary()).module("policy"), "has no value"),
    ] {
        let log = launch.try_start().err().expect("the server stops");
        assert!(log.contains(wanted) && !log.contains("BUG REPORT"), "{log}");
    }
}

fn counts_are_limited(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let list = |count: usize, entry: fn(usize) -> String| {
        (0..count).map(entry).collect::<Vec<_>>().join(";")
    };
    let (budget, pattern): (fn(_) -> _, fn(_) -> _) =
        (|n| format!("b{n} 1gb MATCH b{n}:*"), |n| format!("p{n}:*"));
    for (name, entry, one_more) in [
        ("approx.budgets", budget, "APPROX.BUDGET SET more 1gb"),
        ("approx.protect", pattern, "APPROX.PROTECT ADD more"),
    ] {
        for count in [1025, 100_000] {
            assert_has(&client.refusal(["CONFIG", "SET", name, &list(count, entry)]), "1024");
        }
        client.run(["CONFIG", "SET", name, &list(1024, entry)]);
        assert_has(&client.refusal(one_more), "the limit is 1024");
    }
    assert!(client.info("approx_memory_bytes") < 2 << 20);
}

fn the_first_config_format_still_loads(flavor: Flavor) {
    let (_server, mut client) =
        start(flavor, include_str!("../../../tests/fixtures/config-v1.conf"));
    let budgets = client.run("APPROX.BUDGET LIST").items();
    assert_eq!(
        (budgets[0].count("limit"), budgets[0].field("policy").text()),
        (8 << 20, "2q".into())
    );
    assert_eq!(budgets[1].field("match").bytes(), b"a b;\"\xff*");
    assert_eq!(client.run("APPROX.PROTECT LIST").texts(), ["session:*", "job queue"]);
    assert_eq!(client.config("approx.maxmemory"), "90%");
}

fn typed_amounts_are_saved_in_the_third_format(flavor: Flavor) {
    let fixture = include_str!("../../../tests/fixtures/config-v3.conf");
    let (server, mut client) = start(flavor, "");
    assert_has(&client.refusal("APPROX.BUDGET SET tenant 10%"), "needs maxmemory");
    client.run("CONFIG SET maxmemory 100mb approx.maxmemory 92.5% approx.min-idle 30s");
    client.run([
        "CONFIG",
        "SET",
        "approx.costs",
        "report:* 0.25s 'a b*' 0.4",
        "approx.advisor",
        "yes",
        "approx.objective",
        "TIME",
    ]);
    client.run_all([
        "APPROX.BUDGET SET tenant 10% MATCH t:* MINIDLE 1h RESERVE 2.5%",
        "CONFIG REWRITE",
    ]);
    let saved = std::fs::read_to_string(server.path("redis.conf")).unwrap();
    fixture.lines().for_each(|line| assert_has(&saved, line));
    assert_eq!(client.run("APPROX.EVICT IDLE 1.5h").count("keys"), 0);
    client.run("APPROX.EVICT TARGET 1.5gb MINIDLE 5m");

    let (_server, mut client) = start(flavor, fixture);
    assert_eq!(client.info("approx_warning_percentage_without_maxmemory"), 1);
    client.fill("t:", 0..100, 100);
    crate::support::assert_no_more_evictions(&mut client, 0);
    client.run("CONFIG SET maxmemory 200m");
    let budget = &client.run("APPROX.BUDGET LIST").items()[0];
    assert_eq!(
        ["limit", "reserve", "minidle"].map(|name| budget.count(name)),
        [20_000_000, 5_000_000, 3_600_000]
    );
    assert_eq!((client.info("approx_maxmemory"), client.info("approx_warnings")), (185_000_000, 0));
}

fn the_notes_of_enable_load_and_are_saved(flavor: Flavor) {
    let fixtures = [
        include_str!("../../../tests/fixtures/config-v4.conf"),
        include_str!("../../../tests/fixtures/config-v7.conf"),
    ];
    let (server, mut client) = start(flavor, &fixtures.concat());
    assert_eq!(client.config("approx.previous-policy"), "allkeys-lfu");
    assert_has(&client.config("approx.previous-settings"), "budget \"a b\" miss-ratio");
    client.run("CONFIG REWRITE");
    let saved = std::fs::read_to_string(server.path("redis.conf")).unwrap();
    fixtures.iter().for_each(|fixture| assert_has(&saved, fixture));
}

fn a_change_on_a_primary_draws_a_warning(flavor: Flavor) {
    let primary = Launch::new(flavor).tcp().start();
    let mut client = primary.client();
    client.run("APPROX.PROTECT ADD a:*");
    let replica = replica_of(&primary, Launch::new(flavor).config("approx.protect \"b:* a:*\""));
    client.run("CONFIG SET approx.samples 9");
    assert_eq!(client.info("approx_warnings"), 0);
    assert_ne!(client.info("approx_digest"), replica.client().info("approx_digest"));
    client.run("APPROX.PROTECT ADD b:*");
    assert_eq!(client.info("approx_digest"), replica.client().info("approx_digest"));
    assert_eq!(client.info("approx_warning_change_is_not_replicated"), 1);
    assert_has(&primary.log(), "make it on every replica");
    replica.client().run("APPROX.BUDGET SET b 1gb");
    assert_ne!(client.info("approx_digest"), replica.client().info("approx_digest"));
    assert_eq!(replica.client().info("approx_warnings"), 0);
}

fn commands_tell_cluster_clients_where_to_go(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    for (commands, wanted) in [
        ("protect|add protect|del budget|set budget|del", "request_policy:all_nodes"),
        ("evict size cutoff curve families budget|list", "request_policy:all_shards"),
    ] {
        for command in commands.split(' ') {
            let described = client.run(format!("COMMAND INFO approx.{command}")).items()[0].items();
            assert_eq!(described[7].texts()[0], wanted, "{command}");
        }
    }
}
