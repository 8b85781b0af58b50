//! From a goal to a cutoff for each primary, by surveying the keys.
//!
//! A preview and the real run plan alike, so on the same keys they find the same cutoffs.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use approx_evict::scope::Key;
use approx_evict::sketch::Weight;
use approx_evict::syntax::{Level, PurgeGoal};

use super::amounts::Amounts;
use super::primary::{Primary, Reach};
use super::profile::{Cutoff, Profile};
use super::selection::Standing;
use super::survey::{Survey, UNCERTAIN_SECONDS};
use crate::commands::keyspace::{Progress, Walk, on_each};
use crate::commands::memory::accounts::Accounts;
use crate::connection::node::Node;
use crate::output::text::bytes;

/// Of the goal: a shortfall that needs no further round, and a bucket that needs no splitting.
pub const TOLERANCE: f64 = 0.01;
/// A sample grows if under this share of it was in scope.
const LEAST_IN_SCOPE: f64 = 0.1;
/// Enough to tell what the keys hold, unless a few are very large.
const SIZED_KEYS: f64 = 10_000.0;
/// The server's stamps follow its clock within this.
pub const STAMP_LAG: Duration = Duration::from_millis(150);

/// What the cutoffs are to give on all primaries together. For a goal of an idle time it has no bound.
#[derive(Clone, Copy)]
pub struct Plan {
    pub amount: f64,
    pub unit: Weight,
}

pub fn total(primaries: &[Primary<'_>], part: impl Fn(&Primary<'_>) -> Amounts) -> Amounts {
    Amounts::sum(primaries.iter().map(part))
}

/// What lies beyond the cutoffs, by the last survey.
pub fn planned(primaries: &[Primary<'_>]) -> Amounts {
    total(primaries, |own| own.survey.profile.victims(&own.cutoff))
}

pub fn memory_target(node: &Node, level: Level) -> Result<f64> {
    let address = &node.address;
    ensure!(node.info.given("used_memory").is_some(), "{address} does not tell its memory in INFO");
    ensure!(
        node.maxmemory() > 0.0 || matches!(level, Level::Bytes(_)),
        "{address} has no maxmemory, so give MEMORY in bytes, such as 3gb"
    );
    Ok(level.of(node.maxmemory() as u64) as f64)
}

/// The sum of the sizes of all keys. `None` if the user may not measure them.
fn bytes_of_keys(own: &mut Primary<'_>, walk: Walk<'_>) -> Result<Option<f64>> {
    let mut all = Amounts::default();
    own.reader.skipped = Default::default();
    let mut pages = walk.pages(own.node)?;
    while let Some(page) = pages.next(own.node)? {
        for (_, facts) in own.reader.read(own.node, &page.names)? {
            all = all.plus(Amounts::of(&facts), page.weight);
        }
    }
    Ok(own.reader.skipped.describe(own.node).is_none().then_some(all.bytes))
}

/// Fails if deleting every key would not be enough. A sample can miss large keys, so all are read first.
fn require_enough_keys(own: &mut Primary<'_>, target: f64, progress: &Progress) -> Result<()> {
    let whole = Walk::whole(None, progress);
    let mut accounts = Accounts::default();
    for walk in [whole.sample(SIZED_KEYS, whole.keys(own.node)?), whole] {
        let Some(measured) = bytes_of_keys(own, walk)? else { return Ok(()) };
        accounts = Accounts::summed(std::slice::from_ref(own.node), Some(measured));
        if own.node.info.counted_memory() - accounts.keys < target || progress.is_stopped() {
            return Ok(());
        }
    }
    let usage = "MEMORY takes a share such as 90%, or bytes such as 3gb";
    bail!(
        "with no keys at all {} would use {}, so no deletion brings it down to {}. {}",
        own.node.address,
        bytes(own.node.info.counted_memory() - accounts.keys),
        bytes(target),
        accounts.larger_than_keys().as_deref().unwrap_or(usage).trim_end_matches('.')
    )
}

fn survey_one(own: &mut Primary<'_>, reach: Reach<'_>, walk: Walk<'_>, origin: i64) -> Result<()> {
    let mut survey = Survey::new(origin);
    own.reader.skipped = Default::default();
    let mut pages = walk.pages(own.node)?;
    while let Some(page) = pages.next(own.node)? {
        let mut names = Vec::with_capacity(page.names.len());
        for name in page.names {
            match reach.decision.selection.by_name(&name) {
                Standing::Evictable => names.push(name),
                Standing::Kept(kept) => survey.note_kept(kept, page.weight),
                Standing::OutOfScope => {}
            }
        }
        let candidates =
            own.candidates(&names, reach, |kept| survey.note_kept(kept, page.weight))?;
        for (name, facts) in &candidates {
            survey.note(facts, page.weight);
            if own.memory_target.is_some() {
                survey.kinds.note(Key { space: own.node.db, name }, facts, page.weight);
            }
        }
    }
    own.survey = survey;
    Ok(())
}

pub struct Planner<'p, 'a> {
    pub primaries: &'p mut [Primary<'a>],
    pub reach: Reach<'p>,
    pub progress: &'p Progress,
}

