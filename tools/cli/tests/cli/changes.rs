//! The order of a change, the changes that are refused, and saving.

use std::fs;

use approx_harness::{Flavor, Launch, module_path};

use crate::traffic::Site;
use crate::{assert_has, follow_remedies, json, tool, url};

#[test]
fn maxmemory_is_cut_under_traffic_with_no_refused_write() {
    for (flavor, level) in Flavor::under_test().into_iter().zip(["90%", "54mb", "90%"]) {
        // The rate limit leaves no time to make room ahead of a write.
        let config = format!("maxmemory 60mb\napprox.maxmemory {level}\napprox.rate-limit 30000");
        let server = Launch::new(flavor).config(&config).start();
        let (mut client, mut site) = (server.client(), Site::new("page:", &[]));
        client.fill("old:", 0..45_000, 1000);
        let apply = format!("apply {} maxmemory 16mb", url(&server));
        let cut = std::thread::spawn(move || tool(&apply));
        while !cut.is_finished() {
            site.serve(&mut client, None, 50);
            approx_harness::pause_ms(10);
        }
        cut.join().unwrap().unwrap();
        assert_eq!((site.refused_writes.first(), client.info("maxmemory")), (None, 16 << 20));
        assert_eq!(client.info("approx_maxmemory") * 1000 / (16 << 20), 899);
    }
}

#[test]
fn a_change_that_would_refuse_writes_is_not_made() {
    let server =
        Launch::new(Flavor::Redis8).config("maxmemory 32mb\nmaxmemory-policy volatile-lru").start();
    let (apply, mut client) = (format!("apply {}", url(&server)), server.client());
    client.fill("order:", 0..12_000, 1000);
    assert_has(&tool(&format!("{apply} maxmemory 12mb")).unwrap_err(), &["cannot be evicted"]);
    assert_has(
        &tool(&format!("{apply} maxmemory-policy noeviction")).unwrap_err(),
        &["nothing would evict"],
    );
    assert_has(
        &tool(&format!("{apply} --dry-run maxmemory 1gb")).unwrap(),
        &["Nothing was changed"],
    );
    assert_eq!(
        (client.info("maxmemory"), client.config("maxmemory-policy")),
        (32 << 20, "volatile-lru".into())
    );

    tool(&format!("{apply} maxmemory-policy noeviction approx.maxmemory 90%")).unwrap();
    assert_eq!(client.config("approx.volatile-only"), "yes");
    assert_has(&tool(&format!("{apply} BUDGET DEL none")).unwrap(), &["no such budget"]);
}

#[test]
fn enable_asks_when_what_must_stay_would_fill_the_server() {
    let server =
        Launch::new(Flavor::Redis7).config("maxmemory 12mb\nmaxmemory-policy allkeys-lru").start();
    server.client().fill("PHPREDIS_SESSION:", 0..12_000, 1000);
    let enable = format!("enable {} --apply", url(&server));
    assert_has(&tool(&enable).unwrap_err(), &["could not be evicted", "--no-auto-protect"]);
    assert_eq!(server.client().info("approx_maxmemory"), 0);
    tool(&format!("{enable} --no-auto-protect")).unwrap();
    assert_eq!(server.client().config("maxmemory-policy"), "allkeys-lru");
}

#[test]
fn disable_picks_a_policy_that_loses_no_protected_key_or_asks() {
    let disabled = |protect: &str, commands: &[&str]| {
        let config = format!("maxmemory 8mb\napprox.maxmemory 90%\napprox.protect \"{protect}\"");
        let server = Launch::new(Flavor::Valkey9).config(&config).start();
        server
            .client()
            .run_all((0..9000).map(|n| format!("SET page:{n} {} EX 600", "v".repeat(900))));
        server.client().run_all(commands.iter().copied());
        tool(&format!("disable {} --apply", url(&server)))
            .map(|_| server.client().config("maxmemory-policy"))
    };
    assert_eq!(disabled("", &[]).unwrap(), "allkeys-lru");
    assert_eq!(disabled("queue:*", &["RPUSH queue:a job"]).unwrap(), "volatile-lru");
    assert_has(
        &disabled("sess:*", &["SET sess:1 v EX 600"]).unwrap_err(),
        &["needs a decision", "--policy"],
    );
}

#[test]
fn saving_never_adds_a_second_loadmodule() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("approx.conf"), format!("loadmodule {:?}\n", module_path()))
        .unwrap();
    for flavor in Flavor::under_test() {
        let include = format!("include {}/*.conf\napprox.maxmemory 1gb", folder.path().display());
        let mut server = Launch::bare(flavor.binary()).config(&include).start();
        let apply = format!("apply {} PROTECT ADD 'a b:*'", url(&server));
        let line = r#"approx.protect "\"a b:*\"""#;
        assert_has(&tool(&apply).unwrap_err(), &["Warning: ", "second loadmodule", line]);
        assert_has(
            &tool(&format!("check {}", url(&server))).unwrap_err(),
            &["would lose its approx.protect", line],
        );
        tool(&format!("{apply} --no-save")).unwrap();
        server.restart();
    }
}

