//! Text traces, line by line.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use super::spool::Builder;
use super::table::Table;
use super::{Format, ReadOptions, monitor};

/// A MONITOR line holds a whole value, escaped.
const MAX_LINE_LEN: usize = 64 << 20;
/// A header must be among this many lines that are not empty.
const OPENING_LINES: usize = 20;

struct Lines<R> {
    input: R,
    number: u64,
    after_carriage_return: bool,
}

impl<R: BufRead> Lines<R> {
    /// The next line that is not empty, with its number. A line ends at LF, CRLF or CR.
    fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let mut line = Vec::new();
        loop {
            let number = self.number + 1;
            let buffer = self.input.fill_buf().with_context(|| format!("line {number}"))?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let (ending, at_end) = (end.map(|at| buffer[at]), buffer.is_empty());
            let taken = end.unwrap_or(buffer.len());
            line.extend_from_slice(&buffer[..taken]);
            self.input.consume(taken + usize::from(end.is_some()));
            ensure!(
                line.len() <= MAX_LINE_LEN,
                "line {number} is longer than the limit of {MAX_LINE_LEN} bytes"
            );
            if ending.is_none() && !at_end {
                continue;
            }
            let ends_crlf = self.after_carriage_return && line.is_empty() && ending == Some(b'\n');
            self.after_carriage_return = ending == Some(b'\r');
            self.number += u64::from(!ends_crlf);
            if !line.trim_ascii().is_empty() {
                return Ok(Some((number, line)));
            } else if at_end {
                return Ok(None);
            }
            line.clear();
        }
    }
}

enum Layout {
    Keys,
    Table(Table),
    Monitor,
}

pub fn read(
    input: impl BufRead,
    named_as_table: bool,
    options: &ReadOptions,
    builder: &mut Builder,
) -> Result<()> {
    let mut lines = Lines { input, number: 0, after_carriage_return: false };
    let opening =
        (0..OPENING_LINES).map_while(|_| lines.next().transpose()).collect::<Result<Vec<_>>>()?;
    let (mut layout, skipped) = recognise(&opening, named_as_table, options)?;
    let rest = std::iter::from_fn(|| lines.next().transpose());
    for line in opening.into_iter().skip(skipped).map(Ok).chain(rest) {
        if builder.is_full() {
            break;
        }
        let (number, line) = line?;
        let read = match &mut layout {
            Layout::Keys => builder.request_named(line.trim_ascii(), None),
            Layout::Table(table) => table.read_row(&line, builder),
            Layout::Monitor => monitor::read_line(&line, builder),
        };
        read.with_context(|| format!("line {number}"))?;
    }
    Ok(())
}

/// The layout, and how many of the opening lines come before the data.
fn recognise(
    opening: &[(u64, Vec<u8>)],
    named_as_table: bool,
    options: &ReadOptions,
) -> Result<(Layout, usize)> {
    let allows = |format| options.format.is_none_or(|asked| asked == format);
    let first_command = opening.iter().position(|(_, line)| monitor::is_command(line));
    if options.format == Some(Format::Monitor)
        || (first_command.is_some() && allows(Format::Monitor))
    {
        return Ok((Layout::Monitor, first_command.unwrap_or(0)));
    }
    if !allows(Format::Table) {
        return Ok((Layout::Keys, 0));
    }
    let wants_table = named_as_table
        || options.format.is_some()
        || options.key_column.is_some()
        || options.size_column.is_some();
    let has_columns = |line: &[u8]| line.iter().any(|byte| b",;\t".contains(byte));
    let has_columns_below = |at: usize| {
        opening[at..].iter().filter(|(_, line)| has_columns(line)).count() * 2 > opening.len() - at
    };
    for (at, (number, line)) in opening.iter().enumerate() {
        // A lone "key" or "id" is more likely a key than a header, unless it comes first.
        let plausible = has_columns(line) || (!has_columns_below(at) && (at == 0 || wants_table));
        if plausible
            && let Some(table) =
                Table::from_header(line, options).with_context(|| format!("line {number}"))?
        {
            return Ok((Layout::Table(table), at + 1));
        }
    }
    if let Some((number, _)) = opening.first().filter(|_| wants_table || has_columns_below(0)) {
        let wanted = options.key_column.as_deref().unwrap_or("key");
        bail!(
            "line {number}: no header here or in the next {OPENING_LINES} lines has a column named {wanted:?}; \
             name the column with --key-column, or take whole lines as keys with --format keys"
        );
    }
    Ok((Layout::Keys, 0))
}
