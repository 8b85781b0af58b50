//! One line of a trace, whatever its format.

use anyhow::{Context, Result};
use approx_evict::syntax::shown;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Read,
    /// A read that finds its key only if the trace has written it.
    Miss,
    Store,
    /// These two store only a key that is absent, and only one that is there.
    Add,
    Replace,
    Update,
    /// Only the TTL changes.
    Renew,
    Delete,
}

/// What an operation does to its key's TTL, in milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Expiry {
    Kept,
    Never,
    After(u64),
    /// Only a key that it creates gets this TTL.
    IfNew(u64),
}

impl Operation {
    /// By the names of Redis, memcached, HTTP and block traces.
    #[rustfmt::skip]
    pub fn named(name: &[u8]) -> Option<Self> {
        match name.to_ascii_lowercase().as_slice() {
            b"get" | b"gets" | b"gat" | b"gats" | b"getex" | b"mget" | b"hget" | b"hmget" | b"hgetall"
            | b"get_lease" | b"lease_get" | b"read" | b"r" | b"head" | b"lookup" => Some(Self::Read),
            b"set" | b"setex" | b"psetex" | b"mset" | b"set_lease" | b"lease_set" | b"write" | b"w" | b"put"
            | b"post" | b"insert" | b"update" => Some(Self::Store),
            b"add" | b"setnx" => Some(Self::Add),
            b"replace" | b"cas" => Some(Self::Replace),
            b"hset" | b"hmset" | b"append" | b"prepend" | b"incr" | b"decr" => Some(Self::Update),
            b"touch" | b"expire" => Some(Self::Renew),
            b"del" | b"delete" | b"unlink" | b"remove" => Some(Self::Delete),
            _ => None,
        }
    }

    /// What it does to its key's TTL, where a row gives this one beside it. 0 is none.
    pub fn expiry(self, ttl_ms: u64) -> Expiry {
        match (self, ttl_ms) {
            (Self::Store | Self::Add | Self::Replace, 0) => Expiry::Never,
            (_, 0) => Expiry::Kept,
            (Self::Read | Self::Miss | Self::Update, _) => Expiry::IfNew(ttl_ms),
            _ => Expiry::After(ttl_ms),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Record<'a> {
    pub key: &'a [u8],
    pub operation: Operation,
    pub size: Option<u64>,
    pub repeats: u64,
    /// On the trace's own clock.
    pub at_ms: Option<f64>,
    pub expiry: Expiry,
    /// It has a time or a TTL that could not be read.
    pub has_unread_time: bool,
}

impl<'a> Record<'a> {
    pub fn new(operation: Operation, key: &'a [u8], size: Option<u64>) -> Self {
        Self {
            key,
            operation,
            size,
            repeats: 1,
            at_ms: None,
            expiry: operation.expiry(0),
            has_unread_time: false,
        }
    }

    pub fn read(key: &'a [u8], size: Option<u64>) -> Self {
        Self::new(Operation::Read, key, size)
    }
}

/// A spreadsheet may add ".0" or ",00", or write "1E+03". Three digits after the mark could be thousands.
pub(super) fn whole_number(what: &str, field: &[u8]) -> Result<u64> {
    let text = String::from_utf8_lossy(field);
    let digits = match text.split_once(['.', ',']) {
        Some((digits, "0" | "00")) => digits,
        _ => &text,
    };
    let is_whole =
        |number: &f64| text.contains(['e', 'E']) && *number >= 0.0 && number.fract() == 0.0;
    let scientific = || text.parse().ok().filter(is_whole).map(|number| number as u64);
    digits
        .parse()
        .ok()
        .or_else(scientific)
        .with_context(|| format!("the {what} {} is not a whole number", shown(field)))
}

/// Also with a decimal comma.
pub(super) fn is_number(field: &[u8]) -> bool {
    field.iter().any(u8::is_ascii_digit)
        && String::from_utf8_lossy(field).replace(',', ".").parse::<f64>().is_ok()
}
