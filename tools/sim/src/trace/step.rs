//! What a replay does next.

/// All but `Wait` hold a key's number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// If it misses, the application writes the key.
    Read(u32),
    /// A read of a key that no cache would hold. Any write that follows is a step of its own.
    Miss(u32),
    /// The value is replaced, or created.
    Store(u32),
    /// The value is added to, or created.
    Update(u32),
    /// The key's TTL is changed, if it is there.
    Renew(u32),
    /// The key is deleted, or expires.
    Delete(u32),
    /// This many milliseconds pass.
    Wait(u32),
}

const NUMBER_BITS: u32 = 29;

impl Step {
    pub(super) const MAX_NUMBER: u32 = (1 << NUMBER_BITS) - 1;

    fn kind_and_number(self) -> (u32, u32) {
        match self {
            Self::Read(key) => (0, key),
            Self::Miss(key) => (1, key),
            Self::Store(key) => (2, key),
            Self::Update(key) => (3, key),
            Self::Renew(key) => (4, key),
            Self::Delete(key) => (5, key),
            Self::Wait(ms) => (6, ms),
        }
    }

    pub fn key(self) -> Option<u32> {
        (!matches!(self, Self::Wait(_))).then(|| self.kind_and_number().1)
    }

    pub fn is_read(self) -> bool {
        matches!(self, Self::Read(_) | Self::Miss(_))
    }

    /// Whether the key is there afterwards, even if it was not before.
    pub fn creates(self) -> bool {
        matches!(self, Self::Read(_) | Self::Store(_) | Self::Update(_))
    }

    pub(super) fn packed(self) -> u32 {
        let (kind, number) = self.kind_and_number();
        kind << NUMBER_BITS | number
    }

    pub(super) fn unpacked(word: u32) -> Self {
        let kinds = [Self::Read, Self::Miss, Self::Store, Self::Update, Self::Renew, Self::Delete];
        let number = word & Self::MAX_NUMBER;
        kinds.get((word >> NUMBER_BITS) as usize).map_or(Self::Wait(number), |kind| kind(number))
    }
}
