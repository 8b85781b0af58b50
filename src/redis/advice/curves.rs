//! The server's curve and the budgets': keeps them in step with the limits, and measures their keys.

use super::unevictable::{Progress, Unevictable};
use crate::advisor::tap::Tap;
use crate::advisor::{Curve, CurveReport, Item, Overhead};
use crate::evict::{BudgetSpec, Host, KeepRecent, LEVEL_SHARE};
use crate::policy::Objective;
use crate::redis::api::{Ctx, ServerInfo, allocated_bytes, assumed};
use crate::redis::keyspace::{Dataset, Keyspace, ScanState, table_bytes};
use crate::redis::traffic::{TRAFFIC, miss_cost, with_observer};
use crate::scope::{Glob, Key, OwnedKey, Scope};
use crate::sketch::Outliers;
use crate::syntax::Settings;

/// The budgets' curves share this much, and so only this many can be kept at once.
const BUDGETS_BYTES: usize = 8 << 20;
const MAX_BUDGET_CURVES: usize = 12;
/// What holding a limit takes, with the statistics that the server keeps of its commands.
const MODULE_BYTES: u64 = 256 << 10;
/// On Redis 7.0 a key that was read is looked for in this many databases.
const MAX_SEARCHED_DATABASES: usize = 16;

const LEVEL: Overhead = Overhead { share: 1.0 - LEVEL_SHARE, fixed_bytes: 0, bytes_per_key: 0 };

struct Watched {
    /// `None` for the server.
    budget: Option<BudgetSpec>,
    curve: Curve,
}

#[derive(Default)]
pub struct Curves {
    /// The server's, then the budgets', the one last asked for at the end. Empty without the advisor.
    watched: Vec<Watched>,
    /// `approx.maxmemory` or `maxmemory`; 0 follows the memory in use.
    limit: u64,
    /// 0 until the server has finished starting, which is after it has loaded the module.
    empty_server_bytes: u64,
    /// What tracking takes for each key.
    bytes_per_key: u64,
    volatile_only: bool,
    protected: Vec<Glob>,
    /// `None` once it is known that every key may be evicted.
    unevictable: Option<Unevictable>,
    objective: Objective,
    keep_recent: KeepRecent,
    seed: u64,
}

impl Curves {
    pub fn is_on(&self) -> bool {
        !self.watched.is_empty()
    }

    pub fn stop(&mut self) {
        (self.watched, self.unevictable) = (Vec::new(), None);
        with_observer(|observer| observer.tap = None);
    }

    pub fn configure(
        &mut self,
        ctx: Ctx<'_>,
        settings: &Settings,
        named: &[BudgetSpec],
        (limit, volatile_only): (u64, bool),
    ) {
        let is_same = volatile_only == self.volatile_only && settings.protected() == self.protected;
        (self.limit, self.volatile_only) = (limit, volatile_only);
        self.protected = settings.protected().into();
        if !(is_same && self.is_on()) {
            self.remeasure(!is_same);
        }
        (self.objective, self.keep_recent) = (settings.objective, settings.keep_recent());
        let lanes_before = self.scopes();
        if !self.is_on() {
            self.seed = ctx.random_seed();
            self.watch(None);
        }
        self.watched.retain_mut(|Watched { budget, .. }| {
            let Some(old) = budget else { return true };
            let same = named.iter().find(|spec| spec.name == old.name && spec.scope == old.scope);
            same.map(|spec| old.clone_from(spec)).is_some()
        });
        // A curve takes over a megabyte, which a budget that only holds a fixed share is seldom worth.
        let is_fixed_share = |spec: &&BudgetSpec| {
            let mut budgets = settings.named_budgets().iter();
            budgets.any(|own| own.name == spec.name && own.reserve == own.limit)
        };
        for spec in named.iter().filter(|spec| !is_fixed_share(spec)) {
            if self.watched.len() <= MAX_BUDGET_CURVES && self.place_of(&spec.name).is_none() {
                self.watch(Some(spec.clone()));
            }
        }
        self.tune();
        if self.scopes() != lanes_before {
            self.lay_lanes();
        }
    }

    /// With `even_if_none`, it measures once where no key can be unevictable, to correct the curve.
    fn remeasure(&mut self, even_if_none: bool) {
        let is_needed = even_if_none || self.has_unevictable_keys();
        self.unevictable = is_needed.then(|| Unevictable::new(self.volatile_only));
    }

    fn has_unevictable_keys(&self) -> bool {
        self.volatile_only || !self.protected.is_empty()
    }

