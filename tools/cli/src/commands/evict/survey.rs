//! What a pass that only measures has found on one primary.

use std::collections::BTreeMap;

use super::amounts::Amounts;
use super::profile::Profile;
use super::selection::Kept;
use super::victims::Victims;
use crate::commands::keyspace::{Facts, Undated};

/// The server's clock counts whole seconds and can lag, so a key that was used just before the run can
/// look as if it was used this long after its start.
pub const UNCERTAIN_SECONDS: i64 = 2;

pub struct Survey {
    pub profile: Profile,
    /// All in scope that is not kept, whatever its staleness.
    pub scope: Amounts,
    /// The part of it that was used in the seconds around the start of the run.
    pub just_used: Amounts,
    pub sampled_keys: f64,
    pub kept: BTreeMap<Kept, f64>,
    pub undated: BTreeMap<Undated, f64>,
    /// The scope by kind of key, for the goal MEMORY alone.
    pub kinds: Victims,
}

impl Survey {
    /// Only keys that are staler than `origin` go into its profile.
    pub fn new(origin: i64) -> Self {
        Self {
            profile: Profile::new(origin),
            scope: Amounts::default(),
            just_used: Amounts::default(),
            sampled_keys: 0.0,
            kept: BTreeMap::new(),
            undated: BTreeMap::new(),
            kinds: Victims::default(),
        }
    }

    pub fn note_kept(&mut self, kept: Kept, weight: f64) {
        *self.kept.entry(kept).or_default() += weight;
    }

    /// The key stands for `weight` keys.
    pub fn note(&mut self, facts: &Facts, weight: f64) {
        let own = Amounts::default().plus(Amounts::of(facts), weight);
        self.scope = self.scope.plus(own, 1.0);
        self.sampled_keys += 1.0;
        match facts.staleness {
            Ok(age) if (1 - UNCERTAIN_SECONDS..1).contains(&age) => {
                self.just_used = self.just_used.plus(own, 1.0)
            }
            Ok(staleness) => self.profile.add(staleness, own),
            Err(undated) => *self.undated.entry(undated).or_default() += weight,
        }
    }
}
