//! The three scanning commands against the exact answers.

use approx_harness::{Flavor, Planted, Sizing, ValueType, lru_precision, plan, plant};

use crate::support::{assert_near, db_size, plant_strings, start};

on_every_server!(
    sizes_independent_of_age,
    older_keys_larger,
    every_value_type,
    each_method_and_goal,
    equal_ages_do_not_overshoot,
    size_is_within_its_interval,
    known_giants_steady_the_size,
    size_groups_by_prefix,
);

fn exact_cutoff_ms(keys: &mut [Planted], goal: u64) -> u64 {
    keys.sort_by_key(|key| std::cmp::Reverse(key.idle_seconds));
    let mut sum = 0;
    let last = keys.iter().find(|key| {
        sum += key.bytes;
        sum >= goal
    });
    last.unwrap().idle_seconds * 1000
}

fn cutoff_and_eviction_match_exact_lru(flavor: Flavor, sizing: Sizing, types: &[ValueType]) {
    let (_server, mut client) = start(flavor, "");
    let mut keys = plan("k:", 160_000, sizing, types, 7);
    plant(&mut client, &mut keys);
    for share in [0.001, 0.02, 0.2, 0.5] {
        let total: u64 = keys.iter().map(|key| key.bytes).sum();
        let goal = (total as f64 * share) as u64;
        let cutoff = client.run(format!("APPROX.CUTOFF BYTES {goal} SAMPLES ALL"));
        assert_near(cutoff.count("idle_ms"), exact_cutoff_ms(&mut keys, goal), 0.02);
        assert_near(cutoff.count("total_bytes"), total, 0.005);

        let evicted = client.run(format!("APPROX.EVICT BYTES {goal}"));
        let (gone, precision) = lru_precision(&mut client, &mut keys);
        let (freed, largest) =
            (gone.iter().map(|key| key.bytes).sum(), gone.iter().map(|key| key.bytes).max());
        assert_eq!(
            (evicted.field("stop").text().as_str(), evicted.count("keys")),
            ("reached", gone.len() as u64)
        );
        assert_near(evicted.count("bytes"), freed, 0.005);
        assert!(
            (goal..goal + largest.unwrap()).contains(&evicted.count("bytes")),
            "{evicted:?} for {goal}"
        );
        assert!(precision >= 0.97, "precision {precision} when freeing {share}");
    }
}

fn sizes_independent_of_age(flavor: Flavor) {
    cutoff_and_eviction_match_exact_lru(flavor, Sizing::Independent, &[ValueType::String]);
}

fn older_keys_larger(flavor: Flavor) {
    cutoff_and_eviction_match_exact_lru(flavor, Sizing::OlderAreLarger, &[ValueType::String]);
}

fn every_value_type(flavor: Flavor) {
    cutoff_and_eviction_match_exact_lru(flavor, Sizing::OlderAreLarger, ValueType::ALL);
}

fn each_method_and_goal(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let mut keys = plant_strings(&mut client, "k:", 60_000);
    // First, because evicting from a few samples leaves one stretch of the table unlike the rest.
    let half = keys.iter().map(|key| key.bytes).sum::<u64>() / 2;
    let cutoff = client.run(format!("APPROX.CUTOFF TARGET {half}"));
    assert_near(cutoff.count("idle_ms"), exact_cutoff_ms(&mut keys, half), 0.1);
    assert_near(cutoff.count("scanned"), 10_000, 0.02);

    for (options, least, most) in [
        ("METHOD pool", 0.95, 1.0),
        ("METHOD cutoff", 0.97, 1.0),
        ("METHOD pool SAMPLES 2", 0.05, 0.4),
        ("POLICY random", 0.0, 0.15),
    ] {
        assert_eq!(client.run(format!("APPROX.EVICT KEYS 3000 {options}")).count("keys"), 3000);
        let (gone, precision) = lru_precision(&mut client, &mut keys);
        assert!(
            gone.len() == 3000 && (least..=most).contains(&precision),
            "{options}: {precision}"
        );
    }

    let target = client.usage("*") / 2;
    client.run(format!("APPROX.EVICT TARGET {target}"));
    let largest = keys.iter().map(|key| key.bytes).max().unwrap();
    assert_near(client.usage("*"), target, 0.001 + largest as f64 / target as f64);
    assert!(lru_precision(&mut client, &mut keys).1 >= 0.97);

    let cutoff = client.run("APPROX.CUTOFF FRACTION 0.25 WEIGHT keys SAMPLES ALL");
    assert_near(cutoff.count("keys"), keys.len() as u64 / 4, 0.05);
    let evicted = client.run(format!("APPROX.EVICT IDLE {}", cutoff.count("idle_ms")));
    assert_near(evicted.count("keys"), cutoff.count("keys"), 0.005);
    assert_eq!(evicted.field("stop").text(), "reached");
}

