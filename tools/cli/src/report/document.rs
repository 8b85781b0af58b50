//! A report's content, as text that is still to be laid out.

use super::advice::{self, Headline};
use super::curve::Curve;
use super::gather::{Budget, Family, Gathered};
use crate::check::{Findings, Problem};
use crate::deployment::Deployment;
use crate::text::{bytes, count, duration, percent, readable};

pub struct Table {
    pub title: &'static str,
    pub header: &'static [&'static str],
    /// This many columns at the start hold names, and the rest figures.
    pub name_columns: usize,
    pub rows: Vec<Vec<String>>,
    /// Shown in place of no rows.
    pub otherwise: String,
}

pub struct Document {
    pub subject: String,
    pub headlines: Vec<Headline>,
    pub caveat: Option<String>,
    pub curve: Option<(Table, Curve)>,
    pub families: Table,
    pub budgets: Table,
    pub problems: Vec<Problem>,
    pub config_lines: Vec<String>,
}

fn curve_table(curve: &Curve) -> Table {
    let rows = curve.points.iter().map(|point| {
        let now = if (point.limit / curve.limit - 1.0).abs() < 0.01 {
            percent(curve.miss_ratio)
        } else {
            String::new()
        };
        vec![bytes(point.limit), percent(point.adaptive), percent(point.lru), now]
    });
    let header = &["limit", "adaptive", "exact LRU", "now"];
    Table {
        title: "Misses at other limits",
        header,
        name_columns: 0,
        rows: rows.collect(),
        otherwise: String::new(),
    }
}

fn family_row(family: &Family) -> Vec<String> {
    let unless_zero = |figure: f64, text: String| if figure > 0.0 { text } else { "-".into() };
    vec![
        readable(&family.pattern),
        bytes(family.bytes),
        count(family.keys),
        count(family.reads),
        unless_zero(family.reads, percent(family.misses / family.reads)),
        count(family.writes),
        unless_zero(family.refill_us, duration(family.refill_us / 1000.0)),
    ]
}

fn budget_row(budget: &Budget) -> Vec<String> {
    let Budget { name, pattern, limit, bytes: used, evicted_keys, state } = budget;
    vec![
        readable(name),
        readable(pattern),
        bytes(*limit),
        bytes(*used),
        count(*evicted_keys),
        readable(state.as_bytes()),
    ]
}

impl Document {
    pub fn new(
        deployment: &Deployment,
        found: Gathered,
        protected: &str,
        findings: Findings,
    ) -> Self {
        Self {
            subject: format!("{}, {}", deployment.nodes[0].address, deployment.describe()),
            headlines: advice::headlines(&found),
            caveat: advice::caveat(&found, &deployment.arguments),
            config_lines: advice::config_lines(&found, protected, &findings.search),
            problems: findings.problems,
            families: Table {
                title: "Families",
                header: &["pattern", "memory", "keys", "reads", "misses", "writes", "refill"],
                name_columns: 1,
                rows: found.families.iter().map(family_row).collect(),
                otherwise: "None has been seen.".into(),
            },
            budgets: Table {
                title: "Budgets",
                header: &["name", "match", "limit", "used", "evicted keys", "state"],
                name_columns: 2,
                rows: found.budgets.iter().flatten().map(budget_row).collect(),
                otherwise: found.budgets.map_or_else(
                    |cause| format!("Not shown: {cause:#}"),
                    |_| "None is set.".into(),
                ),
            },
            curve: found.curve.map(|curve| (curve_table(&curve), curve)),
        }
    }
}
