//! What a command prints: lines for people, or with `--json` one object at its end.

pub mod table;
pub mod text;

use anyhow::Result;
use approx_sim::commands::{Results, print};
use approx_sim::report::Row;
use serde_json::{Map, Value};

pub struct Output {
    /// `None` without `--json`.
    fields: Option<Map<String, Value>>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { fields: is_json.then(Map::new) }
    }

    pub fn is_json(&self) -> bool {
        self.fields.is_some()
    }

    pub fn say(&self, text: &str) -> Result<()> {
        if self.is_json() { Ok(()) } else { print(text) }
    }

    pub fn set(&mut self, field: &str, value: impl Into<Value>) {
        if let Some(fields) = &mut self.fields {
            fields.insert(field.into(), value.into());
        }
    }

    /// Adds to a field that is a list.
    pub fn add(&mut self, field: &str, value: impl Into<Value>) {
        let list =
            self.fields.as_mut().map(|all| all.entry(field).or_insert(Value::Array(Vec::new())));
        if let Some(Value::Array(list)) = list {
            list.push(value.into());
        }
    }

    pub fn warn(&mut self, text: &str) -> Result<()> {
        self.add("warnings", text);
        self.say(&format!("Warning: {text}"))
    }

    pub fn show_results(&mut self, results: &Results) -> Result<()> {
        self.set("results", Vec::from_iter(results.rows.iter().map(Row::to_json)));
        self.set("verdict", approx_sim::verdict::verdict(&results.rows));
        self.set("folder", results.out.to_string_lossy());
        if self.is_json() { Ok(()) } else { results.show() }
    }

    /// Prints the object, with the command's error if it had one.
    pub fn finish(mut self, outcome: Result<()>) -> Result<()> {
        if let Err(error) = &outcome {
            self.set("error", format!("{error:#}"));
        }
        let printed = self.fields.filter(|fields| !fields.is_empty());
        printed.map_or(Ok(()), |fields| print(&format!("{:#}", Value::Object(fields)))).and(outcome)
    }
}
