//! Amounts as people type them: `1.5gb`, `1h`, `10%`.

use std::fmt;

pub(super) const MAX_INTEGER: u64 = i64::MAX as u64;
const MAX_DECIMALS: usize = 9;

/// Those of redis.conf come first.
#[rustfmt::skip]
const BYTE_UNITS: [(&str, u64); 14] = [
    ("", 1), ("b", 1), ("k", 1000), ("kb", 1 << 10), ("m", 1_000_000), ("mb", 1 << 20),
    ("g", 1_000_000_000), ("gb", 1 << 30), ("t", 1_000_000_000_000), ("tb", 1 << 40),
    ("kib", 1 << 10), ("mib", 1 << 20), ("gib", 1 << 30), ("tib", 1 << 40),
];
const REDIS_CONF_UNITS: usize = 8;
#[rustfmt::skip]
const TIME_UNITS: [(&str, u64); 7] = [
    ("", 1), ("ms", 1), ("s", 1000), ("m", 60_000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000),
];

/// A decimal number times its unit, as a fraction.
fn scaled(text: &[u8], units: &[(&str, u64)]) -> Option<(u128, u128)> {
    let text = str::from_utf8(text).ok()?;
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
    (decimals.len() <= MAX_DECIMALS && !number.ends_with('.')).then_some(())?;
    let digits: u128 = [whole, decimals].concat().parse().ok()?;
    Some((digits.checked_mul((*scale).into())?, 10u128.pow(decimals.len() as u32)))
}

/// Rounded down. Decimals need a unit above the least, since `1.000` may mean a thousand.
fn whole(text: &[u8], units: &[(&str, u64)]) -> Option<u64> {
    let (above, below) = scaled(text, units)?;
    let larger = units.iter().filter(|(_, scale)| *scale > 1);
    let has_larger_unit = larger.copied().any(|unit| scaled(text, &[unit]).is_some());
    (below == 1 || has_larger_unit).then_some(())?;
    (above / below).try_into().ok().filter(|&amount| amount <= MAX_INTEGER)
}

/// A whole count of bytes with the units of redis.conf.
pub fn bytes_amount(text: &[u8]) -> Option<u64> {
    whole(text, &BYTE_UNITS[..REDIS_CONF_UNITS]).filter(|_| !text.contains(&b'.'))
}

/// As `bytes_amount`, with decimals and more units.
pub fn typed_bytes(text: &[u8]) -> Option<u64> {
    whole(text, &BYTE_UNITS)
}

/// A time in whole milliseconds.
pub fn typed_ms(text: &[u8]) -> Option<u64> {
    whole(text, &TIME_UNITS)
}

/// To the microsecond, so that it reads back from its own text.
pub(super) fn fractional_ms(text: &[u8]) -> Option<f64> {
    let (above, below) = scaled(text, &TIME_UNITS)?;
    Some((above.checked_mul(1000)? / below) as f64 / 1000.0)
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Level {
    Bytes(u64),
    Percent(f64),
}

impl Level {
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let percent = scaled(text, &[("%", 1)]).filter(|(above, below)| *above <= 100 * below);
        let percent = percent.map(|(above, below)| Self::Percent(above as f64 / below as f64));
        percent.or_else(|| typed_bytes(text).map(Self::Bytes))
    }

    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (whole as f64 * percent / 100.0) as u64,
        }
    }

    pub fn is_zero(self) -> bool {
        self == Self::Bytes(0) || self == Self::Percent(0.0)
    }

    /// Whether it means nothing until there is a whole to take it of.
    pub fn is_share(self) -> bool {
        matches!(self, Self::Percent(_)) && !self.is_zero()
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => write!(f, "{bytes}"),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}
