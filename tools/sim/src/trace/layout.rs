//! Text traces: telling their layout from the opening lines, and reading the rest by it.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use super::json::{self, JsonLines};
use super::lines::Lines;
use super::record::Record;
use super::spool::Builder;
use super::table::{Table, has_spaced_columns};
use super::{Format, ReadOptions, access_log, monitor};

/// A header must be among this many lines that are not empty.
const OPENING_LINES: usize = 20;
/// Alone on a line, only these are taken for a header.
const LONE_HEADERS: [&[u8]; 5] = [b"key", b"id", b"obj_id", b"object_id", b"\"key\""];

type Opening = [(u64, Vec<u8>)];
/// Whether a line is of some format.
type Mark<'a> = &'a dyn Fn(&[u8]) -> bool;

enum Layout {
    Keys,
    Table(Table),
    Json(JsonLines),
    AccessLog { left_out: u64 },
    Monitor,
}

impl Layout {
    fn read_line(&mut self, line: &[u8], builder: &mut Builder) -> Result<()> {
        match self {
            Self::Keys => builder.add(Record::read(line.trim_ascii(), None)),
            Self::Table(table) => table.read_row(line, builder),
            Self::Json(json) => json.read_line(line, builder),
            Self::AccessLog { left_out } => {
                access_log::read_line(line, builder).map(|kept| *left_out += u64::from(!kept))
            }
            Self::Monitor => monitor::read_line(line, builder),
        }
    }

    /// A capture or a log is usually copied or stopped while it is being written.
    fn may_end_cut(&self) -> bool {
        matches!(self, Self::Json(_) | Self::AccessLog { .. } | Self::Monitor)
    }
}

pub fn read(
    input: impl BufRead,
    named_as_table: bool,
    options: &ReadOptions,
    builder: &mut Builder,
) -> Result<()> {
    let mut lines = Lines::new(input);
    let opening =
        (0..OPENING_LINES).map_while(|_| lines.next().transpose()).collect::<Result<Vec<_>>>()?;
    let (mut layout, skipped) = recognise(&opening, named_as_table, options, &mut builder.notes)?;
    let rest = std::iter::from_fn(|| lines.next().transpose());
    let mut lines = opening.into_iter().skip(skipped).map(Ok).chain(rest).peekable();
    while let Some(line) = lines.next().filter(|_| !builder.is_full()) {
        let (number, line) = line?;
        match layout.read_line(&line, builder) {
            Err(error) if layout.may_end_cut() && lines.peek().is_none() => {
                builder.notes.push(format!(
                    "its last line, {number}, is taken to be cut short, and dropped: {error}"
                ));
            }
            read => read.with_context(|| format!("line {number}"))?,
        }
    }
    if let Layout::AccessLog { left_out: left_out @ 1.. } = layout {
        builder.notes.push(format!(
            "{left_out} lines are no GET with the status 200, 206 or 304, and are left out"
        ));
    }
    Ok(())
}

fn holds_for_most(lines: &Opening, holds: impl Fn(&[u8]) -> bool) -> bool {
    lines.iter().filter(|(_, line)| holds(line)).count() * 2 > lines.len()
}

