//! The `approx.*` configs: their names, defaults and ranges, and their values as text.

use super::amounts::{Level, fractional_ms, typed_ms};
use super::args::{A_TIME, MAX_EXCEPTIONS, integer_in, keyword, pattern, policy_named, refusal};
use super::{Budget, Refusal, parse_budget, quoted, shown, split_entries};
use crate::evict::{BudgetSpec, Budgets, KeepRecent, Tuning};
use crate::policy::{Objective, Policy};
use crate::scope::{Glob, Grouping};
use crate::sketch::Morris;

const MAX_PROTECTED: usize = 1024;
const MAX_COSTS: usize = 1024;
const COSTS_MS: std::ops::RangeInclusive<f64> = 0.0..=1e6;
/// Room for the most budgets, each with the longest name and pattern, fully escaped.
const MAX_TEXT_LEN: usize = 6 << 20;
const WORDS_PER_BUDGET: usize = 17 + 2 * MAX_EXCEPTIONS;

#[derive(Debug, Clone, Copy)]
pub struct Number {
    pub name: &'static str,
    pub default: u64,
    pub min: u64,
    pub max: u64,
}

const fn number(name: &'static str, default: u32, min: u64, max: u32) -> Number {
    Number { name, default: default as u64, min, max: max as u64 }
}

pub const NUMBERS: [Number; 8] = [
    number("slice-us", 500, 10, 100_000),
    number("rate-limit", 0, 0, 1_000_000_000),
    number("samples", Tuning::DEFAULT.samples, 1, Tuning::MAX_SAMPLES),
    number("pool-size", Tuning::DEFAULT.pool_size, 1, Tuning::MAX_POOL_SIZE),
    number("batch", Tuning::DEFAULT.batch, 1, Tuning::MAX_BATCH),
    number("lfu-log-factor", 10, 0, 1_000_000),
    number("lfu-decay-time", 1, 0, 1_000_000),
    number("keep-recent", KeepRecent::DEFAULT.percent(), 0, KeepRecent::MAX_PERCENT),
];
pub const TEXTS: [&str; 13] = [
    "maxmemory",
    "policy",
    "volatile-only",
    "size-weighted",
    "budgets",
    "protect",
    "tracking",
    "save-history",
    "advisor",
    "objective",
    "costs",
    "min-idle",
    "previous-policy",
];

const YES_NO: &[(&str, bool)] = &[("yes", true), ("no", false)];
const OBJECTIVES: &[(&str, Objective)] =
    &[("misses", Objective::Misses), ("bytes", Objective::Bytes), ("time", Objective::Time)];
const TRACKING: &[(&str, Tracking)] =
    &[("auto", Tracking::Auto), ("yes", Tracking::Yes), ("no", Tracking::No)];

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
    size_weighted: bool,
    budgets: Vec<Budget>,
    protect: Vec<Glob>,
    /// In the order of `NUMBERS`.
    pub numbers: [u64; NUMBERS.len()],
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
            size_weighted: false,
            budgets: Vec::new(),
            protect: Vec::new(),
            numbers: NUMBERS.map(|number| number.default),
        }
    }
}

impl Settings {
    /// `name` is without `approx.`. A refused value changes nothing.
    pub fn set(&mut self, name: &str, text: &[u8]) -> Result<(), Refusal> {
        let (option, text) = (&format!("approx.{name}"), text.trim_ascii());
        if text.len() > MAX_TEXT_LEN {
            return Err(format!("{option} accepts at most {MAX_TEXT_LEN} bytes"));
        }
        match name {
            "maxmemory" => self.maxmemory = level(option, text)?,
            "policy" => self.policy = policy_named(option, text)?,
            "volatile-only" => self.volatile_only = keyword(option, YES_NO, text)?,
            "size-weighted" => self.size_weighted = keyword(option, YES_NO, text)?,
            "tracking" => self.tracking = keyword(option, TRACKING, text)?,
            "save-history" => self.save_history = keyword(option, YES_NO, text)?,
            "min-idle" => {
                self.min_idle_ms = typed_ms(text).ok_or_else(|| refusal(option, A_TIME, text))?
            }
            "advisor" => self.advisor = keyword(option, YES_NO, text)?,
            "objective" => self.objective = keyword(option, OBJECTIVES, text)?,
            "previous-policy" => self.previous_policy = policy_name(option, text)?,
            "costs" => self.costs = cost_list(option, text)?,
            "budgets" => self.budgets = budget_list(text)?,
            "protect" => self.protect = pattern_list(option, text)?,
            _ => {
                let at = NUMBERS.iter().position(|number| number.name == name);
                let at =
                    at.ok_or_else(|| format!("there is no setting {}", shown(name.as_bytes())))?;
                self.numbers[at] = integer_in(option, NUMBERS[at].min..=NUMBERS[at].max, text)?;
            }
        }
        Ok(())
    }