    /// Returns whether there is more to do at once.
    #[inline]
    pub fn measure_unevictable(
        &mut self,
        ctx: Ctx<'_>,
        dataset: &mut Dataset,
        giants: &mut Outliers<OwnedKey>,
        ends_us: u64,
    ) -> bool {
        let Some(unevictable) = &mut self.unevictable else { return false };
        let progress = unevictable.step(ctx, dataset, giants, ends_us);
        if let Progress::Measured { keys, bytes } = progress {
            // The sample must be up to date, or the keys that it has yet to hear of would count twice.
            self.catch_up(ctx, dataset, true);
            self.watched[0].curve.set_unevictable(keys, bytes);
            self.unevictable = self.unevictable.take().filter(|_| self.has_unevictable_keys());
        }
        matches!(progress, Progress::Measuring)
    }

    /// Forgets all that the curves have seen.
    pub fn reset(&mut self) {
        let watched = std::mem::take(&mut self.watched);
        self.stop();
        watched.into_iter().for_each(|old| self.watch(old.budget));
        self.remeasure(false);
        self.tune();
        self.lay_lanes();
    }

    fn watch(&mut self, budget: Option<BudgetSpec>) {
        let limit = budget.as_ref().map_or_else(|| self.server_limit(), |spec| spec.limit);
        self.watched.push(Watched { budget, curve: Curve::new(limit, self.seed) });
    }

    fn tune(&mut self) {
        let (least, most) = Curve::MEMORY_BYTES.into_inner();
        let share = (BUDGETS_BYTES / (self.watched.len() - 1).max(1)).clamp(least, most);
        self.empty_server_bytes = 0;
        self.follow_memory(None);
        for Watched { budget, curve } in &mut self.watched {
            curve.set_objective(self.objective);
            curve.set_keep_recent(self.keep_recent);
            if let Some(spec) = budget {
                curve.set_limit(spec.limit);
                curve.set_memory(share).expect("the share is within the range");
            }
        }
    }

    fn scopes(&self) -> Vec<Scope> {
        let scope = |watched: &Watched| watched.budget.as_ref().map(|spec| spec.scope.clone());
        self.watched.iter().map(|watched| scope(watched).unwrap_or_default()).collect()
    }

    fn lay_lanes(&self) {
        let curves = self.watched.iter().map(|watched| &watched.curve);
        with_observer(|observer| {
            let tap = observer
                .tap
                .get_or_insert_with(|| Tap::new(self.seed, assumed().filter_knows_clients));
            tap.set_lanes(self.scopes().into_iter().zip(curves));
        });
    }

    fn server_limit(&self) -> u64 {
        if self.limit > 0 { self.limit } else { allocated_bytes() }
    }

    pub fn follow_memory(&mut self, bytes_per_key: Option<u64>) {
        let limit = self.server_limit();
        let [server, budgets @ ..] = &mut self.watched[..] else { return };
        server.curve.set_limit(limit);
        let bytes_per_key = bytes_per_key.unwrap_or(self.bytes_per_key);
        if self.empty_server_bytes == 0 || bytes_per_key != self.bytes_per_key {
            let empty = ServerInfo::section(c"memory").number(c"used_memory_startup").unwrap_or(0);
            let tracked = Overhead { bytes_per_key, ..LEVEL };
            let lru = Overhead { fixed_bytes: empty, ..Overhead::default() };
            server
                .curve
                .set_overheads(Overhead { fixed_bytes: empty + MODULE_BYTES, ..tracked }, lru);
            budgets.iter_mut().for_each(|budget| budget.curve.set_overheads(tracked, tracked));
            (self.empty_server_bytes, self.bytes_per_key) = (empty, bytes_per_key);
        }
    }

    fn place_of(&self, name: &[u8]) -> Option<usize> {
        self.watched
            .iter()
            .position(|watched| watched.budget.as_ref().is_some_and(|spec| spec.name == name))
    }

    /// For when a database, or with `None` every one, has been emptied or replaced.
    pub fn clear(&mut self, db: Option<u32>) {
        self.watched.iter_mut().for_each(|watched| watched.curve.clear(db));
        self.remeasure(false);
        self.unevictable = self.unevictable.take().filter(|_| self.is_on());
    }

