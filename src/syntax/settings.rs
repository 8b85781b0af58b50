//! The values of the `approx.*` configs, and the limits that follow from them.

use super::amounts::Level;
use super::args::pattern;
use super::numbers::{Numbers, default_numbers};
use super::{Budget, Refusal, quoted};
use crate::evict::{BudgetSpec, Budgets, KeepRecent, Tuning};
use crate::policy::{Objective, Policy};
use crate::scope::{Glob, Grouping};
use crate::sketch::Morris;

pub(super) const MAX_PROTECTED: usize = 1024;
/// Room for the most budgets, each with the longest name and pattern, fully escaped.
pub(super) const MAX_TEXT_LEN: usize = 6 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tracking {
    Auto,
    Yes,
    No,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// 0 is off.
    pub maxmemory: Level,
    pub policy: Policy,
    pub volatile_only: bool,
    pub tracking: Tracking,
    pub save_history: bool,
    pub min_idle_ms: u64,
    pub advisor: bool,
    pub objective: Objective,
    /// With the milliseconds that a miss costs.
    pub costs: Vec<(Glob, f64)>,
    /// The server's policy before `approx-evict enable` changed it, or empty. It has no effect.
    pub previous_policy: String,
    /// What else `approx-evict enable` found, in the tool's own words. It has no effect either.
    pub previous_settings: String,
    pub numbers: Numbers,
    pub(super) size_weighted: bool,
    pub(super) budgets: Vec<Budget>,
    pub(super) protect: Vec<Glob>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            maxmemory: Level::Bytes(0),
            policy: Policy::Adaptive,
            volatile_only: false,
            tracking: Tracking::Auto,
            save_history: true,
            min_idle_ms: 0,
            advisor: false,
            objective: Objective::Misses,
            costs: Vec::new(),
            previous_policy: String::new(),
            previous_settings: String::new(),
            size_weighted: false,
            budgets: Vec::new(),
            protect: Vec::new(),
            numbers: default_numbers(),
        }
    }
}

impl Settings {
    pub fn tuning(&self) -> Tuning {
        Tuning {
            samples: self.numbers.samples as u32,
            pool_size: self.numbers.pool_size as u32,
            batch: self.numbers.batch as u32,
            size_weighted: self.size_weighted,
        }
    }

    pub fn morris(&self) -> Morris {
        Morris {
            log_factor: self.numbers.lfu_log_factor as u32,
            decay_ms: self.numbers.lfu_decay_minutes * 60_000,
            ..Morris::default()
        }
    }

    pub fn keep_recent(&self) -> KeepRecent {
        KeepRecent::new(self.numbers.keep_recent as u32).unwrap_or_default()
    }

    /// `approx.maxmemory` in bytes, or 0. The data cannot be held above the server's own limit.
    pub fn limit(&self, maxmemory: u64) -> u64 {
        self.maxmemory.of(maxmemory).min(if maxmemory > 0 { maxmemory } else { u64::MAX })
    }

    /// What a budget's percentage is of, or 0.
    pub fn whole(&self, maxmemory: u64) -> u64 {
        if maxmemory > 0 { maxmemory } else { self.limit(0) }
    }

    /// Whether a percentage has nothing to be a percentage of.
    pub fn lacks_whole(&self, maxmemory: u64) -> bool {
        self.whole(maxmemory) == 0
            && (self.maxmemory.is_share() || self.budgets.iter().any(Budget::has_share))
    }

    /// Each with its reserve or 0.
    pub fn budgets(&self, maxmemory: u64) -> impl Iterator<Item = (BudgetSpec, u64)> {
        self.budgets.iter().map(move |budget| budget.resolve(self.whole(maxmemory), self.policy))
    }

    /// As they were given.
    pub fn named_budgets(&self) -> &[Budget] {
        &self.budgets
    }

    /// How that budget cuts its prefixes, if its limit holds for each.
    pub fn each(&self, name: &[u8]) -> Option<&Grouping> {
        self.budgets.iter().find(|budget| budget.name == name)?.each.as_ref()
    }

    /// The same on any two nodes that have the same budgets and protections, in whatever order.
    pub fn digest(&self) -> u32 {
        let budgets = self.budgets.iter().map(|budget| format!("budget {budget}\n"));
        let patterns =
            self.protect.iter().map(|glob| format!("protect {}\n", quoted(glob.as_bytes())));
        let mut lines: Vec<_> = budgets.chain(patterns).collect();
        lines.sort_unstable();
        crc32fast::hash(lines.concat().as_bytes())
    }

    pub fn set_budget(&mut self, budget: Budget) -> Result<(), Refusal> {
        if !self.fit_in_one_line_with(&budget) {
            return Err(format!(
                "the limit for all budgets together is {MAX_TEXT_LEN} bytes of text"
            ));
        }
        match self.budgets.iter().position(|old| old.name == budget.name) {
            Some(at) => self.budgets[at] = budget,
            None if self.budgets.len() == Budgets::MAX_BUDGETS => return Err(too_many_budgets()),
            None => self.budgets.push(budget),
        }
        Ok(())
    }

    /// Otherwise CONFIG REWRITE would write a line that the next start refuses. Only exceptions can
    /// make it that long.
    fn fit_in_one_line_with(&self, new: &Budget) -> bool {
        let budgets = || self.budgets.iter().filter(|old| old.name != new.name).chain([new]);
        let mut patterns = budgets().filter_map(|budget| budget.scope.pattern.as_ref());
        patterns.all(|pattern| pattern.exceptions().is_empty())
            || budgets().map(|budget| budget.to_string().len() + 2).sum::<usize>() <= MAX_TEXT_LEN
    }

    pub fn remove_budget(&mut self, name: &[u8]) -> bool {
        self.budgets.extract_if(.., |budget| budget.name == name).count() > 0
    }

    pub fn protected(&self) -> &[Glob] {
        &self.protect
    }

    /// Returns whether the pattern is new.
    pub fn add_protected(&mut self, text: &[u8]) -> Result<bool, Refusal> {
        let glob = pattern("APPROX.PROTECT", text)?;
        if self.protect.contains(&glob) {
            return Ok(false);
        }
        if self.protect.len() == MAX_PROTECTED {
            return Err(format!("the limit is {MAX_PROTECTED} protected patterns"));
        }
        self.protect.push(glob);
        Ok(true)
    }

    pub fn remove_protected(&mut self, text: &[u8]) -> bool {
        self.protect.extract_if(.., |glob| glob.as_bytes() == text).count() > 0
    }
}

pub(super) fn too_many_budgets() -> Refusal {
    format!("the limit is {} budgets", Budgets::MAX_BUDGETS)
}
