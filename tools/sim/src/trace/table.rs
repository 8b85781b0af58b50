//! Rows of fields: with a header, or in the fixed layouts of Twitter and webcachesim. A row is one line.

use std::borrow::Cow;

use anyhow::{Result, ensure};

use super::columns::Columns;
use super::record::{Operation, is_number};
use super::spool::Builder;
use super::{ReadOptions, key_list};

/// Time, key, key size, value size, client, operation and TTL.
const TWITTER: (usize, Columns) = (
    7,
    Columns {
        key: 1,
        size: Some(3),
        operation: Some(5),
        repeats: None,
        time: Some((0, None)),
        ttl: Some((6, None)),
    },
);
/// Time, id and size.
const WEBCACHESIM: (usize, Columns) = (
    3,
    Columns {
        key: 1,
        size: Some(2),
        operation: None,
        repeats: None,
        time: Some((0, None)),
        ttl: None,
    },
);

type Row<'a> = Vec<Cow<'a, [u8]>>;

pub struct Table {
    /// A space stands for any run of white space.
    delimiter: u8,
    width: usize,
    columns: Columns,
    header: Option<Vec<u8>>,
    sum_of_sizes: u64,
}

fn likely_delimiter(line: &[u8]) -> u8 {
    let count = |delimiter: &u8| line.iter().filter(|&byte| byte == delimiter).count();
    b"|\t;,".iter().copied().max_by_key(count).unwrap_or(b',')
}

fn fields(line: &[u8], delimiter: u8) -> Result<Row<'_>> {
    if delimiter == b' ' {
        return Ok(line
            .split(u8::is_ascii_whitespace)
            .filter(|field| !field.is_empty())
            .map(Into::into)
            .collect());
    }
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

/// Without the empty fields that a spreadsheet leaves at the end.
fn filled(line: &[u8], delimiter: u8) -> Result<Row<'_>> {
    let mut row = fields(line, delimiter)?;
    row.truncate(row.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
    Ok(row)
}

fn is_data(row: &Row<'_>) -> bool {
    let is_value = |field: &Cow<'_, [u8]>| {
        is_number(field) || field.contains(&b':') || field.starts_with(b"/")
    };
    row.iter().any(is_value)
        || row.iter().any(|field| field.len() > 1 && Operation::named(field).is_some())
}

/// Whether white space parts the line into fields, of which one is a number.
pub fn has_spaced_columns(line: &[u8]) -> bool {
    fields(line, b' ').is_ok_and(|row| row.len() > 1 && row.iter().any(|field| is_number(field)))
}

impl Table {
    fn new(delimiter: u8, (width, columns): (usize, Columns)) -> Self {
        Self { delimiter, width, columns, header: None, sum_of_sizes: 0 }
    }

    /// `None` if the line names no key column, or holds data. `is_spaced` goes by the lines below.
    pub fn from_header(
        line: &[u8],
        is_spaced: bool,
        options: &ReadOptions,
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let delimiter = if is_spaced { b' ' } else { likely_delimiter(line) };
        let Some(header) = fields(line, delimiter).ok().filter(|row| !is_data(row)) else {
            return Ok(None);
        };
        let names: Vec<_> =
            header.iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        let table = |columns| Self {
            header: Some(line.into()),
            ..Self::new(delimiter, (names.len(), columns))
        };
        Ok(Columns::named(&names, options, notes)?.map(table))
    }

    /// With the delimiter of this line.
    pub fn twitter(line: &[u8]) -> Self {
        Self::new(likely_delimiter(line), TWITTER)
    }

    pub fn webcachesim() -> Self {
        Self::new(b' ', WEBCACHESIM)
    }

    /// For a layout with no header, which starts with a time.
    pub fn fits(&self, line: &[u8]) -> bool {
        self.row(line).is_ok_and(|row| {
            row.len() == self.width && is_number(&row[0]) && self.columns.record(&row).is_ok()
        })
    }

    /// Whether a line that does not fit was meant to: it has numbers for most of a row's fields.
    pub fn resembles(&self, line: &[u8]) -> bool {
        let fields = line.split(|&byte| byte == self.delimiter);
        fields.filter(|field| is_number(field.trim_ascii())).count() > self.width / 2
    }

    fn row<'a>(&self, line: &'a [u8]) -> Result<Row<'a>> {
        let mut row = filled(line, self.delimiter)?;
        // Twitter's keys can hold commas, unquoted.
        if self.header.is_none() && self.delimiter == b',' && row.len() > self.width {
            let key: Vec<_> = row.drain(1..=1 + row.len() - self.width).collect();
            row.insert(1, key.join(&b',').into());
        }
        ensure!(
            row.len() <= self.width,
            "it has {} fields, and the others {}",
            row.len(),
            self.width
        );
        Ok(row)
    }

    pub fn read_row(&mut self, line: &[u8], builder: &mut Builder) -> Result<()> {
        let row = self.row(line)?;
        // Files that were joined repeat their header.
        if row.is_empty() || self.width > 1 && self.header.as_deref() == Some(line) {
            return Ok(());
        }
        if self.header.is_some()
            && let Some(keys) = row.get(self.columns.key).and_then(|field| key_list::items(field))
        {
            return key_list::read(keys, row, &self.columns, builder);
        }
        let record = self.columns.record(&row)?;
        // The sum that a spreadsheet puts at the foot is no request.
        if record.key.to_ascii_lowercase().ends_with(b"total")
            && record.size == Some(self.sum_of_sizes)
        {
            return Ok(());
        }
        self.sum_of_sizes = self.sum_of_sizes.saturating_add(record.size.unwrap_or(0));
        builder.add(record)
    }
}
