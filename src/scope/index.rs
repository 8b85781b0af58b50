use super::Glob;

/// Many patterns, arranged so that a name is tried only against those whose prefix it has.
#[derive(Debug, Clone, Default)]
pub struct GlobSet {
    /// Sorted by prefix.
    entries: Vec<Entry>,
}

#[derive(Debug, Clone)]
struct Entry {
    glob: Glob,
    position: usize,
    /// The nearest earlier entry whose prefix is a prefix of this one's.
    parent: Option<usize>,
}

impl GlobSet {
    /// Indexes the patterns.
    pub fn new(globs: impl IntoIterator<Item = Glob>) -> Self {
        let numbered = globs.into_iter().enumerate();
        let mut entries: Vec<_> =
            numbered.map(|(position, glob)| Entry { glob, position, parent: None }).collect();
        entries.sort_by(|a, b| a.glob.prefix().cmp(b.glob.prefix()));
        for at in 1..entries.len() {
            let prefix = entries[at].glob.prefix();
            let parent = std::iter::successors(Some(at - 1), |&earlier| entries[earlier].parent)
                .find(|&earlier| prefix.starts_with(entries[earlier].glob.prefix()));
            entries[at].parent = parent;
        }
        Self { entries }
    }

    /// The positions, as given to `new`, of the patterns that match.
    pub fn matching<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        // Every prefix of `name` sorts at or before it, and is a prefix of all that lies between.
        let last = self.entries.partition_point(|entry| entry.glob.prefix() <= name).checked_sub(1);
        std::iter::successors(last, |&at| self.entries[at].parent)
            .map(|at| &self.entries[at])
            .filter(move |entry| entry.glob.matches(name))
            .map(|entry| entry.position)
    }

    /// Whether any of them matches.
    #[inline]
    pub fn matches(&self, name: &[u8]) -> bool {
        !self.entries.is_empty() && self.matching(name).next().is_some()
    }
}
