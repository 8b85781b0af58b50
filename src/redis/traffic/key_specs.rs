//! Where a command's keys are, by a key spec from COMMAND INFO.

use std::iter::StepBy;
use std::ops::Range;

use crate::redis::api::{Request, Value};

/// A command's name and arguments.
pub trait Words {
    fn count(&self) -> usize;

    fn bytes(&self, at: usize) -> Option<&[u8]>;
}

impl Words for Request<'_> {
    #[inline]
    fn count(&self) -> usize {
        self.len()
    }

    #[inline]
    fn bytes(&self, at: usize) -> Option<&[u8]> {
        Some(self.word(at)?.bytes())
    }
}

pub struct KeySpec {
    start: Start,
    extent: Extent,
    step: usize,
}

enum Start {
    Index(usize),
    /// After this word, which is looked for from this index on.
    Keyword(Vec<u8>, usize),
}

enum Extent {
    /// This many words further on.
    Fixed(usize),
    /// All but the last few words, or one part in so many of those that are left.
    Rest { unused: usize, parts: usize },
    /// Where the number of keys is, and where they begin, both from the start.
    Counted { count_at: usize, first_at: usize },
}

impl KeySpec {
    /// `None` for one that only the server can follow.
    pub fn parse(spec: &Value) -> Option<Self> {
        let (begin, find) = (spec.field("begin_search")?, spec.field("find_keys")?);
        let (begin, find) = (begin.field("spec")?, find.field("spec")?);
        let index = |part: &Value, name| usize::try_from(part.field(name)?.integer()?).ok();
        let start = match begin.field("keyword") {
            Some(word) => Start::Keyword(word.text().to_vec(), index(begin, "startfrom")?),
            None => Start::Index(index(begin, "index")?),
        };
        let extent = match find.field("lastkey").and_then(|last| last.integer()) {
            Some(last @ 0..) => Extent::Fixed(last as usize),
            Some(last) => {
                Extent::Rest { unused: !last as usize, parts: index(find, "limit")?.max(1) }
            }
            None => Extent::Counted {
                count_at: index(find, "keynumidx")?,
                first_at: index(find, "firstkey")?,
            },
        };
        Some(Self { start, extent, step: index(find, "keystep")?.max(1) })
    }

    /// The keys' indexes. `None` if the command lacks the keyword, or is malformed.
    pub fn places(&self, command: &impl Words) -> Option<StepBy<Range<usize>>> {
        let words = command.count();
        let word = |at| command.bytes(at);
        let start = match &self.start {
            Start::Index(at) => *at,
            Start::Keyword(keyword, from) => {
                let is_keyword =
                    |&at: &usize| word(at).is_some_and(|w| w.eq_ignore_ascii_case(keyword));
                (*from..words).find(is_keyword)? + 1
            }
        };
        let places = match self.extent {
            Extent::Fixed(further) => start..start + further + 1,
            Extent::Rest { unused, parts } => {
                start..start + words.checked_sub(start + unused)? / parts
            }
            Extent::Counted { count_at, first_at } => {
                let count: u32 = str::from_utf8(word(start + count_at)?).ok()?.parse().ok()?;
                start + first_at
                    ..(start + first_at).saturating_add(self.step.saturating_mul(count as usize))
            }
        };
        (places.end <= words).then(|| places.step_by(self.step))
    }
}