impl Planner<'_, '_> {
    fn survey(&mut self, walk: Walk<'_>, origin: i64) -> Result<()> {
        let reach = self.reach;
        self.progress.begin("Measuring");
        on_each(self.primaries, self.progress, |own| {
            survey_one(own, reach, walk, origin).with_context(|| own.node.address.clone())
        })
    }

    /// Returns the profile of all primaries together.
    fn survey_all(&mut self, origin: i64) -> Result<Profile> {
        self.survey(Walk::whole(self.reach.decision.db, self.progress), origin)?;
        Ok(Profile::merged(origin, self.primaries.iter().map(|own| &own.survey.profile)))
    }

    fn survey_a_sample(&mut self, origin: i64) -> Result<()> {
        let whole = Walk::whole(self.reach.decision.db, self.progress);
        let keys =
            self.primaries.iter_mut().map(|own| whole.keys(own.node)).sum::<Result<f64>>()?;
        let per_primary = self.reach.decision.samples.map_or(f64::INFINITY, |keys| keys as f64);
        let wanted = per_primary * self.primaries.len() as f64;
        let mut read = wanted;
        loop {
            self.survey(whole.sample(read, keys), origin)?;
            let in_scope: f64 = self.primaries.iter().map(|own| own.survey.sampled_keys).sum();
            if read >= keys || in_scope >= wanted * LEAST_IN_SCOPE || self.progress.is_stopped() {
                return Ok(());
            }
            read *= 2.0 * wanted * LEAST_IN_SCOPE / in_scope;
        }
    }

    fn for_idle_time(&mut self, ms: u64) -> Result<Plan> {
        let age = ms.div_ceil(1000).max(1) as i64;
        self.survey_a_sample(age - 1)?;
        for own in self.primaries.iter_mut() {
            let lead =
                if self.reach.decision.trusts_idle_times { 0 } else { own.reader.clock.lead() };
            own.cutoff = Cutoff::all_from(age + lead);
        }
        Ok(Plan { amount: f64::INFINITY, unit: Weight::Keys })
    }

    /// One cutoff for all primaries. `amount_of` is given the size of the scope.
    pub fn for_amount(&mut self, unit: Weight, amount_of: impl Fn(f64) -> f64) -> Result<Plan> {
        let profile = self.survey_all(0)?;
        let amount = amount_of(total(self.primaries, |own| own.survey.scope).by(unit)).floor();
        let mut cutoff = profile.cutoff(unit, amount);
        if cutoff.last_tie > cutoff.first_tie && cutoff.tie_amount > amount * TOLERANCE {
            cutoff = self.survey_all(cutoff.first_tie - 1)?.cutoff(unit, amount);
        }
        self.primaries.iter_mut().for_each(|own| own.cutoff = cutoff);
        Ok(Plan { amount, unit })
    }

    /// A sample is enough, since the sweep stops by the memory itself. So deleting starts at once.
    pub fn for_memory(&mut self) -> Result<Plan> {
        self.survey_a_sample(0)?;
        for own in self.primaries.iter_mut() {
            own.cutoff = own.survey.profile.cutoff(Weight::Bytes, own.excess());
        }
        Ok(Plan { amount: self.primaries.iter().map(Primary::excess).sum(), unit: Weight::Bytes })
    }

    fn for_goal(&mut self) -> Result<Plan> {
        match self.reach.decision.goal {
            PurgeGoal::Idle { ms } => self.for_idle_time(ms),
            PurgeGoal::Oldest(amount, unit) => self.for_amount(unit, |scope| amount.of(scope)),
            PurgeGoal::Memory(_) => {
                let plan = self.for_memory()?;
                for own in self.primaries.iter_mut() {
                    let is_short = own.survey.scope.bytes < own.excess();
                    if let Some(target) = own.memory_target.filter(|_| is_short) {
                        require_enough_keys(own, target, self.progress)?;
                    }
                }
                Ok(plan)
            }
        }
    }

    /// If the goal needs keys that were used just before the run, the run starts again two seconds later.
    pub fn first_plan(&mut self) -> Result<Plan> {
        let plan = self.for_goal()?;
        let missing = plan.amount - planned(self.primaries).by(plan.unit);
        let just_used = total(self.primaries, |own| own.survey.just_used).by(plan.unit);
        if missing.min(just_used) <= plan.amount * TOLERANCE || self.progress.is_stopped() {
            return Ok(plan);
        }
        while self.primaries.iter().any(|own| own.reader.clock.elapsed() < UNCERTAIN_SECONDS) {
            std::thread::sleep(STAMP_LAG / 10);
        }
        std::thread::sleep(STAMP_LAG);
        for own in self.primaries.iter_mut() {
            own.reader.clock.postpone_start(UNCERTAIN_SECONDS);
            own.ages.postpone_start(UNCERTAIN_SECONDS);
        }
        self.for_goal()
    }
}
