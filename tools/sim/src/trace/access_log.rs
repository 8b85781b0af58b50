//! A web server's common or combined log. A key is the target of a GET that succeeded.
//!
//! A line starts `host ident user [time] "GET /target HTTP/1.1" status bytes`.

use anyhow::{Context, Result};

use super::record::{Record, whole_number};
use super::spool::Builder;
use super::time::timestamp_ms;

/// The request, the status and the bytes.
fn parts(line: &[u8]) -> Option<[&[u8]; 3]> {
    let rest = &line[line.windows(3).position(|window| window == b"] \"")? + 3..];
    let mut ends = (0..rest.len()).filter(|&at| rest[at..].starts_with(b"\" "));
    ends.find_map(|end| {
        let mut words = rest[end + 2..].split(|&byte| byte == b' ');
        let (status, bytes) = (words.next()?, words.next()?);
        (status.len() == 3 && status.iter().all(u8::is_ascii_digit)).then_some([
            &rest[..end],
            status,
            bytes,
        ])
    })
}

pub fn is_entry(line: &[u8]) -> bool {
    parts(line).is_some()
}

/// Returns whether the line was a request for a cache.
pub fn read_line(line: &[u8], builder: &mut Builder) -> Result<bool> {
    let [request, status, bytes] =
        parts(line.trim_ascii()).context("it is not a line of an access log")?;
    let Some(target) = request.strip_prefix(b"GET ") else { return Ok(false) };
    let target = &target
        [..target.windows(6).rposition(|window| window == b" HTTP/").unwrap_or(target.len())];
    let size = match status {
        b"200" if bytes != b"-" => Some(whole_number("size", bytes)?),
        // These send a part of the object, or none of it.
        b"200" | b"206" | b"304" => None,
        _ => return Ok(false),
    };
    let time = line.split(|byte| b"[]".contains(byte)).find_map(|part| timestamp_ms(part, None));
    builder.add(Record { at_ms: time, ..Record::read(target, size) }).map(|()| true)
}
