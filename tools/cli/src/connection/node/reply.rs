//! What goes to a server in one round trip, and what comes back.

use anyhow::{Context, Result};
use redis::Value;

#[derive(Clone)]
pub struct Reply(pub(super) Value);

impl Reply {
    /// Empty unless it is an array.
    pub fn into_items(self) -> Vec<Value> {
        self.0.into_sequence().unwrap_or_default()
    }

    /// Empty unless it is a string or a number.
    pub fn bytes(&self) -> Vec<u8> {
        redis::from_redis_value_ref(&self.0)
            .ok()
            .filter(|_| !matches!(self.0, Value::Array(_)))
            .unwrap_or_default()
    }

    pub fn text(&self) -> String {
        redis::from_redis_value_ref(&self.0)
            .unwrap_or_else(|_| String::from_utf8_lossy(&self.bytes()).into_owned())
    }

    pub fn items(&self) -> impl Iterator<Item = Self> + use<> {
        Vec::from(self.0.as_sequence().unwrap_or_default()).into_iter().map(Self)
    }

    pub fn field(&self, name: &str) -> Result<Self> {
        let mut pairs = self.0.as_map_iter().into_iter().flatten();
        let found = pairs.find(
            |(field, _)| matches!(field, Value::BulkString(field) if field == name.as_bytes()),
        );
        found.map(|(_, value)| Self(value.clone())).with_context(|| {
            format!("a reply lacks the field {name}; the module may be older than this tool")
        })
    }

    /// `None` if the field is nil.
    pub fn optional_number(&self, field: &str) -> Result<Option<f64>> {
        let value = Some(self.field(field)?).filter(|value| value.0 != Value::Nil);
        let number = value.map(|value| value.text().parse()).transpose();
        number.with_context(|| format!("the field {field} of a reply is no number"))
    }

    pub fn number(&self, field: &str) -> Result<f64> {
        self.optional_number(field)?.with_context(|| format!("the field {field} of a reply is nil"))
    }
}

/// Commands for one round trip.
#[derive(Default)]
pub struct Pipeline {
    pub(super) packed: Vec<u8>,
    pub(super) commands: usize,
    command: redis::Cmd,
}

impl Pipeline {
    pub fn add(&mut self, words: &[&[u8]]) {
        self.command.clear();
        words.iter().for_each(|word| _ = self.command.arg(word));
        self.command.write_packed_command(&mut self.packed);
        self.commands += 1;
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.packed
    }
}

/// One command's reply, or the server's words of refusal.
pub type Answer = Result<Value, String>;
