//! `approx-evict report` and `evict` on a million keys and more.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use approx_harness::{Server, Sizing, ValueType, pause_ms, plan, restore};

use super::Bench;
use super::load::bystander_during;

const BATCH_KEYS: usize = 100_000;
/// Each family's share of the keys, in tenths, with its type. Sizes and ages are log-normal.
const FAMILIES: [(&str, usize, ValueType); 3] =
    [("page", 6, ValueType::String), ("user", 3, ValueType::Hash), ("feed", 1, ValueType::List)];

fn filled(bench: &Bench<'_>, keys: usize, most_value_bytes: usize) -> Server {
    fill(bench.native("rename-command CONFIG \"\""), keys, most_value_bytes)
}

fn fill(server: Server, keys: usize, most_value_bytes: usize) -> Server {
    for batch in 0..keys / BATCH_KEYS {
        for (name, tenths, kind) in FAMILIES {
            let (count, seed) = (BATCH_KEYS * tenths / 10, (batch * 10 + tenths) as u64);
            let mut keys =
                plan(&format!("{name}:{batch}-"), count, Sizing::Independent, &[kind], seed);
            keys.iter_mut().for_each(|key| key.value_size = key.value_size.min(most_value_bytes));
            restore(&mut server.client(), &keys);
        }
    }
    // Lets a rehash finish.
    pause_ms(2000);
    server
}

fn tool(server: &Server, action: &str, words: &str) -> Command {
    let program = std::env::current_exe().expect("a path").with_file_name("approx-evict");
    let mut command = Command::new(program);
    command.arg(action).arg(server.path("socket")).args(words.split_whitespace());
    command
}

/// Milliseconds taken, and the peak of resident memory in KB.
fn run(mut command: Command) -> (f64, f64) {
    let (started, mut peak_kb) = (Instant::now(), 0.0);
    let spawned = command.stdout(Stdio::null()).spawn();
    let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let status_file = Path::new("/proc").join(child.id().to_string()).join("status");
    loop {
        if let Some(status) = child.try_wait().expect("a child") {
            assert!(status.success(), "{command:?} failed");
            return (started.elapsed().as_secs_f64() * 1e3, peak_kb);
        }
        let status = std::fs::read_to_string(&status_file).unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak_kb = line
            .and_then(|line| line.trim_end_matches("kB").trim().parse().ok())
            .unwrap_or(peak_kb);
        pause_ms(10);
    }
}

pub fn without_the_module(bench: &mut Bench<'_>) {
    let server = filled(bench, 1_000_000, usize::MAX);
    let round = |_| {
        let mut memkeys = Command::new("redis-cli");
        memkeys.arg("-s").arg(server.path("socket")).arg("--memkeys");
        [run(tool(&server, "report", "")).0, run(memkeys).0]
    };
    bench.report_median(
        "report on 1,000,000 keys, against redis-cli --memkeys (ms)",
        (0..3).map(round).collect(),
        "<= 0.20",
    );

    let (idle, mut took) = (bystander_during(&server, || pause_ms(3000)).micros(0.99), 0.0);
    let waits =
        bystander_during(&server, || took = run(tool(&server, "evict", "FRACTION 0.25 --apply")).0);
    bench.report("evict of a quarter of them (ms)", took, None, "");
    let bound = format!("<= {:.0} us", 2.0 * idle + 1000.0);
    bench.report(
        "a bystander's p99 meanwhile, against an idle server (us)",
        waits.micros(0.99),
        Some(idle),
        &bound,
    );
}

pub fn memory_at_scale(bench: &mut Bench<'_>) {
    let [small, large] = [1_000_000, 10_000_000].map(|keys| {
        let server = filled(bench, keys, 48);
        let evict = format!("IDLE 2d --backup {} --apply", server.path("backup").display());
        [("report", ""), ("evict", &evict)].map(|(action, words)| run(tool(&server, action, words)))
    });
    for (at, action) in ["report", "evict"].into_iter().enumerate() {
        let case = format!("10,000,000 keys against 1,000,000: {action}");
        bench.report(&format!("{case}, peak memory (KB)"), large[at].1, Some(small[at].1), "flat");
        bench.report(&format!("{case} (ms)"), large[at].0, Some(small[at].0), "");
    }
}

/// Each run takes the same keys from a server of its own, as fast as the tool can.
pub fn backups(bench: &mut Bench<'_>) {
    let evict = |server: Server, backs_up: bool| {
        let server = fill(server, 1_000_000, usize::MAX);
        let mut command = tool(&server, "evict", "FRACTION 0.25 --rate 1000000000 --apply");
        if backs_up {
            command.arg("--backup").arg(server.path("backup"));
        }
        run(command).0
    };
    let native = [true, false].map(|backs_up| evict(bench.native(""), backs_up));
    let module = [true, false].map(|backs_up| evict(bench.module(""), backs_up));
    for (case, [with, without]) in [("no module", native), ("the module", module)] {
        let case = format!("evict of a quarter with {case}: a backup, against none (ms)");
        bench.report(&case, with, Some(without), "<= 1.5");
    }
    bench.report(
        "the same with the module, against without (ms)",
        module[1],
        Some(native[1]),
        "< 1",
    );
}
