//! The policies on the simulator. Reference figures are from libcachesim 0.3.5, default parameters.

use approx_evict::policy::{ExactPolicy, Objective, Policy};
use approx_harness::shared_trace;
use approx_sim::geometric_mean;
use approx_sim::simulate::{Simulated, Simulation};
use approx_sim::trace::{ReadOptions, Trace, shifting, synthetic_traces};

const ADAPTIVE: Simulated = Simulated::Sampled(Policy::Adaptive);
const LRU: Simulated = Simulated::Exact(ExactPolicy::Lru);

/// LRU, 2Q and S3-FIFO at 2% and at 10% of the footprint, then Belady at 10%.
const REFERENCES: [(&str, [[f64; 3]; 2], f64); 7] = [
    ("web07", [[0.5586, 0.5198, 0.5120], [0.4434, 0.4302, 0.4178]], 0.3191),
    ("orm-busy", [[0.2135, 0.2105, 0.2237], [0.1420, 0.1267, 0.1311]], 0.0869),
    ("w106", [[0.2413, 0.2199, 0.2331], [0.1560, 0.1373, 0.1392]], 0.1139),
    ("multi3", [[0.9007, 0.7481, 0.7324], [0.6451, 0.5678, 0.5228]], 0.4709),
    ("sprite", [[0.7040, 0.6315, 0.6264], [0.1352, 0.1428, 0.1404]], 0.0864),
    ("cloudphysics", [[0.8302, 0.8267, 0.8179], [0.8097, 0.7695, 0.7542]], 0.6513),
    ("adaptsize", [[0.7290, 0.6965, 0.6864], [0.6564, 0.6426, 0.6211]], 0.5496),
];

#[test]
fn public_traces() {
    let mut ratios = Vec::new();
    for (name, references, belady) in REFERENCES {
        let Some(path) = shared_trace(name) else { return };
        let trace = Trace::open(&path, &ReadOptions::default()).unwrap();
        let misses =
            |share, simulated| Simulation::at_share(&trace, share).run(simulated).miss_ratio();
        assert!((misses(0.1, Simulated::Belady) - belady).abs() <= 0.005, "{name}");
        for (share, [lru, two_queue, s3_fifo]) in [0.02, 0.1].into_iter().zip(references) {
            let adaptive = misses(share, ADAPTIVE);
            println!("{name} at {share}: adaptive {adaptive:.4}");
            assert!((misses(share, LRU) - lru).abs() <= 0.005, "{name} at {share}");
            assert!(
                (misses(share, Simulated::Exact(ExactPolicy::TwoQueue)) - two_queue).abs() <= 0.005,
                "{name} at {share}"
            );
            assert!(adaptive <= 1.01 * lru, "{name} at {share}");
            ratios.push([lru, two_queue, s3_fifo].map(|rival| adaptive / rival));
        }
    }
    let means = [0, 1, 2].map(|rival| geometric_mean(ratios.iter().map(|ratio| ratio[rival])));
    println!("against LRU, 2Q and S3-FIFO: {means:.3?}");
    assert!(means.iter().all(|&mean| mean < 0.99));
}

/// `peers.csv` lies beside the traces, and gives the best of twelve published policies for each case.
fn peers() -> Option<Vec<Vec<String>>> {
    let table =
        std::fs::read_to_string(shared_trace("multi2")?.with_file_name("peers.csv")).unwrap();
    Some(table.lines().skip(1).map(|line| line.split(',').map(String::from).collect()).collect())
}

#[test]
fn the_bytes_objective_misses_fewer_bytes_than_s3_fifo() {
    let (Some(cases), mut ratios) = (peers(), Vec::new()) else { return };
    // Where all sizes are equal, the two miss ratios are too.
    for case in cases.iter().filter(|case| case[2] != case[7]) {
        let Some(path) = shared_trace(&case[0]) else { return };
        let trace = Trace::open(&path, &ReadOptions::default()).unwrap();
        let [percent, lru, s3_fifo] = [1, 7, 8].map(|at| case[at].parse::<f64>().unwrap());
        let missed = Simulation::at_share(&trace, percent / 100.0)
            .run(Simulated::Aiming(Objective::Bytes))
            .byte_miss_ratio();
        println!("{} at {percent}%: {:.3} of S3-FIFO's bytes", case[0], missed / s3_fifo);
        ratios.push([missed / s3_fifo, missed / lru]);
    }
    let means = [0, 1].map(|rival| geometric_mean(ratios.iter().map(|ratio| ratio[rival])));
    println!("against S3-FIFO and LRU: {means:.3?}");
    assert!(means[0] <= 1.0);
}

#[test]
fn against_the_best_published_policy() {
    const HELD_OUT: [&str; 4] = ["arc-oltp", "tencent-3906", "thesios-file", "twitter-n"];
    let Some(cases) = peers() else { return };
    let mut ratios = [Vec::new(), Vec::new()];
    for cases in cases.chunk_by(|a, b| a[0] == b[0]) {
        let name = cases[0][0].as_str();
        let Some(path) = shared_trace(name) else { return };
        let trace = Trace::open(&path, &ReadOptions::default()).unwrap();
        for case in cases {
            let [percent, lru, best] = [1, 2, 5].map(|at| case[at].parse::<f64>().unwrap());
            let misses = Simulation::at_share(&trace, percent / 100.0).run(ADAPTIVE).miss_ratio();
            println!(
                "{name} at {percent}%: {:.3} of {}, {:.3} of LRU",
                misses / best,
                case[4],
                misses / lru
            );
            assert!(misses <= 1.01 * lru && misses <= 1.14 * best, "{name} at {percent}%");
            ratios[usize::from(HELD_OUT.contains(&name))].push(misses / best);
        }
    }
    let all = geometric_mean(ratios.concat());
    println!("all: {all:.3}; tuned on and held out: {:.3?}", ratios.map(geometric_mean));
    assert!(all < 1.008);
}

#[test]
fn synthetic_workloads() {
    for trace in synthetic_traces(&ReadOptions::default()).unwrap() {
        let misses = |simulated| Simulation::at_share(&trace, 0.05).run(simulated).miss_ratio();
        assert!(
            misses(Simulated::Belady) < misses(ADAPTIVE) && misses(ADAPTIVE) < misses(LRU),
            "{}",
            trace.name
        );
        assert!(
            (misses(Simulated::Sampled(Policy::Lru)) / misses(LRU) - 1.0).abs() < 0.03,
            "{}",
            trace.name
        );
    }
}

#[test]
fn it_recovers_from_a_shift_within_five_cache_fulls() {
    for cache_keys in [2000, 5000, 20_000] {
        for frequency_first in [true, false] {
            let trace = shifting(cache_keys, frequency_first, (60, 10)).unwrap();
            let capacity = 400 * cache_keys as u64;
            let simulation = Simulation {
                capacity,
                unscored: 65 * cache_keys,
                ..Simulation::at_share(&trace, 1.0)
            };
            let ratio = simulation.run(ADAPTIVE).miss_ratio() / simulation.run(LRU).miss_ratio();
            println!("{cache_keys} keys, frequency first {frequency_first}: {ratio:.3} of LRU");
            assert!(ratio <= 1.0);
        }
    }
}
