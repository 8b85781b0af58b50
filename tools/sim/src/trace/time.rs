//! Timestamps and TTLs as traces write them.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

/// None of them can be read in two ways, as 01/02/2026 could.
const DATE_FORMATS: [&str; 10] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%b %d %Y",
    "%B %d %Y",
    "%a %d %b %Y",
    "%A %B %d %Y",
];
const TIME_FORMATS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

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
    let timestamp = text.parse::<Timestamp>().or_else(as_utc).or_else(as_in_logs).ok();
    Some(timestamp.or_else(|| written_timestamp(text))?.as_millisecond() as f64)
}

/// A date as people and spreadsheets write it, perhaps with a time of day and an offset.
fn written_timestamp(text: &str) -> Option<Timestamp> {
    let text = text.replace(", ", " ");
    let time_start = text.find(':').and_then(|colon| text[..colon].rfind([' ', 'T']));
    let (date, time) = text.split_at(time_start.unwrap_or(text.len()));
    let dates = DATE_FORMATS.iter().filter_map(|format| Date::strptime(format, date.trim()).ok());
    // A year of two digits could be the day.
    let date = dates.into_iter().find(|date| date.year() >= 1000)?;
    let time =
        time.get(1..).unwrap_or("0:00").trim_end_matches("GMT").trim_end_matches("UTC").trim();
    match TIME_FORMATS.iter().find_map(|format| Time::strptime(format, time).ok()) {
        Some(time) => Offset::UTC.to_timestamp(date.to_datetime(time)).ok(),
        None => format!("{date}T{}", time.replace(' ', "")).parse().ok(),
    }
}

/// A negative TTL gives 0.
pub fn duration_ms(field: &[u8], unit_ms: f64) -> Option<u64> {
    Some((number(field)? * unit_ms) as u64)
}
