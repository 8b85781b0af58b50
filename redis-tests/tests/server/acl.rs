//! A limited user reaches only their own keys.

use approx_harness::{Client, Flavor, Server, wait_until};

use crate::support::{assert_has, assert_near, db_size, start};

on_every_server!(
    key_patterns_bound_every_command,
    reading_rights_do_not_delete,
    selectors_do_not_widen_the_reach,
    a_rule_change_stops_a_running_job,
    administration_works_with_acl_renamed_away,
    an_unload_that_would_crash_the_server_is_refused,
    valkeys_database_rules_hold,
);

fn two_tenants(flavor: Flavor) -> (Server, Client) {
    let (server, mut admin) = start(flavor, "");
    admin.fill("mine:", 0..100, 10);
    admin.fill("theirs:", 0..5000, 1000);
    (server, admin)
}

fn user(server: &Server, rules: &str) -> Client {
    let mut client = server.client();
    client.run(format!("ACL SETUSER tenant reset on nopass {rules}"));
    client.run("AUTH tenant any");
    client
}

fn key_patterns_bound_every_command(flavor: Flavor) {
    let (server, mut admin) = two_tenants(flavor);
    admin.run("APPROX.SIZE SAMPLES ALL");
    for rules in [
        "~mine:* +@all",
        "~mine:* +approx.size +approx.cutoff +approx.evict +approx.inspect +approx.budget +approx.protect",
    ] {
        let mut tenant = user(&server, rules);
        let size = tenant.run("APPROX.SIZE GROUPBY : DB ALL");
        assert_near(size.count("bytes"), admin.usage("mine:*"), 0.05);
        assert_eq!(size.field("groups").items().len(), 1);
        assert_eq!(tenant.run("APPROX.SIZE MATCH theirs:* SAMPLES 10").count("high"), 0);
        assert_eq!(tenant.run("APPROX.SIZE SAMPLES ALL").count("scanned"), 100);
        assert_eq!(tenant.run("APPROX.CUTOFF FRACTION 1").count("total_keys"), 100);
        let victims = tenant.run("APPROX.EVICT KEYS 999 DRYRUN WITHKEYS").field("victims").texts();
        assert!(victims.len() == 100 && victims.iter().all(|name| name.starts_with("mine:")));
        for command in ["INSPECT theirs:1", "BUDGET SET b 1", "BUDGET LIST", "PROTECT DEL x"] {
            assert_has(&tenant.refusal(format!("APPROX.{command}")), "NOPERM");
        }
    }
    let mut tenant = user(&server, "~mine:* +@all");
    tenant.run(["EVAL", "return redis.call('APPROX.EVICT', 'KEYS', 999, 'POLICY', 'first')", "0"]);
    tenant.run("APPROX.EVICT TARGET 0");
    assert_eq!((admin.keys("theirs:*").len(), db_size(&mut admin)), (5000, 5000));
}

fn reading_rights_do_not_delete(flavor: Flavor) {
    let (server, mut admin) = two_tenants(flavor);
    for rules in ["%R~* +@all", "~* +@all -@write -@admin"] {
        let mut reader = user(&server, rules);
        assert_eq!(reader.run("APPROX.SIZE").count("keys"), 5100);
        let _ = reader.try_run("APPROX.EVICT KEYS 10");
        assert_has(&reader.refusal("APPROX.BUDGET SET b 1"), "NOPERM");
        assert_eq!(db_size(&mut admin), 5100, "{rules}");
    }
}

fn selectors_do_not_widen_the_reach(flavor: Flavor) {
    let (server, mut admin) = two_tenants(flavor);
    server.client().run([
        "ACL",
        "SETUSER",
        "tenant",
        "on",
        "nopass",
        "~mine:*",
        "+@all",
        "(~theirs:* +append)",
    ]);
    let mut tenant = server.client();
    tenant.run("AUTH tenant any");
    assert_eq!(tenant.run("APPROX.SIZE").count("keys"), 100);
    assert_eq!(tenant.run("APPROX.EVICT TARGET 0").count("keys"), 100);
    assert_eq!(db_size(&mut admin), 5000);
}

fn a_rule_change_stops_a_running_job(flavor: Flavor) {
    let (server, mut admin) = two_tenants(flavor);
    let mut tenant = user(&server, "~* +@all");
    tenant.send("APPROX.EVICT KEYS 5000 RATE 100 MATCH theirs:*");
    wait_until("the job has begun", || admin.info("approx_evicted_keys") > 0);
    admin.run("ACL SETUSER tenant resetkeys ~mine:*");
    let left = db_size(&mut admin);
    assert_eq!(tenant.receive().unwrap().field("stop").text(), "exhausted");
    assert_eq!(db_size(&mut admin), left);
}

fn valkeys_database_rules_hold(flavor: Flavor) {
    if !flavor.has_valkey(9, 1) {
        return;
    }
    let (server, mut admin) = two_tenants(flavor);
    let mut tenant = user(&server, "~* +@all db=1");
    for command in
        ["EVICT KEYS 1 DB 2", "SIZE DB ALL", "BUDGET SET b 1 DB 0", "EVICT KEYS 1", "SIZE"]
    {
        assert_has(&tenant.refusal(format!("APPROX.{command}")), "NOPERM");
    }
    tenant.run("SELECT 1");
    assert_eq!(tenant.run("APPROX.SIZE").count("keys"), 0);
    assert_eq!(db_size(&mut admin), 5100);
}

fn administration_works_with_acl_renamed_away(flavor: Flavor) {
    let (server, mut admin) =
        start(flavor, "rename-command ACL \"\"\nuser tenant on nopass ~mine:* +@all");
    assert_eq!(admin.run("APPROX.PROTECT ADD s:*").int(), 1);
    admin.run("APPROX.BUDGET SET b 1gb");
    let mut tenant = server.client();
    tenant.run("AUTH tenant any");
    assert_has(&tenant.refusal("APPROX.PROTECT DEL s:*"), "NOPERM");
}

fn an_unload_that_would_crash_the_server_is_refused(flavor: Flavor) {
    for rule in ["+approx.size", "+@all -approx.evict", "(+approx.budget|list)"] {
        let (_server, mut admin) = start(flavor, "");
        admin.run(format!("ACL SETUSER tenant on nopass {rule}"));
        admin.refusal("MODULE UNLOAD approx");
        admin.run_all([
            "ACL LIST",
            "APPROX.SIZE",
            "ACL DELUSER tenant",
            "MODULE UNLOAD approx",
            "ACL LIST",
        ]);
    }
}
