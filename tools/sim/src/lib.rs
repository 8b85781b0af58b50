//! Reads traces, and replays them on a simulated cache or a throwaway server.

pub mod commands;
pub mod replay;
pub mod report;
pub mod simulate;
pub mod size;
pub mod trace;
pub mod verdict;
pub mod wire;

use std::sync::Mutex;

/// Keeps this thread, and the servers that it starts from now on, on one core.
pub fn pin_to_core(turn: usize) {
    static CORES: std::sync::LazyLock<Vec<core_affinity::CoreId>> =
        std::sync::LazyLock::new(|| core_affinity::get_core_ids().unwrap_or_default());
    if let Some(&core) = CORES.get(turn % CORES.len().max(1)) {
        core_affinity::set_for_current(core);
    }
}

/// Whether the process could take this much more memory, as under `ulimit -v` it may not.
fn can_allocate(bytes: usize) -> bool {
    let mut trial = Vec::<u8>::new();
    let reserved = trial.try_reserve_exact(bytes).is_ok();
    std::hint::black_box(&trial);
    reserved
}

fn cores() -> usize {
    // Counted once, since a pinned thread sees one core.
    static CORES: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| {
        std::thread::available_parallelism().map_or(1, usize::from).min(8)
    });
    *CORES
}

/// Works through `tasks` with a thread on each core, and returns the results in order.
pub fn on_every_core<T: Sync, R: Send>(tasks: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    on_cores(cores(), tasks, work)
}

/// With one core, it starts no thread.
fn on_cores<T: Sync, R: Send>(cores: usize, tasks: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let (queue, results) = (Mutex::new(tasks.iter().enumerate()), Mutex::new(Vec::new()));
    let next = || queue.lock().ok()?.next();
    let worker = |core| {
        pin_to_core(core);
        while let Some((at, task)) = next() {
            let result = work(task);
            results.lock().expect("no worker has panicked").push((at, result));
        }
    };
    std::thread::scope(|threads| {
        (1..cores).for_each(|core| _ = threads.spawn(move || worker(core)));
        worker(0);
    });
    let mut results = results.into_inner().expect("no worker has panicked");
    results.sort_by_key(|(at, _)| *at);
    results.into_iter().map(|(_, result)| result).collect()
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let logs: Vec<_> = values.into_iter().map(f64::ln).collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}
