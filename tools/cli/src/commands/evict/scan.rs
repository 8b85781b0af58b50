//! The two kinds of pass over the primaries: a survey, which only reads, and a sweep, which deletes.

use std::collections::BTreeMap;

use anyhow::Result;
use approx_evict::sketch::Weight;
use approx_evict::syntax::Purge;

use super::allowance::{Allowance, Victim};
use super::deleter::Deleter;
use super::profile::{Cutoff, Profile};
use super::selection::{Selection, Standing};
use super::summary::Amounts;
use crate::commands::keyspace::{Facts, LfuEvidence, Progress, Reader, Walk, on_each};
use crate::connection::node::Node;

/// What the last survey of a primary found.
pub struct Found {
    pub profile: Profile,
    /// All in scope that is not kept, whatever its age.
    pub scope: Amounts,
    pub sampled_keys: f64,
    /// The keys that stay for their names, by what they are.
    pub kept: BTreeMap<&'static str, f64>,
    pub undated_keys: f64,
    pub lfu: LfuEvidence,
}

impl Found {
    pub fn new(origin: i64) -> Self {
        let (scope, sampled_keys, kept, undated_keys, lfu) = Default::default();
        Self { profile: Profile::new(origin), scope, sampled_keys, kept, undated_keys, lfu }
    }
}

pub struct Primary {
    pub reader: Reader,
    pub deleter: Deleter,
    pub found: Found,
    /// Some of its idle times date from an LFU policy.
    pub has_lfu_leftovers: bool,
    pub freed: Amounts,
}

impl Primary {
    fn trusted_age(&self, facts: &Facts) -> Option<i64> {
        facts.age.filter(|&age| {
            age < 1 || !(self.has_lfu_leftovers && self.reader.clock.may_be_lfu(age))
        })
    }

    fn read_in_scope<'a>(
        &mut self,
        node: &mut Node,
        names: &'a [Vec<u8>],
    ) -> Result<Vec<(&'a [u8], Facts)>> {
        let mut found = self.reader.read(node, names)?;
        found.retain(|(_, facts)| facts.has_ttl || !self.deleter.rules.needs_ttl);
        Ok(found)
    }

    fn delete(
        &mut self,
        node: &mut Node,
        old: &[Victim<'_>],
        allowance: &Allowance,
        progress: &Progress,
    ) -> Result<()> {
        let victims: Vec<_> = old.iter().filter(|victim| allowance.reserve(victim)).collect();
        if victims.is_empty() {
            return Ok(());
        }
        let names: Vec<_> = victims.iter().map(|victim| victim.name.to_vec()).collect();
        let mut was_deleted = vec![false; names.len()];
        let outcome = self
            .deleter
            .delete((node, &mut self.reader), &names, progress, |at| was_deleted[at] = true);
        for (victim, was_deleted) in victims.into_iter().zip(was_deleted) {
            allowance.settle(victim, was_deleted);
            self.freed = self.freed.plus(victim.size, was_deleted.into());
        }
        progress.describe(format!("freed {}", allowance.freed().describe()));
        outcome
    }
}

fn amounts(facts: &Facts, weight: f64) -> Amounts {
    Amounts { keys: weight, bytes: weight * facts.bytes.unwrap_or(0) as f64 }
}

pub struct Scan<'a> {
    pub nodes: &'a mut [Node],
    pub primaries: Vec<Primary>,
    pub request: &'a Purge,
    pub selection: &'a Selection,
    pub progress: &'a Progress,
}

impl<'a> Scan<'a> {
    pub fn walk(&self, share: f64) -> Walk<'a> {
        Walk { db: self.request.db, share, progress: self.progress }
    }

    pub fn total(&self, part: impl Fn(&Primary) -> Amounts) -> Amounts {
        Amounts::sum(self.primaries.iter().map(part))
    }

    /// Reads a share of the keys. Returns the profile of those older than `origin`, on all primaries.
    pub fn survey(&mut self, share: f64, origin: i64) -> Result<Profile> {
        let (walk, selection) = (self.walk(share), self.selection);
        walk.begin("Measuring", self.nodes)?;
        on_each(self.nodes, &mut self.primaries, walk.progress, |node, own| {
            (own.found, own.reader.skipped) = (Found::new(origin), Default::default());
            walk.run(node, |node, mut names, weight| {
                names.retain(|name| match selection.standing(name) {
                    Standing::Kept(kind) => {
                        *own.found.kept.entry(kind).or_default() += weight;
                        false
                    }
                    standing => matches!(standing, Standing::Evictable),
                });
                for (_, facts) in &own.read_in_scope(node, &names)? {
                    own.found.scope = own.found.scope.plus(amounts(facts, weight), 1.0);
                    own.found.sampled_keys += 1.0;
                    facts.age.inspect(|&age| own.found.lfu.note(&own.reader.clock, age));
                    match own.trusted_age(facts) {
                        Some(age) => own.found.profile.add(age, amounts(facts, weight)),
                        None => own.found.undated_keys += weight,
                    }
                }
                Ok(true)
            })
        })?;
        let mut must_repeat = false;
        for own in self.primaries.iter_mut().filter(|own| own.found.lfu.shows_lfu()) {
            must_repeat |= !std::mem::replace(&mut own.has_lfu_leftovers, true);
        }
        match must_repeat {
            true => self.survey(share, origin),
            false => {
                Ok(Profile::merged(origin, self.primaries.iter().map(|own| &own.found.profile)))
            }
        }
    }

    /// Deletes by the cutoff until `amount` has gone, or the keys end.
    pub fn sweep(&mut self, cutoff: &Cutoff, weight: Weight, amount: f64) -> Result<()> {
        let (walk, selection) = (self.walk(1.0), self.selection);
        let allowance =
            Allowance::new(weight, amount, cutoff.tie_amount, self.total(|own| own.freed));
        walk.begin("Evicting", self.nodes)?;
        on_each(self.nodes, &mut self.primaries, walk.progress, |node, own| {
            own.reader.skipped = Default::default();
            walk.run(node, |node, mut names, _| {
                names.retain(|name| matches!(selection.standing(name), Standing::Evictable));
                let mut old = Vec::new();
                for (name, facts) in own.read_in_scope(node, &names)? {
                    if let Some(age) =
                        own.trusted_age(&facts).filter(|&age| age >= cutoff.first_tie)
                    {
                        old.push(Victim {
                            name,
                            size: amounts(&facts, 1.0),
                            is_tie: age <= cutoff.last_tie,
                        });
                    }
                }
                for some in old.chunks(own.deleter.keys_per_trip()) {
                    own.delete(node, some, &allowance, walk.progress)?;
                }
                Ok(!allowance.is_spent())
            })
        })
    }
}