/// The layout, and how many of the opening lines come before the data.
fn recognise(
    opening: &Opening,
    named_as_table: bool,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<(Layout, usize)> {
    let first = |holds: Mark<'_>| opening.iter().position(|(_, line)| holds(line));
    let twitter = Table::twitter(opening.last().map_or(&[], |(_, line)| line));
    let webcachesim = Table::webcachesim();
    let marks: [(Format, Mark<'_>); 4] = [
        (Format::AccessLog, &access_log::is_entry),
        (Format::Json, &json::is_object),
        (Format::Twitter, &|line| twitter.fits(line)),
        (Format::Webcachesim, &|line| webcachesim.fits(line)),
    ];
    let by_content = || match first(&monitor::is_command) {
        Some(_) => Some(Format::Monitor),
        None => marks.iter().find(|(_, holds)| holds_for_most(opening, holds)).map(|mark| mark.0),
    };
    let format = options.format.or_else(by_content);
    // What comes before the data is a title, unless it looks like data that has been damaged.
    let is_damaged = |line: &[u8]| match format {
        Some(Format::Json) => line.trim_ascii_start().starts_with(b"{"),
        Some(Format::Twitter) => twitter.resembles(line),
        Some(Format::Webcachesim) => webcachesim.resembles(line),
        _ => false,
    };
    let start = marks
        .iter()
        .find(|mark| Some(mark.0) == format)
        .and_then(|mark| first(&|line| mark.1(line) || is_damaged(line)))
        .unwrap_or(0);
    let wants_table = named_as_table
        || options.format.is_some()
        || options.key_column.is_some()
        || options.size_column.is_some();
    let layout = match format {
        Some(Format::Keys) => Layout::Keys,
        Some(Format::Monitor) => {
            return Ok((Layout::Monitor, first(&monitor::is_command).unwrap_or(0)));
        }
        Some(Format::AccessLog) => Layout::AccessLog { left_out: 0 },
        Some(Format::Json) => Layout::Json(JsonLines::from_opening(
            opening.iter().map(|(_, line)| &line[..]),
            options,
            notes,
        )?),
        Some(fixed @ (Format::Twitter | Format::Webcachesim)) => {
            // A header overrules the usual order of the columns.
            let headed =
                options.format.is_none().then(|| find_header(opening, start, true, options, notes));
            if let Some(found) = headed.transpose()?.flatten() {
                return Ok(found);
            }
            let (table, columns) = match fixed {
                Format::Twitter => (
                    twitter,
                    "Twitter's: time, key, key size, value size, client, operation and TTL",
                ),
                _ => (webcachesim, "webcachesim's: time, key and size"),
            };
            notes.push(format!("its columns are taken to be {columns}"));
            Layout::Table(table)
        }
        _ => return table_or_keys(opening, wants_table, options, notes),
    };
    notes.extend(
        (start > 0).then(|| format!("the lines before line {} are skipped", opening[start].0)),
    );
    Ok((layout, start))
}

fn has_delimiter(line: &[u8]) -> bool {
    line.iter().any(|byte| b",;\t|".contains(byte))
}

fn has_columns(line: &[u8]) -> bool {
    line.iter().any(|byte| b",;\t".contains(byte)) || has_spaced_columns(line)
}

/// Among the first `most` lines.
fn find_header(
    opening: &Opening,
    most: usize,
    wants_table: bool,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<Option<(Layout, usize)>> {
    for (at, (number, line)) in opening.iter().enumerate().take(most) {
        let below = &opening[at + 1..];
        let is_spaced = !has_delimiter(line)
            && holds_for_most(below, |line| !has_delimiter(line) && has_spaced_columns(line));
        let is_lone = !has_delimiter(line) && !is_spaced;
        let is_named = options.key_column.is_some()
            || LONE_HEADERS.iter().any(|name| line.trim_ascii().eq_ignore_ascii_case(name));
        // A word that comes again, or stands in the midst of other words, is a key.
        let is_lone_header = is_named
            && (at == 0 || wants_table)
            && !holds_for_most(below, has_columns)
            && below.iter().all(|(_, other)| other != line);
        if (!is_lone || is_lone_header)
            && let Some(table) = Table::from_header(line, is_spaced, options, notes)
                .with_context(|| format!("line {number}"))?
        {
            notes.extend(is_lone.then(|| {
                format!("line {number} is taken for a header; --format keys reads it as a key")
            }));
            return Ok(Some((Layout::Table(table), at + 1)));
        }
    }
    Ok(None)
}

fn table_or_keys(
    opening: &Opening,
    wants_table: bool,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<(Layout, usize)> {
    if let Some(found) = find_header(opening, OPENING_LINES, wants_table, options, notes)? {
        return Ok(found);
    }
    if let Some((number, line)) =
        opening.first().filter(|_| wants_table || holds_for_most(opening, has_columns))
    {
        ensure!(
            !matches!(line.trim_ascii(), [b'['] | [b'[', b'{', ..]),
            "line {number}: it is a JSON array; give an object on each line, as jq -c '.[]' writes them"
        );
        let wanted = options.key_column.as_deref().unwrap_or("key");
        bail!(
            "line {number}: no header here or in the next {OPENING_LINES} lines has a column named {wanted:?}; \
             name the column with --key-column, or take whole lines as keys with --format keys"
        );
    }
    Ok((Layout::Keys, 0))
}
