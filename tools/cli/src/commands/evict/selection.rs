//! Which names an eviction may take.

use approx_evict::scope::{Glob, GlobSet};
use approx_evict::syntax::Purge;

use crate::commands::frameworks::kept_kind;

pub enum Standing {
    OutOfScope,
    /// With what it is, for the operator.
    Kept(&'static str),
    Evictable,
}

pub struct Selection {
    patterns: Vec<Glob>,
    wanted: GlobSet,
    protected: GlobSet,
    keeps_frameworks: bool,
}

impl Selection {
    pub fn new(request: &Purge, protected: Vec<Glob>, keeps_frameworks: bool) -> Self {
        let (patterns, protected) = (request.patterns.clone(), GlobSet::new(protected));
        Self { wanted: GlobSet::new(patterns.clone()), patterns, protected, keeps_frameworks }
    }

    pub fn standing(&self, name: &[u8]) -> Standing {
        if !self.patterns.is_empty() && !self.wanted.matches(name) {
            return Standing::OutOfScope;
        } else if self.protected.matches(name) {
            return Standing::Kept("protected");
        }
        let matching = self.wanted.matching(name).map(|at| &self.patterns[at]);
        let kind = self.keeps_frameworks.then(|| kept_kind(name, matching)).flatten();
        kind.map_or(Standing::Evictable, Standing::Kept)
    }
}
