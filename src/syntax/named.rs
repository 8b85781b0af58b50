//! `APPROX.SIZE NAMES ...` and `APPROX.EVICT NAMES ...`, for callers that choose the keys themselves.

use super::Refusal;
use super::args::{Args, integer_in};

const MAX_NAMES: usize = 1024;

#[derive(Debug, Clone, Default)]
pub struct Named<'a> {
    pub names: &'a [&'a [u8]],
    /// A key goes only if it has been idle this long.
    pub idle_ms: Option<u64>,
    /// A key goes only if the server's LFU counter for it is at most this.
    pub most_frequency: Option<u8>,
    pub volatile: bool,
    pub with_dumps: bool,
}

/// The words after NAMES, if the command starts with that.
pub fn after_names<'a>(words: &'a [&'a [u8]]) -> Option<&'a [&'a [u8]]> {
    let (first, rest) = words.split_first()?;
    first.eq_ignore_ascii_case(b"NAMES").then_some(rest)
}

type Words<'a> = &'a [&'a [u8]];

/// The names, and the words after them.
fn split_names<'a>(words: Words<'a>) -> Result<(Words<'a>, Words<'a>), Refusal> {
    let (count, rest) = words.split_first().ok_or("NAMES needs a count, and that many names")?;
    let count = integer_in("NAMES", 0..=MAX_NAMES as u64, count)? as usize;
    rest.split_at_checked(count).ok_or_else(|| format!("NAMES needs {count} names after its count"))
}

pub fn parse_named_size<'a>(words: Words<'a>) -> Result<Words<'a>, Refusal> {
    let (names, rest) = split_names(words)?;
    if !rest.is_empty() {
        return Err("NAMES takes no other option".into());
    }
    Ok(names)
}

pub fn parse_named_evict<'a>(words: Words<'a>) -> Result<Named<'a>, Refusal> {
    let (names, rest) = split_names(words)?;
    let mut named = Named { names, ..Named::default() };
    let mut args = Args::without_scope(rest, &["IDLE", "FREQ", "VOLATILE", "WITHDUMPS"]);
    while let Some(option) = args.next_option()? {
        match option {
            "IDLE" => named.idle_ms = Some(args.milliseconds()?),
            "FREQ" => named.most_frequency = Some(args.integer(0..=255)? as u8),
            _ => named.with_dumps = true,
        }
    }
    named.volatile = args.scope.volatile;
    Ok(named)
}
