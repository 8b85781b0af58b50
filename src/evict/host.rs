use crate::policy::{Facts, History, KeyHasher};
use crate::scope::Key;

/// The cache that the engine works on. It supplies samples and carries out deletions.
pub trait Host {
    /// The time on the clock that [`Facts`] use.
    fn now_ms(&self) -> f64;

    /// A monotonic clock, for deadlines and latencies. A host that sets no deadline can leave it.
    fn elapsed_us(&self) -> u64 {
        0
    }

    /// How many keys one pass of `scan` visits, wanted or not.
    fn population(&mut self) -> u64;

    /// Visits a few dozen keys, going on from the last call, and adds the `wanted` ones to
    /// `batch`. Adding others, or the same key twice, is harmless.
    fn scan(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned;

    /// Makes the next `scan` start a pass.
    fn rewind(&mut self) {}

    /// A hint for the coming scan: keys used after this time are unlikely to be measured.
    fn expect_victims_before(&mut self, _used_at_ms: f64) {}

    /// Whether any stretch of a pass is a fair sample of the whole.
    fn scan_is_uniform(&self) -> bool {
        true
    }

    /// If not, jobs read whole passes.
    fn can_draw(&self) -> bool {
        true
    }

    /// Like `scan`, but a fair sample that need not follow the pass. Where `scan_is_uniform` is
    /// false, it may repeat keys.
    fn draw(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        self.scan(wanted, batch)
    }

    /// Today's facts, or `None` if the key is gone. It must not count as a use.
    /// `sampled` is what an earlier scan said, for a host that has no way to look again.
    fn lookup(&mut self, key: Key<'_>, sampled: Option<&Facts>) -> Option<Facts>;

    /// The size of a key whose facts leave it open.
    fn measure(&mut self, _key: Key<'_>, facts: &Facts) -> u64 {
        facts.size_hint
    }

    /// What a key costs beyond its size, such as its place in a table. Named budgets charge it too.
    fn overhead(&self, _facts: &Facts) -> u64 {
        0
    }

    /// What a miss of a key would cost, in any one unit. It is asked only under
    /// [`crate::policy::Objective::Time`], and the key may have gone.
    fn miss_cost(&mut self, _key: Key<'_>) -> f64 {
        1.0
    }

    /// Deletes a key of the given size, and returns the bytes freed; `None` if it was not deleted.
    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64>;

    /// Whether expiries are on the clock of `now_ms`, so that expired keys can be told.
    fn knows_expiry(&self) -> bool {
        true
    }

    /// As `delete`, for a key that `sampled` showed to have expired, if it still has.
    fn reclaim(&mut self, key: Key<'_>, sampled: &Facts) -> Option<u64> {
        let facts = self.lookup(key, Some(sampled))?;
        (has_expired(&facts, self) && !facts.protected).then_some(())?;
        let bytes = facts.bytes.unwrap_or_else(|| self.measure(key, &facts));
        self.delete(key, bytes)
    }

    /// A running total of the memory that `delete` and `reclaim` have given back, from a host
    /// that measures it apart from the keys' sizes.
    fn freed_bytes(&self) -> Option<u64> {
        None
    }
}

#[inline]
pub(super) fn has_expired(facts: &Facts, host: &(impl Host + ?Sized)) -> bool {
    facts.expires_at_ms.is_some_and(|ms| ms < host.now_ms() && host.knows_expiry())
}

/// What one call of [`Host::scan`] did.
#[derive(Debug, Clone, Copy, Default)]
pub struct Scanned {
    /// The keys that it passed over, whether or not they went into the batch.
    pub visited: u64,
    /// The pass ended with this call. The next call starts another.
    pub wrapped: bool,
}

/// Why work ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// The goal was met.
    Reached,
    /// Nothing more may be evicted.
    Exhausted,
    /// The deadline or the rate limit came first.
    Time,
}

impl Stop {
    /// As in the module's replies.
    pub fn name(self) -> &'static str {
        match self {
            Self::Reached => "reached",
            Self::Exhausted => "exhausted",
            Self::Time => "time",
        }
    }
}

/// Keys with their facts, in buffers that are reused.
#[derive(Debug, Clone, Default)]
pub struct Batch {
    names: Vec<u8>,
    items: Vec<Item>,
}

#[derive(Debug, Clone)]
struct Item {
    space: u32,
    name: std::ops::Range<usize>,
    hash: u64,
    facts: Facts,
}

/// A key as the engine meets it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample<'a> {
    pub key: Key<'a>,
    pub hash: u64,
    pub facts: Facts,
    /// What a miss would cost, once it has been ranked.
    pub cost: f64,
}

impl<'a> Sample<'a> {
    #[inline]
    pub fn new(key: Key<'a>, hash: u64, facts: Facts) -> Self {
        Self { key, hash, facts, cost: 1.0 }
    }

    /// Measures at most once.
    #[inline(always)]
    pub fn bytes(&mut self, host: &mut impl Host) -> u64 {
        let bytes = self.facts.bytes.unwrap_or_else(|| host.measure(self.key, &self.facts));
        *self.facts.bytes.insert(bytes)
    }

    pub fn id(&self) -> u64 {
        self.hash ^ u64::from(self.key.space)
    }

    pub fn expires(&self) -> bool {
        self.facts.expires_at_ms.is_some()
    }
}

/// The hash that stands for a key: the history's own, where there is one.
#[inline]
pub(crate) fn hash_key(history: Option<&History>, key: Key<'_>) -> u64 {
    const PLAIN: &KeyHasher = &KeyHasher::new(0);
    history.map_or(PLAIN, History::hasher).hash_key(key)
}

impl Batch {
    /// Adds a key, copying its name.
    #[inline(always)]
    pub fn push(&mut self, key: Key<'_>, facts: Facts) {
        let start = self.names.len();
        self.names.extend_from_slice(key.name);
        self.items.push(Item { space: key.space, name: start..self.names.len(), hash: 0, facts });
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether it holds no key.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Marks the keys for which `is_protected` holds.
    #[cfg(feature = "module")]
    pub(crate) fn protect(&mut self, mut is_protected: impl FnMut(Key<'_>) -> bool) {
        for Item { space, name, facts, .. } in &mut self.items {
            facts.protected |= is_protected(Key { space: *space, name: &self.names[name.clone()] });
        }
    }

    /// Replaces the contents with what `fill` adds, ready to be ranked.
    pub(crate) fn refill<T>(
        &mut self,
        history: Option<&History>,
        fill: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.names.clear();
        self.names.shrink_to(1 << 16);
        self.items.clear();
        let filled = fill(self);
        for item in &mut self.items {
            let name = &self.names[item.name.clone()];
            item.hash = hash_key(history, Key { space: item.space, name });
            history.inspect(|history| history.prefetch(item.hash));
        }
        filled
    }

    pub(crate) fn samples(&self) -> impl Iterator<Item = Sample<'_>> {
        self.samples_from(0)
    }

    pub(crate) fn samples_from(&self, first: usize) -> impl Iterator<Item = Sample<'_>> {
        self.items[first..].iter().map(|item| {
            let key = Key { space: item.space, name: &self.names[item.name.clone()] };
            Sample::new(key, item.hash, item.facts)
        })
    }
}
