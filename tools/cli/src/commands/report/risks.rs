//! The families that would fare worse after switching on.

use anyhow::Result;
use approx_evict::scope::Glob;

use super::gather::Family;
use super::verdict::{Advice, Verdict};
use crate::commands::memory::holdings::Evictable;
use crate::connection::node::Node;

/// A family is listed if its misses would rise by this share of themselves, and of its reads.
const NOTABLE_RISE: (f64, f64) = (0.1, 0.005);

#[derive(Default)]
pub struct Risks<'a> {
    /// Each with its keys that nothing evicts today, and that the plan would let go. Where the
    /// operator has yet to choose, those of the widest choice. `None` if no change is in question.
    pub newly_evictable: Option<Vec<(&'a Family, f64)>>,
    pub is_undecided: bool,
    pub missing_more: Option<Vec<&'a Family>>,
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

impl<'a> Risks<'a> {
    pub fn of(families: &'a [Family], advice: &Advice, primary: &mut Node) -> Result<Self> {
        let is_undecided =
            advice.verdict == Verdict::NeedsADecision && primary.policy() == "noeviction";
        let planned = match &advice.plan {
            _ if families.is_empty() => return Ok(Self::default()),
            Some(plan) if advice.verdict == Verdict::Enable => plan.evictable.clone(),
            _ if is_undecided => Evictable { volatile_only: false, protected: Vec::new() },
            _ => return Ok(Self::default()),
        };
        let today = Evictable::on(primary)?;
        let exposed = families.iter().map(|own| {
            (own, evictable_keys(own, Some(&planned)) - evictable_keys(own, today.as_ref()))
        });
        let misses_more = |own: &&Family| {
            let least = (own.misses * NOTABLE_RISE.0).max(own.reads * NOTABLE_RISE.1);
            own.adaptive_misses - own.misses > least && evictable_keys(own, Some(&planned)) > 0.0
        };
        Ok(Self {
            newly_evictable: Some(exposed.filter(|(_, keys)| *keys > 0.0).collect()),
            is_undecided,
            missing_more: advice
                .forecast
                .as_ref()
                .map(|_| families.iter().filter(misses_more).collect()),
        })
    }
}
