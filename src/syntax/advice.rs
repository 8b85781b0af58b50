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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FamiliesRequest {
    /// The most families to list.
    pub count: usize,
    pub with_keys: bool,
}

pub fn parse_families(mut words: &[&[u8]]) -> Result<FamiliesRequest, Refusal> {
    let mut request = FamiliesRequest { count: usize::MAX, with_keys: false };
    loop {
        words = match words {
            [] => return Ok(request),
            [option, count, rest @ ..] if option.eq_ignore_ascii_case(b"COUNT") => {
                let count = integer_in("COUNT", 1..=MAX_INTEGER, count)?;
                request.count = count.try_into().unwrap_or(usize::MAX);
                rest
            }
            [option, rest @ ..] if option.eq_ignore_ascii_case(b"WITHKEYS") => {
                request.with_keys = true;
                rest
            }
            _ => return Err("APPROX.FAMILIES accepts COUNT and a number, and WITHKEYS".into()),
        }
    }
}
