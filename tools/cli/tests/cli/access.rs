//! ACL users and TLS.

use approx_harness::{Flavor, Launch, free_port, replica_of, sentinel, wait_until};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::{assert_has, tool, url};

/// The rules that docs/tool.md gave first. Later ones add to them.
const OPERATOR: &str = "~* +info +config|get +config|set +config|rewrite +cluster|nodes +scan +select +type +pttl +approx.curve +approx.families +approx.budget +approx.protect +approx.cutoff +approx.evict +approx.size +approx.unsaved";

#[test]
fn an_acl_user_reaches_nodes_behind_a_sentinel_with_another_password() {
    assert!(include_str!("../../../../docs/tool.md").contains(OPERATOR));
    let users = format!("user operator on >p@ss {OPERATOR}\nuser viewer on nopass +info");
    let launch = Launch::new(Flavor::Redis8).config(&users);
    let primary = launch.clone().tcp().start();
    let (_replica, sentinel) =
        (replica_of(&primary, launch), sentinel(Flavor::Redis8, &primary, ""));
    primary.client().run("SET session:1 v");
    let as_operator = url(&sentinel).replace("//", "//operator:p%40ss@") + "/1";
    for command in [
        "apply {} approx.advisor yes maxmemory 1gb",
        "enable {} --evict all --no-auto-protect --apply",
        "report {}",
        "evict {} FRACTION 0.1",
        "evict {} FRACTION 0.1 --protect cart:* --apply",
    ] {
        assert!(
            !tool(&command.replace("{}", &as_operator)).unwrap().contains("NOPERM"),
            "{command}"
        );
    }
    let printed = tool(&format!("check {as_operator}")).unwrap_err();
    assert_has(&printed, &["--user operator PROTECT ADD", "1 problem"]);
    assert!(!printed.contains("p%40ss") && !printed.contains("p@ss"));

    sentinel.client().run("ACL SETUSER default >other");
    assert_has(
        &tool(&format!("check {as_operator}")).unwrap_err(),
        &["refused the user or the password"],
    );
    let with_both = format!("{as_operator} --sentinel-password other");
    tool(&format!("apply {with_both} PROTECT ADD session:*")).unwrap();
    assert_has(
        &tool(&format!("check {with_both} --primary other")).unwrap_err(),
        &["watches [cache]"],
    );
    assert_has(
        &tool(&format!("check {} --user viewer", url(&primary))).unwrap_err(),
        &["could not be checked", "NOPERM"],
    );
}

#[test]
fn every_node_is_reached_over_tls() {
    let folder = tempfile::tempdir().unwrap();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let own =
        CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
    let [ca, cert, key] =
        [("ca", authority.pem()), ("cert", own.pem()), ("key", key.serialize_pem())].map(
            |(name, pem)| {
                std::fs::write(folder.path().join(name), pem).unwrap();
                folder.path().join(name).display().to_string()
            },
        );
    let tls = format!(
        "tls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-replication yes"
    );
    let (launch, port) = (Launch::new(Flavor::Redis7).config(&tls), free_port());
    let _primary = launch.clone().config(&format!("tls-port {port}")).start();
    let replica =
        launch.config(&format!("tls-port {}\nreplicaof 127.0.0.1 {port}", free_port())).start();
    wait_until("the replica is linked", || {
        replica.client().info_text("master_link_status") == "up"
    });

    let apply = format!("apply rediss://127.0.0.1:{port} --cert {cert} --key {key}");
    assert_has(&tool(&format!("{apply} PROTECT ADD untrusted")).unwrap_err(), &["certificate"]);
    for (options, cause) in [
        (format!("--cacert {ca}"), "Give --cert and --key"),
        (format!("--cacert {key}"), "holds no certificate"),
        (format!("--insecure --cert {ca} --key {key}"), "is not that of the certificate"),
    ] {
        assert_has(
            &tool(&format!("report rediss://127.0.0.1:{port} {options}")).unwrap_err(),
            &[cause],
        );
    }
    tool(&format!("{apply} --cacert {ca} PROTECT ADD a")).unwrap();
    tool(&format!("{apply} --insecure PROTECT ADD b")).unwrap();
    assert_eq!(replica.client().config("approx.protect"), "a b");
    // The replica has no other port, so each of these reaches it by TLS or fails.
    for scheme in ["valkeys", "REDISS"] {
        tool(&format!("{} --insecure PROTECT ADD {scheme}", apply.replace("rediss", scheme)))
            .unwrap();
    }
    tool(&format!("{} --tls --cacert {ca} PROTECT ADD c", apply.replace("rediss://", ""))).unwrap();
    assert_eq!(replica.client().config("approx.protect"), "a b valkeys REDISS c");
}

#[test]
fn no_part_of_a_password_is_printed() {
    let server = Launch::new(Flavor::Redis7).tcp().start();
    server.client().run(["CONFIG", "SET", "requirepass", "head@tail"]);
    let (socket, port) = (server.path("socket").display().to_string(), server.port);
    for (arguments, wanted) in [
        (format!("report 'unix://{socket}?pass=head@tail'"), "approx.advisor yes"),
        (format!("report redis://:head@tail@127.0.0.1:{port}"), "approx.advisor yes"),
        (format!("check redis://:head@tail/x@127.0.0.1:{port}"), "%2F"),
        (format!("check redis://:headtail@127.0.0.1:{port}"), "refused the user or the password"),
        (format!("redis://:head@tail@127.0.0.1:{port} check"), "<URL>"),
        (format!("check redis://127.0.0.1:{port}"), "needs a password"),
    ] {
        let (Ok(printed) | Err(printed)) = tool(&arguments);
        assert!(
            printed.contains(wanted) && !printed.contains("head") && !printed.contains("tail"),
            "{printed}"
        );
    }
}

#[test]
fn a_hung_node_is_named_and_nothing_is_switched_on() {
    let launch = Launch::new(Flavor::Redis7).config("maxmemory 1gb\nmaxmemory-policy allkeys-lru");
    let primary = launch.clone().tcp().start();
    let replica = replica_of(&primary, launch);
    replica.signal("STOP");
    let printed = tool(&format!("enable {} --apply", url(&primary))).unwrap_err();
    assert_has(
        &printed,
        &[&format!(":{} cannot be reached", replica.port), "no answer in 3 seconds"],
    );
    assert_eq!(primary.client().info("approx_maxmemory"), 0);
}
