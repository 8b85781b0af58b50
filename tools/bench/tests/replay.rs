//! The tool as a user runs it, on a short trace.

use std::fs;
use std::process::Command;

use rand::prelude::*;

#[test]
fn a_replay_writes_a_table_a_csv_and_a_plot() {
    let directory = tempfile::tempdir().unwrap();
    let (trace, mut rng) = (directory.path().join("=a<b>|c.txt"), SmallRng::seed_from_u64(1));
    let keys = (0..12_000).map(|n| {
        if n % 2 == 0 { format!("hot{}\n", rng.random_range(0..500)) } else { format!("once{n}\n") }
    });
    fs::write(&trace, keys.collect::<String>()).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_approx-bench"));
    command
        .args(["replay", "--sizes", "10", "--value-size", "4000", "--out"])
        .arg(directory.path())
        .arg(&trace);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let text = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(
        text("replay.md").contains(r"=a\<b\>\|c") && text("replay.svg").contains("=a&lt;b&gt;|c")
    );
    let csv = text("replay.csv");
    let rows: Vec<Vec<_>> = csv.lines().skip(1).map(|line| line.split(',').collect()).collect();
    assert_eq!((rows.len(), rows[0][0]), (11, "'=a<b>|c"));
    let figure = |policy, column: usize| {
        rows.iter().find(|row| row[2] == policy).unwrap()[column].parse::<f64>().unwrap()
    };
    assert!(
        figure("Belady", 3) <= figure("approx adaptive", 3)
            && figure("approx adaptive", 3) < figure("exact LRU", 3)
    );
    assert!(
        (figure("allkeys-lfu", 5) / figure("approx adaptive", 5) - 1.0).abs() < 0.01,
        "the same memory"
    );
}
