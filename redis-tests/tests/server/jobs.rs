//! Long commands: blocking, slicing, cancelling, and the places where they cannot block.

use approx_harness::{Client, Flavor, wait_until};

use crate::support::{
    assert_has, db_size, plant_in_order, start, wait_for_cron, wait_until_settled,
};

on_every_server!(
    a_job_blocks_only_its_caller_and_ends_with_it,
    a_candidate_that_is_read_survives,
    multi_and_scripts_do_bounded_work,
    a_job_waits_out_a_pause,
    a_job_survives_a_flush,
    concurrent_jobs_are_limited,
);

fn wait_for_victims(client: &mut Client) {
    wait_until("the job has begun to evict", || client.info("approx_evicted_keys") > 0);
}

fn a_job_blocks_only_its_caller_and_ends_with_it(flavor: Flavor) {
    let (server, mut client) = start(flavor, "");
    client.fill("k:", 0..20_000, 10);
    let mut caller = server.client();
    let started = std::time::Instant::now();
    caller.send("APPROX.EVICT KEYS 15000 RATE 200");
    wait_until("INFO shows progress", || {
        client.info_section("approx").get("approx_job_0.keys").is_some_and(|keys| keys.len() > 1)
    });
    assert_has(&client.refusal("MODULE UNLOAD approx"), "blocked clients");
    drop(caller);
    wait_until("the job is cancelled", || client.info("approx_jobs_cancelled") == 1);
    let left = db_size(&mut client);
    assert!(20_000 - left <= 1 + (started.elapsed().as_secs_f64() * 200.0) as u64);
    wait_until_settled(&mut client);
    assert_eq!((db_size(&mut client), client.info("approx_jobs_running")), (left, 0));
}

fn a_candidate_that_is_read_survives(flavor: Flavor) {
    for method in ["pool", "cutoff"] {
        let (server, mut client) = start(flavor, "");
        plant_in_order(&mut client, "k:", 400);
        let mut caller = server.client();
        caller.send(format!("APPROX.EVICT KEYS 100 RATE 100 METHOD {method}"));
        wait_for_victims(&mut client);
        let names: Vec<_> = (0..100).map(|n| format!("k:{n}")).collect();
        let saved = client.run([vec!["TOUCH".into()], names.clone()].concat()).int();
        assert_eq!(caller.receive().unwrap().count("keys"), 100);
        assert!(saved > 0);
        assert_eq!(client.run([vec!["EXISTS".into()], names].concat()).int(), saved, "{method}");
    }
}

fn multi_and_scripts_do_bounded_work(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("k:", 0..100, 10);
    let script = |goal: &str| {
        ["EVAL".into(), format!("return redis.call('APPROX.EVICT', {goal})"), "0".into()]
    };
    // A loaded machine can use up the allowance before any work is done.
    wait_until("a small job ends within a script", || {
        client.run(script("'KEYS', 1")).field("stop").text() == "reached"
    });
    client.run("DEBUG POPULATE 500000");
    let replies = client.run_all([
        "MULTI",
        "APPROX.EVICT KEYS 400000",
        "APPROX.EVICT TARGET 1",
        "APPROX.SIZE SAMPLES ALL",
        "APPROX.CUTOFF FRACTION 0.5 SAMPLES ALL",
        "EXEC",
    ]);
    let replies = [replies[5].items(), vec![client.run(script("'KEYS', 400000"))]].concat();
    assert!(replies.iter().all(|reply| reply.field("stop").text() == "time"), "{replies:?}");
    let evicted = [0, 1, 4].map(|at| replies[at].count("keys")).iter().sum::<u64>();
    assert!(db_size(&mut client) + evicted <= 500_099);
    wait_until("a large job evicts something within a script", || {
        client.run(script("'KEYS', 400000")).count("keys") > 0
    });
    assert!((400_000..600_000).contains(&replies[2].count("keys")));
}

fn a_job_waits_out_a_pause(flavor: Flavor) {
    let (server, mut client) = start(flavor, "appendonly yes");
    client.fill("k:", 0..1000, 10);
    let mut caller = server.client();
    caller.send("APPROX.EVICT KEYS 500 RATE 500");
    wait_for_victims(&mut client);
    client.run("CLIENT PAUSE 60000 WRITE");
    let paused = db_size(&mut client);
    wait_for_cron(&mut client);
    assert_eq!(client.run("APPROX.SIZE").count("keys"), paused);
    client.run("CLIENT UNPAUSE");
    assert_eq!(caller.receive().unwrap().count("keys"), 500);
}

fn a_job_survives_a_flush(flavor: Flavor) {
    let (server, mut client) = start(flavor, "");
    client.fill("k:", 0..20_000, 10);
    let mut caller = server.client();
    caller.send("APPROX.EVICT TARGET 10kb RATE 100");
    wait_for_victims(&mut client);
    client.run_all(["MULTI", "FLUSHALL", "SET k:1 new", "SET k:2 new", "EXEC"]);
    caller.receive().unwrap();
    assert_eq!(db_size(&mut client), 2);
}

fn concurrent_jobs_are_limited(flavor: Flavor) {
    let (server, mut client) = start(flavor, "");
    client.fill("k:", 0..20_000, 10);
    let mut callers: Vec<_> = (0..64).map(|_| server.client()).collect();
    callers.iter_mut().for_each(|caller| caller.send("APPROX.EVICT KEYS 9999 RATE 1"));
    wait_until("all are running", || client.info("approx_jobs_running") == 64);
    assert_has(&client.refusal("APPROX.SIZE"), "the limit is 64");
    assert!(client.info("used_memory") < 48 << 20);
    drop(callers);
    wait_until("all are cancelled", || client.info("approx_jobs_running") == 0);
    client.run("APPROX.SIZE");
}
