//! Reading keyword options in any order.

use std::ops::RangeInclusive;

use super::amounts::{MAX_INTEGER, typed_bytes, typed_ms};
use super::{Refusal, shown};
use crate::policy::Policy;
use crate::scope::{Glob, Scope};

const MAX_DELIMITER_LEN: usize = 64;
const MAX_DEPTH: u64 = 64;
pub(super) const MAX_EXCEPTIONS: usize = 64;
/// A name is matched against all of them with no look at the clock.
const MAX_EXCEPTION_BYTES: usize = 4096;
const SCOPE_OPTIONS: [&str; 4] = ["MATCH", "EXCEPT", "DB", "VOLATILE"];

pub(super) const A_TIME: &str = "milliseconds, or a time such as 30s, 5m, 1.5h or 7d";

pub(super) fn integer(text: &[u8]) -> Option<u64> {
    text.first().filter(|first| first.is_ascii_digit())?;
    std::str::from_utf8(text).ok()?.parse().ok().filter(|&value| value <= MAX_INTEGER)
}

pub fn policy_named(option: &str, name: &[u8]) -> Result<Policy, Refusal> {
    Policy::from_name(name).ok_or_else(|| {
        let names: Vec<_> = Policy::ALL.iter().map(|policy| policy.name()).collect();
        refusal(option, &format!("one of {}", names.join(", ")), name)
    })
}

pub(super) fn refusal(option: &str, accepts: &str, given: &[u8]) -> Refusal {
    format!("{option} accepts {accepts}, not {}", shown(given))
}

pub(super) fn integer_in(
    option: &str,
    range: RangeInclusive<u64>,
    text: &[u8],
) -> Result<u64, Refusal> {
    let accepts = || format!("an integer from {} to {}", range.start(), range.end());
    integer(text)
        .filter(|value| range.contains(value))
        .ok_or_else(|| refusal(option, &accepts(), text))
}

pub(super) fn keyword<T: Copy>(
    option: &str,
    choices: &[(&str, T)],
    text: &[u8],
) -> Result<T, Refusal> {
    let chosen = choices.iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        refusal(option, &format!("one of {}", names.join(", ")), text)
    })
}

pub(super) fn pattern(option: &str, text: &[u8]) -> Result<Glob, Refusal> {
    Glob::new(text).map_err(|_| refusal(option, "a pattern of at most 1024 bytes", text))
}

pub(super) struct Args<'a> {
    unread: &'a [&'a [u8]],
    known: &'static [&'static str],
    scope_options: &'static [&'static str],
    seen: Vec<&'static str>,
    option: &'static str,
    pub scope: Scope,
    /// Unless `None`, MATCH can be repeated, and its patterns go here instead of into the scope.
    pub patterns: Option<Vec<Glob>>,
    /// They join the patterns once all options have been read.
    exceptions: Vec<Glob>,
}

