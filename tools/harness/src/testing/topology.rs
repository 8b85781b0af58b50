//! Replicas, Sentinels and clusters.

use crate::{Client, Flavor, Launch, Server, wait_until};

pub fn replica_of(primary: &Server, launch: Launch) -> Server {
    let replica = launch.tcp().config(&format!("replicaof 127.0.0.1 {}", primary.port)).start();
    let client = &mut primary.client();
    wait_for_sync(client, &mut replica.client());
    // Until then the primary records no use of any key.
    wait_until("the sync's snapshot has ended", || client.info("rdb_bgsave_in_progress") == 0);
    replica
}

pub fn wait_for_sync(primary: &mut Client, replica: &mut Client) {
    wait_until("the replica has caught up", || {
        replica
            .info_section("replication")
            .get("master_link_status")
            .is_some_and(|link| link == "up")
            && replica.info("master_repl_offset") == primary.info("master_repl_offset")
    });
}

pub const SLOTS: [(u64, u64); 3] = [(0, 5460), (5461, 10_922), (10_923, 16_383)];

/// The last node is a replica of the first.
pub fn cluster(flavor: Flavor, config: &str) -> (Vec<Server>, Vec<Client>) {
    cluster_of(Launch::new(flavor).config("appendonly yes").config(config))
}

pub fn cluster_of(launch: Launch) -> (Vec<Server>, Vec<Client>) {
    let launch = launch.tcp().config("cluster-enabled yes");
    let nodes: Vec<_> = (0..4).map(|_| launch.start()).collect();
    let mut clients: Vec<_> = nodes.iter().map(Server::client).collect();
    for (at, client) in clients.iter_mut().enumerate() {
        client.run(format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
        SLOTS
            .get(at)
            .map(|(first, last)| client.run(format!("CLUSTER ADDSLOTSRANGE {first} {last}")));
    }
    for (at, client) in clients.iter_mut().enumerate() {
        client.run_all(
            nodes[..at].iter().map(|node| format!("CLUSTER MEET 127.0.0.1 {}", node.port)),
        );
    }
    wait_until("the cluster is up", || {
        clients
            .iter_mut()
            .all(|client| client.run("CLUSTER INFO").text().contains("cluster_state:ok"))
    });
    let [first, .., replica] = &mut clients[..] else { unreachable!() };
    replica.run(["CLUSTER", "REPLICATE", &first.run("CLUSTER MYID").text()]);
    wait_for_sync(first, replica);
    (nodes, clients)
}

/// One Sentinel that watches `primary` under the name `cache`, once it knows of its replicas.
pub fn sentinel(flavor: Flavor, primary: &Server, config: &str) -> Server {
    let watch = format!(
        "sentinel monitor cache 127.0.0.1 {} 1\nsentinel down-after-milliseconds cache 2000",
        primary.port
    );
    let sentinel = Launch::sentinel(flavor.binary()).config(&watch).config(config).start();
    wait_until("the Sentinel has heard from a replica", || {
        let replicas = sentinel.client().run("SENTINEL REPLICAS cache").items();
        replicas.iter().any(|replica| replica.field("master-link-status").text() == "ok")
    });
    sentinel
}
