use crate::error::{Error, require};

/// How names are cut into groups that share a prefix.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Grouping {
    delimiter: Vec<u8>,
    depth: usize,
}

impl Grouping {
    /// A delimiter further into a name than this is not looked for.
    pub const MAX_PREFIX_LEN: usize = 256;

    /// A prefix ends at the `depth`th delimiter. Neither may be empty or 0.
    pub fn new(delimiter: &[u8], depth: usize) -> Result<Self, Error> {
        require(!delimiter.is_empty(), "a delimiter", "one byte or more")?;
        require(depth > 0, "a depth", "1 or more")?;
        Ok(Self { delimiter: delimiter.to_vec(), depth })
    }

    /// As given to `new`.
    pub fn delimiter(&self) -> &[u8] {
        &self.delimiter
    }

    /// As given to `new`.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Without its delimiter. A name with too few is cut at its last, and one with none gives an
    /// empty prefix.
    pub fn prefix<'a>(&self, name: &'a [u8]) -> &'a [u8] {
        let (delimiter, len) = (&self.delimiter[..], self.delimiter.len());
        let head = &name[..name.len().min(Self::MAX_PREFIX_LEN + len)];
        let find = |from: usize| {
            let is_delimiter = |window: &[u8]| window[0] == delimiter[0] && window == delimiter;
            head[from..].windows(len).position(is_delimiter).map(|at| from + at)
        };
        let ends = std::iter::successors(find(0), |end| find(end + len));
        &name[..ends.take(self.depth).last().unwrap_or(0)]
    }
}