#[test]
fn an_argument_that_overrules_the_saved_file_is_named() {
    let launch = Launch::new(Flavor::Redis8).config("maxmemory 64mb");
    let server = launch.arguments(&["--maxmemory-policy", "allkeys-lru"]).start();
    let outcome = json(&format!("enable {} --protect 'q:*' --apply", url(&server)));
    assert_eq!(outcome["nodes"][0]["saved"], false);
    assert_eq!(outcome["nodes"][0]["instructions"][1], "  --maxmemory-policy noeviction");
}

#[test]
fn check_finds_what_a_restart_would_lose() {
    for flavor in Flavor::under_test() {
        let server = Launch::bare(flavor.binary()).module("maxmemory 1gb").start();
        let (check, mut client) = (format!("check {}", url(&server)), server.client());
        tool(&check).unwrap();
        client.run("APPROX.PROTECT ADD -a:*");
        follow_remedies(&tool(&check).unwrap_err());
        tool(&check).unwrap();
        client.run("APPROX.PROTECT DEL -a:*");
        assert_has(&tool(&check).unwrap_err(), &["would lose its approx.protect"]);
    }
    let mut server = Launch::bare(Flavor::Redis7.binary()).start();
    server.client().run(["MODULE", "LOAD", module_path().to_str().unwrap(), "maxmemory", "1gb"]);
    assert_has(
        &tool(&format!("check {}", url(&server))).unwrap_err(),
        &["would lose its loadmodule"],
    );
    tool(&format!("apply {} approx.samples 9", url(&server))).unwrap();
    server.restart();
    assert_eq!(server.client().info("approx_maxmemory"), 1 << 30);
}

#[test]
fn disable_works_on_a_halted_module() {
    let launch = Launch::bare(Flavor::Redis7.binary()).module("inject-panic command");
    let server = launch.config("maxmemory 8mb\napprox.maxmemory 90%").start();
    server.client().refusal("APPROX.SIZE");
    tool(&format!("disable {} --apply", url(&server))).unwrap();
    server.client().fill("k:", 0..20_000, 900);
}

#[test]
fn a_rule_for_each_tenant_is_applied_and_reported() {
    let server = Launch::new(Flavor::Valkey9).start();
    let (url, mut client) = (url(&server), server.client());
    tool(&format!("apply {url} BUDGET SET tenants 256kb EACH :")).unwrap();
    let token = "9f86d081884c7d659a2feaa0c55ad015";
    for (prefix, keys) in [("acme", 900), ("<b>\x1b[2J", 900), (token, 900), ("quiet", 20)] {
        client.fill(&format!("{prefix}:"), 0..keys, 1000);
    }
    approx_harness::wait_until("they are held", || client.run("DBSIZE").int() < 800);
    let page = server.path("report.html");
    let text = tool(&format!("report {url} --html {page:?}")).unwrap();
    assert_has(&text, &["256 KB each", "Prefixes at their limit", "acme", "<b>\\u{1b}[2J"]);
    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("&lt;b&gt;") && !(text + &page).contains(token));
    let listed = &json(&format!("report {url} --show-keys"))["budgets"][0]["prefixes_at_limit"];
    assert!(listed.as_array().unwrap().len() == 3 && listed.to_string().contains(token));
}

#[test]
fn a_limit_that_could_hold_no_key_is_refused() {
    let server = Launch::new(Flavor::Redis8).config("maxmemory 64mb").start();
    let (apply, mut client) = (format!("apply {}", url(&server)), server.client());
    client.fill("page:", 0..5000, 900);
    for (change, meant) in [
        ("BUDGET SET pages 500 MATCH page:*", "500mb"),
        ("BUDGET SET carts 50 MATCH cart:*", "50mb"),
        ("approx.budgets 'pages 50 MATCH page:*'", "50mb"),
        ("approx.maxmemory 90", "90%"),
    ] {
        assert_has(
            &tool(&format!("{apply} {change}")).unwrap_err(),
            &[meant, "Nothing was changed"],
        );
    }
    assert_eq!(client.run("DBSIZE").int(), 5000);
    let printed = tool(&format!("{apply} BUDGET SET pages 20mb MINIDLE 60")).unwrap();
    assert!(printed.contains("is 60 ms") && !printed.contains("Warning"), "{printed}");
}

#[test]
fn a_preview_says_what_a_change_would_evict() {
    for change in
        ["BUDGET SET a 2mb MATCH a:*", "BUDGET SET each 1mb EACH :", "approx.maxmemory 6mb"]
    {
        let server = Launch::new(Flavor::Valkey9).start();
        let (apply, mut client) = (format!("apply {} {change}", url(&server)), server.client());
        client.fill("a:", 0..6000, 900);
        client.fill("b:", 0..3000, 900);
        let foretold = json(&format!("{apply} --preview"))["would_evict"][0]["keys"].as_u64();
        tool(&apply).unwrap();
        approx_harness::wait_until("it has settled", || client.info("approx_settled") == 1);
        let evicted = 9000 - client.run("DBSIZE").int();
        assert!(foretold.unwrap().abs_diff(evicted) < evicted / 6, "{foretold:?}, {evicted}");
    }
}
