//! A limit for each prefix of a scope.
//!
//! Such a budget is a rule, which evicts nothing itself. It keeps a bound on every prefix's bytes. A
//! prefix whose bound reaches half the limit gets an ordinary budget of its own, and loses it once it
//! is counted at under a quarter.

use std::collections::HashMap;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::prefix_sizes::PrefixSizes;
use super::quota::Quota;
use super::{BudgetSpec, BudgetStatus, Budgets};
use crate::error::{Error, require};
use crate::scope::{Grouping, Key};

const NEAR_SHARE: f64 = 0.5;
const FAR_SHARE: f64 = 0.25;
/// Each new budget takes a pass of the scan, so a small prefix that is often rewritten keeps its own
/// for this long.
const LEAST_LIFE_MS: f64 = 30_000.0;

#[derive(Clone)]
pub(super) enum Role {
    Plain,
    Rule(Box<Rule>),
    /// The budget of one prefix, which is its name, under the rule at this place.
    Prefix {
        rule: usize,
        since_ms: f64,
    },
}

#[derive(Clone)]
pub(super) struct Rule {
    pub grouping: Grouping,
    pub sizes: PrefixSizes,
    /// The places of the prefixes' budgets.
    places: HashMap<Vec<u8>, usize, FixedState>,
    bounds: Bounds,
}

/// Whether the rule's bounds can be relied on to show each prefix that is near the limit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bounds {
    Sound,
    AwaitingPass,
    InPass,
}

/// How the rule heard of a key's bytes.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Write,
    Scan,
}

impl Rule {
    fn new(grouping: Grouping, seed: u64) -> Self {
        let places = HashMap::with_hasher(FixedState::with_seed(seed));
        Self { grouping, sizes: PrefixSizes::default(), places, bounds: Bounds::AwaitingPass }
    }

    pub fn place_of(&self, name: &[u8]) -> Option<usize> {
        self.places.get(self.grouping.prefix(name)).copied()
    }

    /// For when writes were missed, or the limit has changed.
    pub fn doubt(&mut self) {
        self.bounds = Bounds::AwaitingPass;
    }

    pub fn needs_pass(&self, limit: u64) -> bool {
        self.bounds != Bounds::Sound || self.sizes.is_crowded(limit)
    }

    pub fn begin_pass(&mut self, bytes: u64, keys: u64, limit: u64) {
        self.sizes.begin_pass(bytes, keys, limit);
        if self.bounds == Bounds::AwaitingPass {
            self.bounds = Bounds::InPass;
        }
    }

    pub fn end_pass(&mut self) {
        self.sizes.end_pass();
        if self.bounds == Bounds::InPass {
            self.bounds = Bounds::Sound;
        }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.sizes.memory_bytes()
            + self.places.capacity() * size_of::<(Vec<u8>, usize)>()
    }
}

impl Budgets {
    /// The most prefixes, under all rules together, that are held to their limits at one time.
    /// Beyond that they take turns.
    pub const MAX_HELD_PREFIXES: usize = 1024;

    /// Makes a named budget's limit hold for each prefix in its scope, or with `None` for the whole
    /// again. It lasts for as long as `configure` keeps the name. Such a budget has no reserve.
    pub fn set_each(&mut self, name: &[u8], grouping: Option<&Grouping>) -> Result<(), Error> {
        let at = self.place_of(name)?;
        let quota = &mut self.quotas[at];
        require(grouping.is_none() || quota.reserve == 0, "a reserve", "0 for each prefix")?;
        if quota.rule().map(|rule| &rule.grouping) != grouping {
            let rule = grouping.map(|grouping| Box::new(Rule::new(grouping.clone(), self.seed)));
            quota.role = rule.map_or(Role::Plain, Role::Rule);
            quota.charge();
            self.drop_prefixes(|quota| quota.is_under(at));
        }
        Ok(())
    }