    /// Takes in what the hooks have queued, if that is due or `wanted`.
    pub fn catch_up(&mut self, ctx: Ctx<'_>, dataset: &mut Dataset, wanted: bool) {
        let tap = with_observer(|observer| {
            observer.tap.take_if(|tap| wanted || tap.is_due(dataset.elapsed_us()))
        });
        let Some(mut tap) = tap.flatten() else { return };
        let filled = dataset.server.databases.filled().iter().copied().take(MAX_SEARCHED_DATABASES);
        let databases: smallvec::SmallVec<[_; 4]> =
            [0].into_iter().chain(filled.filter(|&db| db != 0)).collect();
        let rules: smallvec::SmallVec<[_; 4]> =
            self.watched.iter().map(|watched| self.rule(watched)).collect();
        let mut scan = ScanState::default();
        let mut host = Keyspace::new(ctx, dataset, &mut scan, None);
        let now_ms = host.now_ms();
        let mut describe = |name: &[u8], db: Option<u32>, lane: usize| {
            let mut spaces = if db.is_some() { db.as_slice() } else { &databases }.iter().copied();
            spaces.find_map(|space| rules[lane].describe(&mut host, Key { space, name }))
        };
        let refused = with_observer(|observer| observer.refusals.take_refused_keys()).unwrap_or(0);
        let has_hits = refused == 0 || tap.refuse_hits(refused);
        // Describing a key asks the observer for its cost, so that must not be in use meanwhile.
        let mut differences = Vec::new();
        tap.drain_into(
            self.watched.iter_mut().map(|watched| &mut watched.curve),
            now_ms,
            &mut describe,
            |name, extra_misses| differences.push((name.to_vec(), extra_misses)),
        );
        // Looking a key up can expire it, and that event must find the traffic free.
        let Some(mut observer) = TRAFFIC.with(|traffic| traffic.observer.take()).flatten() else {
            return;
        };
        let mut exists = |name: &[u8]| {
            databases.iter().any(|&space| host.lookup(Key { space, name }, None).is_some())
        };
        observer.families.settle_reads(|name| refused == 0 || has_hits && exists(name));
        for (name, extra_misses) in differences {
            observer.families.note_extra_misses(&name, extra_misses);
        }
        observer.tap = Some(tap);
        TRAFFIC.with(|traffic| traffic.observer = Some(observer));
    }

    fn rule(&self, watched: &Watched) -> Rule {
        let volatile =
            watched.budget.as_ref().map_or(self.volatile_only, |spec| spec.scope.volatile);
        Rule { counts_every_key: watched.budget.is_none(), volatile, objective: self.objective }
    }

    pub fn server_report(&self) -> Option<CurveReport> {
        self.watched.first().map(|watched| watched.curve.report())
    }

    pub fn warm_share(&self) -> f64 {
        self.watched.first().map_or(0.0, |watched| watched.curve.warm_share())
    }

    /// A budget that has no curve gets one. If need be, it is that of the one asked for longest ago.
    pub fn budget_report(&mut self, spec: &BudgetSpec) -> CurveReport {
        match self.place_of(&spec.name) {
            Some(at) => self.watched[at..].rotate_left(1),
            None => {
                if self.watched.len() > MAX_BUDGET_CURVES {
                    self.watched.remove(1);
                }
                self.watch(Some(spec.clone()));
                self.tune();
            }
        }
        self.lay_lanes();
        self.watched[self.watched.len() - 1].curve.report()
    }

    pub fn memory_bytes(&self) -> usize {
        let observer = with_observer(|observer| {
            observer.families.memory_bytes() + observer.tap.as_ref().map_or(0, Tap::memory_bytes)
        });
        observer.unwrap_or(0)
            + self.watched.iter().map(|watched| watched.curve.memory_bytes()).sum::<usize>()
    }
}

/// How one limit sees a key.
#[derive(Clone, Copy)]
struct Rule {
    /// Even those that it may not take for want of a TTL.
    counts_every_key: bool,
    /// It takes only keys with a TTL.
    volatile: bool,
    objective: Objective,
}

impl Rule {
    fn describe(self, host: &mut Keyspace<'_>, key: Key<'_>) -> Option<Item> {
        let (facts, usage) = host.glance(key)?;
        let ttl_ms = facts.expires_at_ms.map(|at_ms| at_ms - host.now_ms());
        let is_exempt = self.volatile && ttl_ms.is_none();
        let counts = self.counts_every_key || !is_exempt;
        let bytes = if counts { usage + table_bytes(ttl_ms.is_some()) } else { 0 };
        let cost = if self.objective == Objective::Time { miss_cost(key.name) } else { 1.0 };
        Some(Item {
            bytes,
            ttl_ms,
            cost,
            protected: facts.protected || is_exempt,
            space: key.space,
        })
    }
}
