//! Which keys a job or a budget may touch.

mod glob;
mod grouping;
mod index;

pub use glob::Glob;
pub use grouping::Grouping;
pub use index::GlobSet;

/// A key's name, and the numbered space (a Redis database) that holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key<'a> {
    /// A database, in Redis. 0 for a host that has one.
    pub space: u32,
    /// Any bytes.
    pub name: &'a [u8],
}

impl<'a> Key<'a> {
    /// A key of a host that has one space.
    pub fn new(name: &'a [u8]) -> Self {
        Self { space: 0, name }
    }
}

/// A copy of a [`Key`]; short names need no allocation.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnedKey {
    space: u32,
    name: smallvec::SmallVec<[u8; 24]>,
}

impl OwnedKey {
    /// Borrows it.
    pub fn as_key(&self) -> Key<'_> {
        Key { space: self.space, name: &self.name }
    }
}

impl From<Key<'_>> for OwnedKey {
    fn from(key: Key<'_>) -> Self {
        Self { space: key.space, name: smallvec::SmallVec::from_slice(key.name) }
    }
}

/// The default scope is every key.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Scope {
    /// `None` matches every name. [`Glob::except`] leaves names out.
    pub pattern: Option<Glob>,
    /// `None` matches every space.
    pub space: Option<u32>,
    /// Only keys that have an expiry.
    pub volatile: bool,
}

impl Scope {
    /// The part of the test that needs only the name.
    pub fn names(&self, key: Key<'_>) -> bool {
        self.space.is_none_or(|space| space == key.space)
            && self.pattern.as_ref().is_none_or(|glob| glob.matches(key.name))
    }

    /// Whether it certainly holds every key of `other`. A false answer can be wrong.
    #[doc(hidden)]
    pub fn covers(&self, other: &Self) -> bool {
        (other.volatile || !self.volatile)
            && (self.space.is_none() || self.space == other.space)
            && self.pattern.as_ref().is_none_or(|glob| glob.covers(other.pattern.as_ref()))
    }

    /// `expires` says whether the key has an expiry.
    pub fn contains(&self, key: Key<'_>, expires: bool) -> bool {
        (expires || !self.volatile) && self.names(key)
    }
}
