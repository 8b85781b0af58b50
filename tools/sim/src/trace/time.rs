//! Timestamps and TTLs as traces write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

fn number(field: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(field).ok()?.replace(',', ".").parse().ok()?;
    number.is_finite().then_some(number)
}

/// The milliseconds in the unit that a column's name ends in.
pub fn unit_ms(last_word: &str) -> Option<f64> {
    match last_word {
        "s" | "sec" | "secs" | "seconds" => Some(1e3),
        "ms" | "msec" | "millis" | "milliseconds" | "pttl" => Some(1.0),
        "us" | "usec" | "micros" | "microseconds" => Some(1e-3),
        "ns" | "nanos" | "nanoseconds" => Some(1e-6),
        _ => None,
    }
}

/// A number with no unit is in seconds, unless it is too large for a date in those.
pub fn timestamp_ms(field: &[u8], unit_ms: Option<f64>) -> Option<f64> {
    if let Some(number) = number(field) {
        let by_size = match number {
            ..1e11 => 1e3,
            ..1e14 => 1.0,
            ..1e17 => 1e-3,
            _ => 1e-6,
        };
        return Some(number * unit_ms.unwrap_or(by_size));
    }
    let text = str::from_utf8(field).ok()?;
    let as_utc = |_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?);
    let as_in_logs = |_| Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text);
    let timestamp = text.parse::<Timestamp>().or_else(as_utc).or_else(as_in_logs).ok()?;
    Some(timestamp.as_millisecond() as f64)
}

/// A negative TTL gives 0.
pub fn duration_ms(field: &[u8], unit_ms: f64) -> Option<u64> {
    Some((number(field)? * unit_ms) as u64)
}
