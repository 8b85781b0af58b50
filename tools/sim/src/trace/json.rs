//! JSON Lines: an object on each line. The opening lines' fields stand for a header.

use std::borrow::Cow;

use anyhow::{Context, Result};
use serde_json::{Map, Value};

use super::columns::Columns;
use super::spool::Builder;
use super::{ReadOptions, key_list};

pub struct JsonLines {
    names: Vec<String>,
    columns: Columns,
}

fn object(line: &[u8]) -> Result<Map<String, Value>> {
    serde_json::from_slice(line).context("it is not a JSON object")
}

pub fn is_object(line: &[u8]) -> bool {
    object(line).is_ok()
}

impl JsonLines {
    /// A miss may lack fields that its write has, so it takes the names of several lines.
    pub fn from_opening<'a>(
        lines: impl Iterator<Item = &'a [u8]>,
        options: &ReadOptions,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let objects = lines.filter_map(|line| object(line).ok());
        let names: Vec<_> =
            objects.flatten().collect::<Map<_, _>>().into_iter().map(|(name, _)| name).collect();
        let columns = Columns::named(&names, options, notes)?
            .context("no field is named as a key; name it with --key-column")?;
        Ok(Self { names, columns })
    }

    pub fn read_line(&self, line: &[u8], builder: &mut Builder) -> Result<()> {
        let object = object(line)?;
        let text = |name: &String| match object.get(name) {
            None | Some(Value::Null) => Cow::from(&[][..]),
            Some(Value::String(text)) => text.as_bytes().into(),
            Some(other) => other.to_string().into_bytes().into(),
        };
        let row: Vec<_> = self.names.iter().map(text).collect();
        let is_list = object.get(&self.names[self.columns.key]).is_some_and(Value::is_array);
        match key_list::items(&row[self.columns.key]).filter(|_| is_list) {
            Some(keys) => key_list::read(keys, row, &self.columns, builder),
            None => builder.add(self.columns.record(&row)?),
        }
    }
}
