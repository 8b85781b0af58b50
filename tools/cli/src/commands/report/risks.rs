//! The families that would fare worse after switching on.

use anyhow::Result;
use approx_evict::scope::Glob;

use super::families::Family;
use super::sample::Sample;
use super::verdict::{Advice, Verdict};
use crate::commands::memory::holdings::Evictable;
use crate::commands::switch::choices::{Choices, Scope};
use crate::connection::node::Node;

/// A family is listed if its misses would rise by this share of themselves, and of its reads.
const NOTABLE_RISE: (f64, f64) = (0.1, 0.005);

#[derive(Default)]
pub struct Risks {
    /// Each with its keys that nothing evicts today, and that the plan would let go. Where the
    /// operator has yet to choose, those of the widest choice. `None` if no change is in question.
    pub newly_evictable: Option<Vec<(Family, f64)>>,
    pub is_undecided: bool,
    pub missing_more: Option<Vec<Family>>,
}

/// A family counts as protected if a pattern matches its own, read as a name.
fn evictable_keys(family: &Family, evictable: Option<&Evictable>) -> f64 {
    let protects = |glob: &Glob| glob.matches(&family.pattern);
    match evictable.filter(|own| !own.protected.iter().any(protects)) {
        Some(own) if own.volatile_only => family.volatile_keys,
        Some(_) => family.keys,
        None => 0.0,
    }
}

/// What `enable` would let go under the operator's choice, where the verdict has made no plan.
fn chosen(
    scope: Scope,
    choices: &Choices,
    sample: &Sample,
    primary: &mut Node,
) -> Result<Evictable> {
    let recognised = sample.tally.recognised.values().filter(|_| !choices.no_auto_protect);
    let patterns = recognised.flat_map(|own| &own.patterns).map(Vec::as_slice);
    let given = choices.protect.iter().map(|own| own.as_encoded_bytes());
    let mut protected: Vec<_> = patterns.chain(given).map(Glob::new).collect::<Result<_, _>>()?;
    if primary.has_module() {
        protected.extend(primary.settings()?.protected().iter().cloned());
    }
    Ok(Evictable { volatile_only: scope == Scope::Volatile, protected })
}

impl Risks {
    pub fn of(
        families: &[Family],
        sample: &Sample,
        advice: &Advice,
        choices: &Choices,
        primary: &mut Node,
    ) -> Result<Self> {
        let is_undecided = advice.verdict == Verdict::NeedsADecision
            && primary.policy() == "noeviction"
            && choices.evict.is_none();
        let planned = match (&advice.plan, choices.evict) {
            _ if families.is_empty() => return Ok(Self::default()),
            (Some(plan), _) if advice.verdict == Verdict::Enable => plan.evictable.clone(),
            (_, Some(scope)) => chosen(scope, choices, sample, primary)?,
            _ if is_undecided => Evictable { volatile_only: false, protected: Vec::new() },
            _ => return Ok(Self::default()),
        };
        let today = Evictable::on(primary)?;
        let exposed = families.iter().map(|own| {
            (own.clone(), evictable_keys(own, Some(&planned)) - evictable_keys(own, today.as_ref()))
        });
        let misses_more = |own: &&Family| {
            let traffic = own.traffic;
            let least = (traffic.misses * NOTABLE_RISE.0).max(traffic.reads * NOTABLE_RISE.1);
            traffic.adaptive_misses - traffic.misses > least
                && evictable_keys(own, Some(&planned)) > 0.0
        };
        Ok(Self {
            newly_evictable: Some(exposed.filter(|(_, keys)| *keys > 0.0).collect()),
            is_undecided,
            missing_more: advice
                .forecast
                .as_ref()
                .map(|_| families.iter().filter(misses_more).cloned().collect()),
        })
    }
}