    /// The prefixes that hold half of that budget's limit or more. Each has its prefix for a name.
    pub fn near_limit(&self, name: &[u8]) -> impl Iterator<Item = BudgetStatus<'_>> {
        let rule = self.place_of(name).ok().filter(|&at| self.quotas[at].rule().is_some());
        let prefixes = rule.into_iter().flat_map(|at| self.prefixes_of(at));
        prefixes.filter(|quota| quota.fullness() >= NEAR_SHARE).map(Quota::status)
    }

    fn prefixes_of(&self, rule: usize) -> impl Iterator<Item = &Quota> {
        let places = self.quotas[rule].rule().into_iter().flat_map(|rule| rule.places.values());
        places.map(|&at| &self.quotas[at])
    }

    /// A rule is as full, and as stuck, as the worst of its prefixes.
    pub(super) fn status_at(&self, at: usize) -> BudgetStatus<'_> {
        let mut status = self.quotas[at].status();
        if status.each.is_some() {
            status.charged_bytes = 0;
        }
        for prefix in self.prefixes_of(at).map(Quota::status) {
            status.charged_bytes = status.charged_bytes.max(prefix.charged_bytes);
            status.evicting |= prefix.evicting;
            status.stuck = status.stuck.or(prefix.stuck);
        }
        status
    }

    /// Adds to the bound of a key's prefix, if the budget at `at` is a rule.
    #[inline]
    pub(super) fn note_prefix_bytes(
        &mut self,
        at: usize,
        key: Key<'_>,
        (bytes, source): (u64, Source),
        now_ms: f64,
    ) {
        let Quota { role: Role::Rule(rule), spec, .. } = &mut self.quotas[at] else { return };
        let prefix = rule.grouping.prefix(key.name);
        if rule.places.contains_key(prefix) {
            return;
        }
        let hash = rule.places.hasher().hash_one(prefix);
        let bound = match source {
            Source::Write => rule.sizes.note_written(hash, bytes),
            Source::Scan => rule.sizes.note_scanned(hash, bytes),
        };
        // Half of the room is kept for prefixes that may be over their limits already.
        let (held, fullness) = (self.named - self.declared, bound as f64 / spec.limit as f64);
        let least = if held < Self::MAX_HELD_PREFIXES / 2 { NEAR_SHARE } else { 1.0 };
        match (fullness >= least, held < Self::MAX_HELD_PREFIXES) {
            (true, true) => self.hold_prefix(at, prefix, bound, now_ms),
            (true, false) => self.turned_away += 1,
            (false, _) => {}
        }
    }

    /// Only the overall budget changes its place.
    fn hold_prefix(&mut self, rule: usize, prefix: &[u8], bound: u64, now_ms: f64) {
        let Quota { spec, chooser, role: Role::Rule(own), .. } = &mut self.quotas[rule] else {
            return;
        };
        own.places.insert(prefix.to_vec(), self.named);
        let spec = BudgetSpec { name: prefix.to_vec(), ..spec.clone() };
        let mut quota = Quota::new(spec, chooser.tuning, self.keep_recent, self.seed);
        quota.role = Role::Prefix { rule, since_ms: now_ms };
        quota.ledger.unconfirmed_bytes = bound as f64;
        quota.set_objective(self.objective);
        // A count needs a whole pass. A new one begins, unless that would put off another first count.
        if self.quotas[..self.named].iter().all(|other| other.ledger.is_counted()) {
            self.pass = None;
        }
        self.quotas.insert(self.named, quota);
        self.named += 1;
    }

    /// Drops the budgets of prefixes that are far under their limits. If others have been turned
    /// away, it drops all that have nothing to evict.
    /// Call it when a pass has ended.
    pub(super) fn review_prefixes(&mut self, now_ms: f64) {
        self.drop_prefixes(|quota| {
            let Role::Prefix { since_ms, .. } = quota.role else { return false };
            quota.ledger.is_counted()
                && quota.fullness() < FAR_SHARE
                && now_ms > since_ms + LEAST_LIFE_MS
        });
        if std::mem::take(&mut self.turned_away) == 0 {
            return;
        }
        self.drop_prefixes(|quota| quota.ledger.is_counted() && quota.is_settled());
        self.quotas.iter_mut().filter_map(Quota::rule_mut).for_each(Rule::doubt);
    }

    /// Their bytes go back into their rules' bounds.
    pub(super) fn drop_prefixes(&mut self, is_dropped: impl Fn(&Quota) -> bool) {
        let held = self.declared..self.named;
        let dropped: Vec<_> = self.quotas.extract_if(held, |quota| is_dropped(quota)).collect();
        self.named -= dropped.len();
        for quota in &dropped {
            if let Role::Prefix { rule, .. } = quota.role
                && let Some(rule) = self.quotas[rule].rule_mut()
            {
                let hash = rule.places.hasher().hash_one(&quota.spec.name[..]);
                rule.sizes.note_written(hash, quota.status().charged_bytes);
            }
        }
        if !dropped.is_empty() {
            self.index_prefixes();
        }
    }

    /// Puts back the prefixes of the rules that `configure` kept with their scopes. `old_names` are
    /// those of the named budgets before.
    pub(super) fn readopt_prefixes(&mut self, prefixes: Vec<Quota>, old_names: &[Vec<u8>]) {
        for mut old in prefixes {
            let Role::Prefix { rule, .. } = &mut old.role else { continue };
            let Ok(at) = self.place_of(&old_names[*rule]) else { continue };
            *rule = at;
            let Quota { spec, chooser, .. } = &self.quotas[at];
            if spec.scope == old.spec.scope {
                let spec = BudgetSpec { name: old.spec.name.clone(), ..spec.clone() };
                self.adopt(&spec, Some(old), chooser.tuning);
            }
        }
        self.named = self.quotas.len();
        self.index_prefixes();
    }

    fn index_prefixes(&mut self) {
        let (declared, prefixes) = self.quotas[..self.named].split_at_mut(self.declared);
        declared.iter_mut().filter_map(Quota::rule_mut).for_each(|rule| rule.places.clear());
        for (quota, at) in prefixes.iter().zip(self.declared..) {
            if let Role::Prefix { rule, .. } = quota.role
                && let Some(rule) = declared[rule].rule_mut()
            {
                rule.places.insert(quota.spec.name.clone(), at);
            }
        }
    }
}