    /// One of `TEXTS`, in a form that `set` reads back to the same value.
    pub fn text(&self, name: &str) -> String {
        fn named<T: PartialEq>(choices: &[(&str, T)], value: T) -> String {
            choices.iter().filter(|choice| choice.1 == value).map(|choice| choice.0).collect()
        }
        match name {
            "maxmemory" => self.maxmemory.to_string(),
            "min-idle" => self.min_idle_ms.to_string(),
            "policy" => self.policy.name().into(),
            "volatile-only" => named(YES_NO, self.volatile_only),
            "size-weighted" => named(YES_NO, self.size_weighted),
            "tracking" => named(TRACKING, self.tracking),
            "save-history" => named(YES_NO, self.save_history),
            "advisor" => named(YES_NO, self.advisor),
            "objective" => self.objective.name().into(),
            "previous-policy" => self.previous_policy.clone(),
            "costs" => {
                let pairs =
                    self.costs.iter().map(|(glob, ms)| format!("{} {ms}", quoted(glob.as_bytes())));
                pairs.collect::<Vec<_>>().join(" ")
            }
            "budgets" => self.budgets.iter().map(Budget::to_string).collect::<Vec<_>>().join("; "),
            _ => self
                .protect
                .iter()
                .map(|glob| quoted(glob.as_bytes()))
                .collect::<Vec<_>>()
                .join(" "),
        }
    }

    pub fn slice_us(&self) -> u64 {
        self.numbers[0]
    }

    pub fn rate_limit(&self) -> u64 {
        self.numbers[1]
    }

    pub fn tuning(&self) -> Tuning {
        let [_, _, samples, pool_size, batch, ..] = self.numbers.map(|number| number as u32);
        Tuning { samples, pool_size, batch, size_weighted: self.size_weighted }
    }

    pub fn morris(&self) -> Morris {
        let [.., log_factor, decay_minutes, _] = self.numbers;
        Morris {
            log_factor: log_factor as u32,
            decay_ms: decay_minutes * 60_000,
            ..Morris::default()
        }
    }

    pub fn keep_recent(&self) -> KeepRecent {
        KeepRecent::new(self.numbers[7] as u32).unwrap_or_default()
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

fn too_many_budgets() -> Refusal {
    format!("the limit is {} budgets", Budgets::MAX_BUDGETS)
}

fn level(option: &str, text: &[u8]) -> Result<Level, Refusal> {
    Level::parse(text)
        .ok_or_else(|| refusal(option, "bytes, such as 1.5gb, or 0% to 100% of maxmemory", text))
}

/// Servers add policies, so any name of their form is taken.
fn policy_name(option: &str, text: &[u8]) -> Result<String, Refusal> {
    let is_name = text.len() <= 32 && text.iter().all(|c| c.is_ascii_alphabetic() || *c == b'-');
    is_name
        .then(|| String::from_utf8_lossy(text).to_lowercase())
        .ok_or_else(|| refusal(option, "a maxmemory-policy, or nothing", text))
}

fn budget_list(text: &[u8]) -> Result<Vec<Budget>, Refusal> {
    let entries = split_entries(text, Budgets::MAX_BUDGETS * WORDS_PER_BUDGET)
        .map_err(|cause| format!("{cause} (at most {} budgets)", Budgets::MAX_BUDGETS))?;
    if entries.len() > Budgets::MAX_BUDGETS {
        return Err(too_many_budgets());
    }
    let mut budgets: Vec<Budget> = Vec::new();
    for words in &entries {
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        let budget = parse_budget(&words, 0)
            .map_err(|cause| format!("budget {}: {cause}", shown(words[0])))?;
        if budgets.iter().any(|other| other.name == budget.name) {
            return Err(format!("budget {} is given twice", shown(words[0])));
        }
        budgets.push(budget);
    }
    Ok(budgets)
}

fn pattern_list(option: &str, text: &[u8]) -> Result<Vec<Glob>, Refusal> {
    let mut globs = Vec::new();
    for word in split_entries(text, MAX_PROTECTED)?.iter().flatten() {
        let glob = pattern(option, word)?;
        if !globs.contains(&glob) {
            globs.push(glob);
        }
    }
    Ok(globs)
}

fn cost_list(option: &str, text: &[u8]) -> Result<Vec<(Glob, f64)>, Refusal> {
    let accepts = "pairs of a pattern and milliseconds from 0 to 1000000";
    let words = split_entries(text, 2 * MAX_COSTS)?.concat();
    let pair = |pair: &[Vec<u8>]| {
        let last = &pair[pair.len() - 1];
        let ms = fractional_ms(last).filter(|ms| pair.len() == 2 && COSTS_MS.contains(ms));
        Ok((pattern(option, &pair[0])?, ms.ok_or_else(|| refusal(option, accepts, last))?))
    };
    words.chunks(2).map(pair).collect()
}
