//! The arguments of APPROX.CURVE and APPROX.FAMILIES.

use super::Refusal;
use super::amounts::MAX_INTEGER;
use super::args::integer_in;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CurveRequest<'a> {
    Server,
    Budget(&'a [u8]),
    Reset,
}

pub fn parse_curve<'a>(words: &[&'a [u8]]) -> Result<CurveRequest<'a>, Refusal> {
    match *words {
        [] => Ok(CurveRequest::Server),
        [option] if option.eq_ignore_ascii_case(b"RESET") => Ok(CurveRequest::Reset),
        [option, name] if option.eq_ignore_ascii_case(b"BUDGET") => Ok(CurveRequest::Budget(name)),
        _ => Err("APPROX.CURVE accepts BUDGET and a name, or RESET, or nothing".into()),
    }
}

/// The most families to list.
pub fn parse_families(words: &[&[u8]]) -> Result<usize, Refusal> {
    match *words {
        [] => Ok(usize::MAX),
        [option, count] if option.eq_ignore_ascii_case(b"COUNT") => {
            integer_in("COUNT", 1..=MAX_INTEGER, count)
                .map(|count| count.try_into().unwrap_or(usize::MAX))
        }
        _ => Err("APPROX.FAMILIES accepts COUNT and a number, or nothing".into()),
    }
}
