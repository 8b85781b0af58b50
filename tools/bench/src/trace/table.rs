//! CSV and TSV with named columns. A row is one line.

use std::borrow::Cow;

use anyhow::{Context, Result, ensure};
use approx_evict::syntax::shown;

use super::ReadOptions;
use super::spool::Builder;

const KEY_NAMES: &[&str] = &["key", "obj_id", "object_id", "id"];
const SIZE_NAMES: &[&str] = &["size", "obj_size", "value_size", "bytes"];

pub struct Table {
    delimiter: u8,
    columns: usize,
    key: usize,
    size: Option<usize>,
    sum_of_sizes: u64,
}

fn fields(line: &[u8], delimiter: u8) -> Result<Vec<Cow<'_, [u8]>>> {
    if !line.contains(&b'"') {
        return Ok(line
            .split(|&byte| byte == delimiter)
            .map(|field| field.trim_ascii().into())
            .collect());
    }
    let quotes = line.iter().filter(|&&byte| byte == b'"').count();
    ensure!(quotes.is_multiple_of(2), "a quote is not closed on this line");
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter)
        .buffer_capacity(256)
        .from_reader(line);
    let record = reader.byte_records().next().transpose()?.unwrap_or_default();
    Ok(record.iter().map(|field| field.trim_ascii().to_vec().into()).collect())
}

fn column(header: &[Cow<'_, [u8]>], asked: Option<&str>, usual: &[&str]) -> Result<Option<usize>> {
    let plain = |name: &str| name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    for name in asked.as_ref().map_or(usual, std::slice::from_ref) {
        let mut found = (0..header.len())
            .filter(|&at| plain(&String::from_utf8_lossy(&header[at])) == plain(name));
        if let Some(at) = found.next() {
            ensure!(found.next().is_none(), "two columns are named {name:?}");
            return Ok(Some(at));
        }
    }
    Ok(None)
}

impl Table {
    /// `None` if the line names no key column.
    pub fn from_header(line: &[u8], options: &ReadOptions) -> Result<Option<Self>> {
        let count = |delimiter: &u8| line.iter().filter(|&byte| byte == delimiter).count();
        let delimiter = b"|\t;,".iter().copied().max_by_key(count).unwrap_or(b',');
        let Ok(header) = fields(line, delimiter) else { return Ok(None) };
        let Some(key) = column(&header, options.key_column.as_deref(), KEY_NAMES)? else {
            return Ok(None);
        };
        let size = column(&header, options.size_column.as_deref(), SIZE_NAMES)?;
        if let Some(asked) = &options.size_column {
            ensure!(size.is_some(), "the header has no column named {asked:?}");
        }
        Ok(Some(Self { delimiter, columns: header.len(), key, size, sum_of_sizes: 0 }))
    }

    pub fn read_row(&mut self, line: &[u8], builder: &mut Builder) -> Result<()> {
        let row = fields(line, self.delimiter)?;
        let Some(last_filled) = row.iter().rposition(|field| !field.is_empty()) else {
            return Ok(());
        };
        ensure!(
            last_filled < self.columns,
            "it has {} fields, and the header {}",
            last_filled + 1,
            self.columns
        );
        let field = |at: usize, what| {
            row.get(at)
                .filter(|field| !field.is_empty())
                .with_context(|| format!("the {what} is missing"))
        };
        let size = self.size.map(|at| whole_number(field(at, "size")?)).transpose()?;
        let key = field(self.key, "key")?;
        // The sum that a spreadsheet puts at the foot is no request.
        if key.to_ascii_lowercase().ends_with(b"total") && size == Some(self.sum_of_sizes) {
            return Ok(());
        }
        self.sum_of_sizes = self.sum_of_sizes.saturating_add(size.unwrap_or(0));
        builder.request_named(key, size)
    }
}

/// A spreadsheet may add ".0" or ",00", or write "1E+03". Three digits after the mark could be thousands.
fn whole_number(field: &[u8]) -> Result<u64> {
    let text = String::from_utf8_lossy(field);
    let digits = match text.split_once(['.', ',']) {
        Some((digits, "0" | "00")) => digits,
        _ => &text,
    };
    let scientific = || {
        text.parse()
            .ok()
            .filter(|size: &f64| text.contains(['e', 'E']) && *size >= 0.0 && size.fract() == 0.0)
    };
    digits
        .parse()
        .ok()
        .or_else(|| scientific().map(|size| size as u64))
        .with_context(|| format!("the size {} is not a whole number of bytes", shown(field)))
}
