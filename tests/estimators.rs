//! The Morris counter, the size estimate and the cutoff, on seeded data.

use approx_evict::evict::{Cutoff, CutoffMode};
use approx_evict::sketch::{Morris, SizeEstimator};
use rand::prelude::*;

fn normal(rng: &mut SmallRng) -> f64 {
    (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt()
        * (std::f64::consts::TAU * rng.random::<f64>()).cos()
}

fn mean_and_deviation(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (
        mean,
        (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64)
            .sqrt(),
    )
}

/// The table in redis.conf has one trial in each cell.
#[test]
fn the_morris_counter_reproduces_redis_table() {
    let mut rng = SmallRng::seed_from_u64(1);
    let table = [
        (1, 100, 18.0),
        (1, 1000, 49.0),
        (10, 100, 10.0),
        (10, 1000, 18.0),
        (10, 100_000, 142.0),
        (10, 1_000_000, 255.0),
        (100, 100_000, 49.0),
    ];
    for (log_factor, hits, listed) in table {
        let morris = Morris { log_factor, ..Morris::default() };
        let mut trial =
            |_| (0..hits).fold(morris.start, |counter, _| morris.hit(counter, rng.random::<u32>()));
        let counters: Vec<_> = (0..30).map(&mut trial).collect();
        let (mean, deviation) =
            mean_and_deviation(&counters.iter().map(|&counter| counter.into()).collect::<Vec<_>>());
        assert!(
            (mean - listed).abs() <= 2.0 * deviation,
            "{hits} hits at factor {log_factor}: {mean}"
        );
        let estimate = counters.iter().map(|&counter| morris.estimate(counter)).sum::<u64>() / 30;
        assert!(listed == 255.0 || estimate.abs_diff(hits) < hits / 4, "{estimate} for {hits}");
    }
    assert_eq!(
        [0, 59_999, 180_000, u64::MAX].map(|idle_ms| Morris::default().decayed(9, idle_ms)),
        [9, 9, 6, 0]
    );
}

/// Each run's error as a share of the truth, and how many intervals held the truth.
fn size_runs(sizes: &[u64], outliers: usize) -> (Vec<f64>, usize) {
    let (mut rng, truth, mut covered) =
        (SmallRng::seed_from_u64(2), sizes.iter().sum::<u64>() as f64, 0);
    let mut run = |_| {
        let mut estimator = SizeEstimator::default();
        sizes[..outliers].iter().for_each(|&bytes| estimator.add_outlier(bytes));
        let drawn =
            (0..10_000).map(|_| rng.random_range(0..sizes.len())).filter(|&at| at >= outliers);
        drawn.for_each(|at| estimator.add_sample(sizes[at]));
        let estimate = estimator.estimate(sizes.len() as u64);
        covered += usize::from((estimate.low..=estimate.high).contains(&truth));
        estimate.bytes / truth - 1.0
    };
    ((0..200).map(&mut run).collect(), covered)
}

#[test]
fn the_size_estimate_is_close_and_honest() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut sizes: Vec<_> = (0..300_000).map(|_| (400.0 * normal(&mut rng).exp()) as u64).collect();
    let (errors, covered) = size_runs(&sizes, 0);
    assert!(
        errors.iter().all(|error| error.abs() < 0.05) && covered >= 180,
        "{covered} of 200 covered"
    );

    sizes[..10].fill(2_000_000);
    let [plain, with_outliers] =
        [0, 10].map(|outliers| mean_and_deviation(&size_runs(&sizes, outliers).0).1);
    assert!(with_outliers < 0.75 * plain);
    assert!(
        size_runs(&[500; 50_000], 1000).0.iter().all(|error| error.abs() < 1e-9),
        "ties count once"
    );
}

#[test]
fn every_cutoff_mode_frees_its_goal_when_older_keys_are_larger() {
    let mut rng = SmallRng::seed_from_u64(1);
    let entry =
        |oldness: f64| ((60_000.0 * oldness.exp()).round(), (400.0 * (0.7 * oldness).exp()) as u64);
    let entries: Vec<_> = (0..200_000).map(|_| entry(normal(&mut rng))).collect();
    let goal = entries.iter().map(|entry| entry.1).sum::<u64>() / 3;
    for (mode, step, tolerance) in [
        (CutoffMode::Full, 1, 0.001),
        (CutoffMode::Sampled, 10, 0.05),
        (CutoffMode::Reservoir(20_000), 1, 0.05),
        (CutoffMode::Warm(5000), 2, 0.05),
    ] {
        let mut cutoff = Cutoff::new(mode, 0.01, 1).unwrap();
        if let CutoffMode::Warm(_) = mode {
            (0..50_000).for_each(|_| cutoff.observe(1e9, 400).unwrap());
        }
        entries.iter().step_by(step).for_each(|&(age, bytes)| cutoff.observe(age, bytes).unwrap());
        let mut threshold = cutoff.threshold(goal, entries.len() as u64);
        let freed: u64 = entries
            .iter()
            .filter(|&&(age, bytes)| threshold.takes(age, bytes))
            .map(|entry| entry.1)
            .sum();
        assert!(
            (freed as f64 / goal as f64 - 1.0).abs() <= tolerance,
            "{mode:?} freed {freed} of {goal}"
        );
    }
}
