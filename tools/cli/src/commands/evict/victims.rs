//! The keys that go, by family, database and type.

use std::borrow::Cow;
use std::collections::BTreeMap;

use anyhow::Result;
use approx_evict::advisor::families::{Census, Drawn, Families};
use approx_evict::scope::{Glob, Key};
use serde_json::json;

use super::amounts::Amounts;
use crate::commands::keyspace::Facts;
use crate::output::Output;
use crate::output::table::{Table, section, table};
use crate::output::text::{bytes, count, readable};

#[derive(Default)]
pub struct Victims(BTreeMap<(u32, Cow<'static, str>), Census>);

pub struct Row {
    pattern: Glob,
    db: u32,
    kind: Cow<'static, str>,
    size: Amounts,
    lasting_keys: f64,
}

/// A key that has any chance to go counts as one.
fn whole_keys(keys: f64) -> f64 {
    if keys > 1e-9 { keys.round().max(1.0) } else { 0.0 }
}

impl Victims {
    /// The key stands for `weight` keys. In a preview, that is its chance to go.
    pub fn note(&mut self, key: Key<'_>, facts: &Facts, weight: f64) {
        let census = self.0.entry((key.space, facts.kind.clone()));
        let drawn = Drawn {
            weight,
            bytes: facts.bytes.unwrap_or(0),
            is_volatile: facts.has_ttl,
            idle_seconds: None,
        };
        census.or_insert_with(|| Census::new(&Families::new(0))).note_drawn(key, drawn);
    }

    /// Largest first.
    pub fn rows(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        for ((db, kind), census) in &self.0 {
            for family in census.list_all_lasting() {
                let figures = family.figures;
                // A key goes whole or not at all.
                let bytes = figures.bytes / figures.keys.clamp(f64::MIN_POSITIVE, 1.0);
                rows.push(Row {
                    pattern: Glob::new(&family.pattern).expect("a family's pattern is short"),
                    db: *db,
                    kind: kind.clone(),
                    size: Amounts { keys: whole_keys(figures.keys), bytes },
                    lasting_keys: whole_keys(figures.keys - figures.volatile_keys),
                });
            }
        }
        rows.sort_by(|a, b| b.size.bytes.total_cmp(&a.size.bytes));
        rows
    }
}

/// The rows of `scope`, which are of several primaries, that hold keys of a kind that `listed` lacks.
pub fn other_kinds(scope: impl Iterator<Item = Row>, listed: &[Row]) -> Vec<Row> {
    let mut others: Vec<Row> = Vec::new();
    for row in scope {
        let is_listed = |own: &Row| {
            own.is_same_family(&row) && (own.lasting_keys > 0.0 || row.lasting_keys == 0.0)
        };
        if listed.iter().any(is_listed) {
            continue;
        }
        match others.iter_mut().find(|own| own.is_same_family(&row)) {
            Some(own) => {
                own.size = own.size.plus(row.size, 1.0);
                own.lasting_keys += row.lasting_keys;
            }
            None => others.push(row),
        }
    }
    others
}

impl Row {
    fn is_same_family(&self, other: &Self) -> bool {
        self.db == other.db && self.kind == other.kind && self.pattern == other.pattern
    }

    pub fn covers(&self, key: Key<'_>, facts: &Facts) -> bool {
        self.db == key.space
            && self.kind == facts.kind
            && (facts.has_ttl || self.lasting_keys > 0.0)
            && self.pattern.matches(key.name)
    }
}

pub fn show(field: &str, title: &'static str, rows: &[Row], output: &mut Output) -> Result<()> {
    let fields = rows.iter().map(|row| {
        json!({"pattern": readable(row.pattern.as_bytes()), "db": row.db, "type": row.kind,
            "keys": row.size.keys as u64, "bytes": row.size.known_bytes(),
            "volatile_keys": (row.size.keys - row.lasting_keys) as u64})
    });
    output.set(field, Vec::from_iter(fields));
    if rows.is_empty() {
        return Ok(());
    }
    let cells = rows.iter().map(|row| {
        vec![
            readable(row.pattern.as_bytes()),
            row.kind.to_string(),
            row.db.to_string(),
            row.size.known_bytes().map_or("-".into(), |own| bytes(own as f64)),
            count(row.size.keys),
            count(row.lasting_keys),
        ]
    });
    let header = &["pattern", "type", "database", "memory", "keys", "with no TTL"];
    let table = Table { name_columns: 2, ..table(title, header, cells, "") };
    output.say(&section(title, &table.lines(usize::MAX)))
}
