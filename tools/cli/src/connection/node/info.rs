//! The fields of INFO.

use std::collections::BTreeMap;

/// The lines of INFO. It leaves out those of whatever is switched off, so they read as empty or as 0.
#[derive(Default)]
pub struct Info(pub BTreeMap<String, String>);

impl Info {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn given(&self, name: &str) -> Option<f64> {
        self.text(name).parse().ok()
    }

    pub fn number(&self, name: &str) -> f64 {
        self.given(name).unwrap_or(0.0)
    }

    /// The names that go on from `prefix`, with their values.
    pub fn starting<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .iter()
            .filter_map(move |(name, value)| Some((name.strip_prefix(prefix)?, value.as_str())))
    }

    /// `keys` or `expires`, over all databases.
    pub fn keyspace_total(&self, name: &str) -> f64 {
        self.starting("db").filter_map(|(_, line)| part(line, name).parse::<f64>().ok()).sum()
    }

    /// What the server compares with `maxmemory`.
    pub fn counted_memory(&self) -> f64 {
        self.number("used_memory") - self.number("mem_not_counted_for_evict")
    }
}

/// From a line of the form `a=1,b=2`.
pub fn part<'a>(line: &'a str, name: &str) -> &'a str {
    line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or("")
}