impl<'a> Args<'a> {
    /// `known` lists the options other than the scope's.
    pub fn new(words: &'a [&'a [u8]], known: &'static [&'static str], selected_db: u32) -> Self {
        let scope = Scope { space: Some(selected_db), ..Scope::default() };
        Self {
            unread: words,
            known,
            scope_options: &SCOPE_OPTIONS,
            seen: Vec::new(),
            option: "",
            scope,
            patterns: None,
            exceptions: Vec::new(),
        }
    }

    pub fn without_scope(words: &'a [&'a [u8]], known: &'static [&'static str]) -> Self {
        Self { scope_options: &[], ..Self::new(words, known, 0) }
    }

    pub fn has_seen(&self, option: &str) -> bool {
        self.seen.contains(&option)
    }

    /// The next option, in upper case. Those of the scope are dealt with on the way.
    pub fn next_option(&mut self) -> Result<Option<&'static str>, Refusal> {
        while let [word, rest @ ..] = self.unread {
            let known = || self.known.iter().chain(self.scope_options).copied();
            let Some(option) = known().find(|name| word.eq_ignore_ascii_case(name.as_bytes()))
            else {
                let options = known().collect::<Vec<_>>().join(", ");
                return Err(format!("unknown option {}; the options are {options}", shown(word)));
            };
            let is_repeatable = option == "EXCEPT" || option == "MATCH" && self.patterns.is_some();
            if self.seen.contains(&option) {
                return Err(format!("{option} is given twice"));
            }
            if !is_repeatable {
                self.seen.push(option);
            }
            self.option = option;
            self.unread = rest;
            match option {
                "MATCH" => {
                    let glob = pattern(option, self.word("a pattern")?)?;
                    match &mut self.patterns {
                        Some(patterns) => patterns.push(glob),
                        None => self.scope.pattern = Some(glob),
                    }
                }
                "EXCEPT" if self.exceptions.len() == MAX_EXCEPTIONS => {
                    return Err(format!("EXCEPT can be given at most {MAX_EXCEPTIONS} times"));
                }
                "EXCEPT" => {
                    let glob = pattern(option, self.word("a pattern")?)?;
                    self.exceptions.push(glob);
                }
                "DB" => {
                    self.scope.space = self.integer_or_all(0..=i32::MAX as u64)?.map(|db| db as u32)
                }
                "VOLATILE" => self.scope.volatile = true,
                _ => return Ok(Some(option)),
            }
        }
        self.apply_exceptions()?;
        Ok(None)
    }

    fn apply_exceptions(&mut self) -> Result<(), Refusal> {
        let exceptions = std::mem::take(&mut self.exceptions);
        if exceptions.is_empty() {
            return Ok(());
        }
        let bytes: usize = exceptions.iter().map(|glob| glob.as_bytes().len()).sum();
        if bytes > MAX_EXCEPTION_BYTES {
            return Err(format!("EXCEPT accepts at most {MAX_EXCEPTION_BYTES} bytes in all"));
        }
        let narrowed = |glob: Glob| exceptions.iter().cloned().fold(glob, Glob::except);
        let everything = pattern("MATCH", b"*")?;
        match &mut self.patterns {
            Some(patterns) if patterns.is_empty() => patterns.push(narrowed(everything)),
            Some(patterns) => *patterns = patterns.drain(..).map(narrowed).collect(),
            None => {
                let matched = self.scope.pattern.take().unwrap_or(everything);
                self.scope.pattern = Some(narrowed(matched));
            }
        }
        Ok(())
    }

    pub fn word(&mut self, accepts: &str) -> Result<&'a [u8], Refusal> {
        let (word, rest) =
            self.unread.split_first().ok_or_else(|| format!("{} needs {accepts}", self.option))?;
        self.unread = rest;
        Ok(word)
    }

    pub fn bytes(&mut self) -> Result<u64, Refusal> {
        let accepts = "a number of bytes below 2^63, such as 1048576, 100mb or 1.5gb";
        let word = self.word(accepts)?;
        typed_bytes(word).ok_or_else(|| refusal(self.option, accepts, word))
    }

    pub fn milliseconds(&mut self) -> Result<u64, Refusal> {
        let word = self.word(A_TIME)?;
        typed_ms(word).ok_or_else(|| refusal(self.option, A_TIME, word))
    }

    pub fn integer(&mut self, range: RangeInclusive<u64>) -> Result<u64, Refusal> {
        integer_in(self.option, range, self.word("an integer")?)
    }

    pub fn integer_or_all(&mut self, range: RangeInclusive<u64>) -> Result<Option<u64>, Refusal> {
        let accepts = format!("ALL or an integer from {} to {}", range.start(), range.end());
        let word = self.word(&accepts)?;
        match integer(word).filter(|value| range.contains(value)) {
            None if !word.eq_ignore_ascii_case(b"ALL") => Err(refusal(self.option, &accepts, word)),
            value => Ok(value),
        }
    }

    pub fn number(&mut self, range: RangeInclusive<f64>) -> Result<f64, Refusal> {
        let accepts = format!("a number from {} to {}", range.start(), range.end());
        let word = self.word(&accepts)?;
        let value = std::str::from_utf8(word).ok().and_then(|text| text.parse().ok());
        value
            .filter(|value| range.contains(value))
            .ok_or_else(|| refusal(self.option, &accepts, word))
    }

    pub fn keyword<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T, Refusal> {
        keyword(self.option, choices, self.word("a value")?)
    }

    pub fn delimiter(&mut self) -> Result<&'a [u8], Refusal> {
        let accepts = format!("a delimiter of 1 to {MAX_DELIMITER_LEN} bytes");
        let word = self.word(&accepts)?;
        let fits = (1..=MAX_DELIMITER_LEN).contains(&word.len());
        fits.then_some(word).ok_or_else(|| refusal(self.option, &accepts, word))
    }

    pub fn depth(&mut self) -> Result<usize, Refusal> {
        Ok(self.integer(1..=MAX_DEPTH)? as usize)
    }

    pub fn policy(&mut self) -> Result<Policy, Refusal> {
        policy_named(self.option, self.word("a policy's name")?)
    }
}
