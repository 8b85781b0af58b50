//! The results for people: a small table for each trace, and then what they come to.

use std::fmt::Write;

use crate::geometric_mean;
use crate::report::{Row, contests, distinct};

/// Closer than this, two policies are a tie.
const TIE: f64 = 0.02;

fn trace_table(rows: &[Row]) -> String {
    let (sizes, policies) = (distinct(rows, |row| row.size), distinct(rows, |row| &row.policy));
    let width = policies.iter().map(|policy| policy.len()).max().unwrap_or(0);
    let line = |label: &str, cells: Vec<String>| {
        cells.iter().fold(format!("  {label:width$}"), |line, cell| format!("{line}  {cell:>7}"))
            + "\n"
    };
    let mut text = format!("{}\n", rows[0].trace);
    text += &line("misses at", sizes.iter().map(ToString::to_string).collect());
    for policy in policies {
        let own = rows.iter().filter(|row| row.policy == *policy);
        text += &line(
            policy,
            own.map(|row| format!("{:.2}%", 100.0 * row.score.miss_ratio())).collect(),
        );
    }
    let floor = 100.0 * rows[0].unavoidable;
    writeln!(text, "  A cache without a limit would miss {floor:.2}%.").unwrap_or(());
    text
}

fn comparison(ratio: f64) -> String {
    match ratio - 1.0 {
        change if change.abs() < TIE => "about as many misses as".into(),
        change if change < 0.0 => format!("{:.0}% fewer misses than", -100.0 * change),
        change => format!("{:.0}% more misses than", 100.0 * change),
    }
}

/// Only the caches that were full for most of their trace count.
pub fn verdict(rows: &[Row]) -> String {
    let all = contests(rows);
    let warm: Vec<_> = all.iter().filter(|contest| contest.ours.is_warm).collect();
    if warm.is_empty() {
        return "No cache was full for most of its trace, so eviction hardly mattered. Use a longer trace or smaller --sizes.".into();
    }
    let rival = match warm.iter().all(|contest| contest.rival.policy == warm[0].rival.policy) {
        true => format!("{}, the best of the others", warm[0].rival.policy),
        false => "the best of the others".into(),
    };
    let ratio = geometric_mean(warm.iter().map(|contest| contest.ratio()));
    let mut text = format!("adaptive has {} {rival}.", comparison(ratio));
    let avoidable = geometric_mean(warm.iter().filter_map(|contest| contest.avoidable_ratio()));
    if avoidable.is_finite() {
        text +=
            &format!(" Of the misses that eviction causes, it has {avoidable:.2} times as many.");
    }
    let cpu = geometric_mean(warm.iter().filter_map(|contest| Some(contest.costs()?[0])));
    if cpu.is_finite() {
        text += &format!(" It takes {cpu:.2} times the CPU of allkeys-lfu.");
    }
    if warm.len() < all.len() {
        text += &format!(
            " That leaves out {} of {} caches, which were not warm.",
            all.len() - warm.len(),
            all.len()
        );
    }
    text
}

pub fn for_people(rows: &[Row]) -> String {
    let tables: Vec<_> = rows.chunk_by(|a, b| a.trace == b.trace).map(trace_table).collect();
    format!("{}\nVerdict: {}", tables.join("\n"), verdict(rows))
}
