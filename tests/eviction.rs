//! Jobs and the evictor on a host in memory.

use approx_evict::evict::{
    Batch, BudgetSpec, Budgets, EvictJob, EvictRequest, Evictor, EvictorConfig, Goal, Host, Method,
    Pool, Pressure, Scanned, Slice, Stats, Stop, Tuning,
};
use approx_evict::policy::{Facts, Policy, Rank};
use approx_evict::scope::{Glob, Key, Scope};
use rand::prelude::*;

/// Every call to it takes a microsecond.
struct Table {
    slots: Vec<Option<Facts>>,
    cursor: usize,
    elapsed_us: u64,
}

fn slot(key: Key<'_>) -> usize {
    usize::from_le_bytes(key.name.try_into().unwrap())
}

impl Table {
    /// One key in ten is large, and one in fifty protected.
    fn new(keys: usize) -> Self {
        let mut rng = SmallRng::seed_from_u64(1);
        let facts = |at: usize| Facts {
            bytes: Some(if at.is_multiple_of(10) { 1000 } else { 100 }),
            used_at_ms: Some(-1e6 * rng.random::<f64>()),
            expires_at_ms: Some(1e6 * rng.random::<f64>()),
            protected: at % 50 == 1,
            ..Facts::default()
        };
        Self { slots: (0..keys).map(facts).map(Some).collect(), cursor: 0, elapsed_us: 0 }
    }

    fn bytes(&self) -> u64 {
        self.slots.iter().flatten().filter_map(|facts| facts.bytes).sum()
    }
}

impl Host for Table {
    fn now_ms(&self) -> f64 {
        self.elapsed_us as f64 / 1000.0
    }

    fn elapsed_us(&self) -> u64 {
        self.elapsed_us
    }

    fn population(&mut self) -> u64 {
        self.slots.iter().flatten().count() as u64
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let end = (self.cursor + 32).min(self.slots.len());
        for at in self.cursor..end {
            self.slots[at]
                .into_iter()
                .for_each(|facts| batch.push(Key::new(&at.to_le_bytes()), facts));
        }
        (self.cursor, self.elapsed_us) = (end % self.slots.len(), self.elapsed_us + 1);
        Scanned { visited: batch.len() as u64, wrapped: self.cursor == 0 }
    }

    fn rewind(&mut self) {
        self.cursor = 0;
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.elapsed_us += 1;
        self.slots[slot(key)]
    }

    fn delete(&mut self, key: Key<'_>, _: u64) -> Option<u64> {
        self.elapsed_us += 1;
        self.slots[slot(key)].take()?.bytes
    }
}

fn finish(table: &mut Table, request: EvictRequest) -> (Stop, u64) {
    let (mut job, mut stats) = (EvictJob::new(request), Stats::default());
    loop {
        let deadline_us = table.elapsed_us + 50;
        let stop = job.step(table, None, &mut stats, deadline_us);
        assert!(table.elapsed_us <= deadline_us + 40, "the slice ran over");
        if stop != Stop::Time {
            return (stop, job.report().bytes);
        }
    }
}

#[test]
fn every_policy_and_method_meets_its_goal_in_slices() {
    for &policy in Policy::ALL {
        for method in [Method::Auto, Method::Pool, Method::Cutoff] {
            for (goal, dry_run) in
                [(1, false), (30_000, true), (900_000, true), (900_000, false), (u64::MAX, false)]
            {
                let (mut table, mut request) =
                    (Table::new(10_000), EvictRequest::new(Goal::Bytes(goal)));
                (request.policy, request.method, request.dry_run) = (policy, method, dry_run);
                let (before, case) = (table.bytes(), format!("{request:?}"));
                let (stop, bytes) = finish(&mut table, request);
                assert_eq!(before - table.bytes(), if dry_run { 0 } else { bytes }, "{case}");
                assert_eq!(
                    table.slots.iter().flatten().filter(|facts| facts.protected).count(),
                    200
                );
                match goal {
                    u64::MAX => {
                        assert_eq!((stop, table.population()), (Stop::Exhausted, 200), "{case}")
                    }
                    _ => assert!(
                        stop == Stop::Reached && (goal..goal + 1000).contains(&bytes),
                        "{bytes}: {case}"
                    ),
                }
            }
        }
    }
}

