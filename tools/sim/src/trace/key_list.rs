//! A row that holds a list of keys, as traces of LLM prompts give their blocks. Each is a request of its own.

use std::borrow::Cow;

use anyhow::{Result, ensure};
use serde_json::Value;

use super::columns::Columns;
use super::record::whole_number;
use super::spool::Builder;

const NOTE: &str = "a row that holds a list of keys is read as a request for each of them";
const SIZE_NOTE: &str = "the one size beside a list of keys is shared equally among them";

/// The strings and numbers of a list as JSON or Python writes it.
pub fn items(field: &[u8]) -> Option<Vec<Vec<u8>>> {
    if !field.starts_with(b"[") {
        return None;
    }
    let as_python = |_| serde_json::from_str(&String::from_utf8_lossy(field).replace('\'', "\""));
    let values: Vec<Value> = serde_json::from_slice(field).or_else(as_python).ok()?;
    let item = |value| match value {
        Value::String(text) => Some(text.into_bytes()),
        Value::Number(number) => Some(number.to_string().into_bytes()),
        _ => None,
    };
    values.into_iter().map(item).collect()
}

/// One for each key, or none if the row gives no size.
fn sizes(field: &[u8], keys: usize, builder: &mut Builder) -> Result<Vec<Vec<u8>>> {
    if let Some(sizes) = items(field) {
        ensure!(sizes.len() == keys, "it has {keys} keys and {} sizes", sizes.len());
        return Ok(sizes);
    }
    if field.is_empty() {
        return Ok(Vec::new());
    }
    builder.note_once(SIZE_NOTE);
    let each = whole_number("size", field)?.div_ceil(keys.max(1) as u64);
    Ok(vec![each.to_string().into_bytes(); keys])
}

pub fn read(
    keys: Vec<Vec<u8>>,
    mut row: Vec<Cow<'_, [u8]>>,
    columns: &Columns,
    builder: &mut Builder,
) -> Result<()> {
    builder.note_once(NOTE);
    let size_field = columns.size.and_then(|at| row.get(at)).map_or(&[][..], |field| field);
    let mut sizes = sizes(size_field, keys.len(), builder)?.into_iter();
    for (number, key) in keys.into_iter().enumerate() {
        row[columns.key] = key.into();
        if let Some((at, size)) = columns.size.zip(sizes.next()) {
            row[at] = size.into();
        }
        let mut record = columns.record(&row)?;
        // A row has one time, however many keys it holds.
        if number > 0 {
            record.at_ms = None;
            record.has_unread_time = false;
        }
        builder.add(record)?;
    }
    Ok(())
}