fn equal_ages_do_not_overshoot(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("k:", 10_000..60_000, 100);
    let each = client.run("MEMORY USAGE k:10000").int();
    for method in ["auto", "pool", "cutoff"] {
        let before = db_size(&mut client);
        client.run(format!("APPROX.EVICT BYTES {} METHOD {method}", each * 5000 - 1));
        // Under libc's allocator a few keys are larger than the rest.
        assert!((4990..=5000).contains(&(before - db_size(&mut client))), "{method}");
    }
    for _ in 0..3 {
        assert_near(client.run("APPROX.SIZE").count("bytes"), each * db_size(&mut client), 0.002);
    }
}

fn size_is_within_its_interval(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    let truth: u64 = plant_strings(&mut client, "k:", 300_000).iter().map(|key| key.bytes).sum();
    let exact = client.run("APPROX.SIZE SAMPLES ALL");
    assert_near(exact.count("bytes"), truth, 0.001);
    assert_eq!(exact.count("low"), exact.count("high"));
    // The server seeds its own hash, so each run draws other samples. At the true coverage of
    // 95%, this many stretches fall short of 24 about once in 2,000 runs.
    let covered = (0..30).filter(|_| {
        let size = client.run("APPROX.SIZE");
        assert_near(size.count("bytes"), truth, 0.05);
        assert_near(size.count("scanned"), 10_000, 0.02);
        (size.count("low")..=size.count("high")).contains(&truth)
    });
    assert!(covered.count() >= 24);
}

fn known_giants_steady_the_size(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    plant_strings(&mut client, "k:", 100_000);
    client.fill("giant:", 0..10, 2_000_000);
    let truth = client.usage("*") as f64;
    let mut deviation = || {
        let errors =
            (0..50).map(|_| client.run("APPROX.SIZE SAMPLES 2000").count("bytes") as f64 - truth);
        (errors.map(|error| error * error).sum::<f64>() / 50.0).sqrt()
    };
    // The first fifty samples read every bucket, and so meet every giant.
    let (unknown, known) = (deviation(), deviation());
    assert!(known < 0.25 * unknown, "{known} against {unknown}");
}

fn size_groups_by_prefix(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "");
    client.fill("small::a::", 0..20_000, 50);
    client.fill("large::", 0..10_000, 1000);
    client.fill("plain", 0..10, 10);
    let groups = client.run("APPROX.SIZE GROUPBY :: SAMPLES ALL").field("groups").items();
    let summary: Vec<_> =
        groups.iter().map(|group| (group.field("prefix").text(), group.count("keys"))).collect();
    assert_eq!(summary, [("large".into(), 10_000), ("small".into(), 20_000), (String::new(), 10)]);
    let sampled = client.run("APPROX.SIZE GROUPBY :").field("groups").items();
    assert_near(sampled[0].count("bytes"), client.usage("large*"), 0.06);

    client.run_all((0..10_000).map(|n| format!("SET {n}:x v")));
    let groups = client.run("APPROX.SIZE GROUPBY : SAMPLES ALL").field("groups").items();
    assert!(groups.len() <= 100 && groups[0].count("keys") == 10_000);
}