#[test]
fn a_sampled_survey_is_precise_on_a_large_table() {
    let mut table = Table::new(400_000);
    finish(&mut table, EvictRequest::new(Goal::Keys(196_000)));
    let left = table.slots.iter().flatten().filter(|facts| !facts.protected);
    assert!(left.filter(|facts| facts.used_at_ms < Some(-0.5e6)).count() < 3000);
}

#[test]
fn size_weighting_takes_large_keys_sooner() {
    let keys_freed = [false, true].map(|size_weighted| {
        let tuning = Tuning { size_weighted, ..Tuning::DEFAULT };
        let mut evictor = Evictor::new(&EvictorConfig {
            policy: Policy::Lru,
            tuning,
            ..EvictorConfig::default()
        })
        .unwrap();
        evictor.free(&mut Table::new(50_000), 500_000).keys
    });
    assert!(keys_freed[1] < keys_freed[0] / 2, "{keys_freed:?}");
}

#[test]
fn the_pool_keeps_the_lowest_ranks_once_each() {
    let (mut pool, mut rng) = (Pool::new(10).unwrap(), SmallRng::seed_from_u64(1));
    for id in (0..5000).map(|_| rng.random_range(0..100)) {
        pool.offer(id, Rank { tier: (id % 2) as u8, value: id as f64 }, id);
    }
    let order: Vec<_> = std::iter::from_fn(|| pool.pop()).map(|(_, id)| id).collect();
    assert_eq!(order, [0, 2, 4, 6, 8, 10, 12, 14, 16, 18]);
}

#[test]
fn a_fraction_is_of_the_unprotected_bytes_and_is_taken_once() {
    let mut table = Table::new(5000);
    let unprotected = table.bytes() - 100 * 100;
    let mut request = EvictRequest::new(Goal::Keys(0));
    request.fraction = Some(0.4);
    let mut job = EvictJob::new(request);
    let mut stats = Stats::default();
    while job.report().bytes < unprotected / 5 {
        let deadline_us = table.elapsed_us + 20;
        assert_eq!(job.step(&mut table, None, &mut stats, deadline_us), Stop::Time);
    }
    job.restart();
    assert_eq!(job.step(&mut table, None, &mut stats, u64::MAX), Stop::Reached);
    assert!(job.report().bytes.abs_diff(unprotected * 2 / 5) <= 1000, "{:?}", job.report());
}

#[test]
fn the_overall_budget_keeps_to_its_pattern() {
    let mut table = Table::new(5000);
    // A name starts with the low byte of its slot.
    let scope = Scope { pattern: Glob::new(b"[\x00-\x7f]*").ok(), ..Scope::default() };
    let overall =
        BudgetSpec { name: Vec::new(), limit: 0, scope, policy: Policy::Lru, min_idle_ms: 0 };
    let idle = BudgetSpec { name: b"idle".into(), limit: 1 << 40, ..overall.clone() };
    for named in [&[][..], &[idle]] {
        let mut budgets = Budgets::new(1);
        budgets.configure(named, Some(&overall), Tuning::DEFAULT, 0).unwrap();
        let data = table.bytes();
        let pressure = Pressure { used: data, data, level: data - 100_000 };
        let slice = Slice::new(u64::MAX, u64::MAX);
        budgets.work(&mut table, None, &mut Stats::default(), pressure, slice);
        assert!(table.bytes() <= pressure.level);
        assert!((0..5000).all(|at| at % 256 < 128 || table.slots[at].is_some()));
    }
}
